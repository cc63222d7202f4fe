package systemd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	sd "github.com/coreos/go-systemd/v22/dbus"
)

const (
	// settleTime is how long a service that reports no readiness is watched.
	settleTime   = 500 * time.Millisecond
	pollInterval = 100 * time.Millisecond
)

// A JobError says that systemd took a job and could not complete it.
type JobError struct {
	Unit string
	// Result is systemd's word for how the job ended, such as "failed",
	// "dependency", "timeout" or "canceled".
	Result string
	// Cause is a failed service's own result, such as "exit-code", if known.
	Cause string
}

// Error says what went wrong, and where to read more.
func (e *JobError) Error() string {
	what := cmp.Or(map[string]string{
		"failed":     "the unit failed",
		"dependency": "a unit that it requires failed",
		"timeout":    "the job timed out",
		"canceled":   "another job took its place",
		"assert":     "one of its assertions does not hold",
	}[e.Result], "the job ended as "+e.Result)
	if e.Cause != "" {
		what += " (" + e.Cause + ")"
	}
	return fmt.Sprintf("%s; see journalctl -u %s", what, e.Unit)
}

// Start starts the unit and waits for the job. If the job fails, the error
// wraps a [*JobError]. If the context ends first, the job stays queued.
//
// systemd counts a service of Type=simple or Type=exec as started before it has
// done anything. Start watches such a service for half a second more, to catch
// one that fails at once.
func (m Manager) Start(ctx context.Context, unit string) error {
	return m.call(ctx, "starting "+unit, func(ctx context.Context, c *sd.Conn) error {
		if err := runJob(ctx, c, unit, c.StartUnitContext); err != nil {
			return err
		}
		return settle(ctx, c, unit)
	})
}

// Restart stops the unit if it is running, and starts it as [Manager.Start] does.
func (m Manager) Restart(ctx context.Context, unit string) error {
	return m.call(ctx, "restarting "+unit, func(ctx context.Context, c *sd.Conn) error {
		if err := runJob(ctx, c, unit, c.RestartUnitContext); err != nil {
			return err
		}
		return settle(ctx, c, unit)
	})
}

// Stop stops the unit and waits for the job.
func (m Manager) Stop(ctx context.Context, unit string) error {
	return m.call(ctx, "stopping "+unit, func(ctx context.Context, c *sd.Conn) error {
		return runJob(ctx, c, unit, c.StopUnitContext)
	})
}

type enqueueFunc func(ctx context.Context, unit, mode string, result chan<- string) (int, error)

func runJob(ctx context.Context, c *sd.Conn, unit string, enqueue enqueueFunc) error {
	// Buffered, because the library sends with a lock held.
	done := make(chan string, 1)
	if _, err := enqueue(ctx, unit, "replace", done); err != nil {
		return err
	}
	tick := time.Tick(pollInterval)
	for {
		select {
		case result := <-done:
			if result == "done" || result == "skipped" {
				return nil
			}
			return &JobError{Unit: unit, Result: result, Cause: failureCause(ctx, c, unit)}
		case <-tick:
			if !c.Connected() {
				return errors.New("systemd closed the connection before the job ended")
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func settle(ctx context.Context, c *sd.Conn, unit string) error {
	if kind := serviceProperty(ctx, c, unit, "Type"); kind != "simple" && kind != "exec" {
		return nil
	}
	for range settleTime / pollInterval {
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
		if cause := failureCause(ctx, c, unit); cause != "" {
			return &JobError{Unit: unit, Result: "failed", Cause: cause}
		}
	}
	return nil
}

// failureCause returns why a service failed, or "" if it has not.
func failureCause(ctx context.Context, c *sd.Conn, unit string) string {
	result := serviceProperty(ctx, c, unit, "Result")
	if result == "success" || result == "exec-condition" {
		return ""
	}
	return result
}

// serviceProperty returns "" for what is not a service, or cannot be read: the
// properties only add detail to a job's result.
func serviceProperty(ctx context.Context, c *sd.Conn, unit, name string) string {
	if !strings.HasSuffix(unit, ".service") {
		return ""
	}
	p, err := c.GetServicePropertyContext(ctx, unit, name)
	if err != nil {
		return ""
	}
	value, _ := p.Value.Value().(string)
	return value
}
