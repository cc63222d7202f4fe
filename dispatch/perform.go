//go:build linux

package dispatch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

const (
	// earlyAtBoot bounds an action that logins wait for.
	earlyAtBoot = 2 * time.Minute
	// maxOutput is how much of one action's output the log takes.
	maxOutput = 16 << 20
)

// nextTry returns the record of a once-only action that is about to start.
func (r *run) nextTry(s *step) state.Record {
	try := state.Record{Input: s.input, Instance: r.state.Setup.Instance, Lasting: s.Frequency == PerOnce}
	if last := r.state.Steps[s.key]; last.Input == s.input && last.Result != state.Done && !r.agent.Force {
		try.Tries = last.Tries
	}
	if r.agent.Boot != nil {
		try.Tries++
	}
	return try
}

// recordAction puts on the disk how an action stands.
func (r *run) recordAction(s *step, try state.Record, result state.Result) error {
	if s.Frequency != PerBoot {
		try.Result, try.Started, try.Seconds = result, s.report.Started.UTC(), s.report.Seconds
		r.journal.Add(state.Change{Key: s.key, Record: &try})
	}
	return r.asJournalError(r.journal.Flush())
}

// withdraw corrects the record of an action if the run was stopped between recording
// and starting it. It has not begun, so it counts neither as cut short nor as a try.
func (r *run) withdraw(ctx context.Context, s *step, try state.Record) error {
	if r.agent.Boot != nil {
		try.Tries--
	}
	err := fmt.Errorf("not started, as %w", r.stopping(ctx))
	r.end(s, Pending, nil)
	return cmp.Or(r.recordAction(s, try, state.Failed), err)
}

// outcome judges how an action ended, and puts the error in those terms.
func (r *run) outcome(ctx context.Context, s *step, err error) (Status, state.Result, error) {
	switch {
	case err == nil, errors.Is(err, ErrRebooting):
		return Done, state.Done, err
	case errors.Is(err, errScriptsSkipped):
		return Skipped, state.Failed, nil
	}
	exit, exited := errors.AsType[*exec.ExitError](err)
	if exited && !exit.Exited() && r.agent.Boot != nil {
		// A shutdown signals every process, and the agent may hear of it second.
		select {
		case <-ctx.Done():
		case <-time.After(200 * time.Millisecond):
		}
	}
	why := r.stopping(ctx)
	if why == nil {
		return Failed, state.Failed, fmt.Errorf("%w; its output is in %s", err, r.logPath())
	}
	err = fmt.Errorf("cut short, as %w", why)
	// A script may have asked for the shutdown, and would do so at every boot.
	if errors.Is(why, ErrRebooting) && (s.isScript() || s.Phase == Final) {
		return Interrupted, state.Interrupted, err
	}
	return Interrupted, state.Failed, err
}

func (r *run) execute(ctx context.Context, s *step) error {
	if err := r.recheckCreates(s); err != nil {
		return err
	}
	e, err := r.executor(s.origin, s.Summary)
	if err != nil {
		return err
	}
	ctx, cancel := r.agent.withTimeout(ctx, s.Phase)
	defer cancel()
	if s.Command != nil {
		return e.exec(ctx, *s.Command)
	}
	write := func(ctx context.Context, files []File) error { return r.writeFor(ctx, s, files) }
	warn := func(message string) {
		fmt.Fprintln(e.log, safetext.Escape(message))
		r.warnOf(s, message)
	}
	err = s.Run(ctx, &Runner{
		root: r.target.root.FS(), instance: e.instance, log: e.log, once: r.once, exec: e.exec, write: write, remember: r.remember, warn: warn,
		reboots: &r.reboots,
	})
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() != nil {
		return fmt.Errorf("%w: %w", context.Cause(ctx), err)
	}
	return err
}

func (r *run) remember(name, value string) error {
	r.journal.Add(state.Change{Memory: map[string]string{name: value}})
	return r.asJournalError(r.journal.Flush())
}

// warnOf takes a warning from a running action.
func (r *run) warnOf(s *step, message string) {
	note := s.origin.note(Position{Line: s.Line}, message)
	note.Bundle = r.plan.Bundle
	r.plan.Warnings = append(r.plan.Warnings, note)
	if r.agent.Boot != nil {
		r.state.Warn(note.String())
	}
}

// recheckCreates checks an action's paths in the root as earlier steps have
// left it, since a link or a mount may lead them elsewhere by now.
func (r *run) recheckCreates(s *step) (problems error) {
	if len(s.Creates)+len(s.Mounts) == 0 {
		return nil
	}
	l := r.target.newLayout(nil)
	defer l.Close()
	s.checkCreates(l, func(err error) { problems = errors.Join(problems, err) })
	return problems
}

func (a *Agent) withTimeout(ctx context.Context, phase Phase) (context.Context, context.CancelFunc) {
	limit, rule := a.Policy.Handlers.Timeout, "the policy's handlers.timeout"
	if a.Boot != nil && !a.Boot.Up && phase.order() < Late.order() && limit > earlyAtBoot {
		limit, rule = earlyAtBoot, "the limit for an early action at boot"
	}
	return context.WithTimeoutCause(ctx, limit, fmt.Errorf("timed out after %v (%s)", limit, rule))
}

func (r *run) logPath() string { return filepath.Join(r.target.stateDir, state.LogName) }

// executor starts a section of the log, and returns an executor that writes there.
func (r *run) executor(o *origin, summary string) (*executor, error) {
	e := &executor{target: r.target, origin: o, instance: r.state.Instance, log: io.Discard}
	log, err := r.dir.Log()
	if err != nil && o.IsJob() {
		return e, nil // a job goes on without the log
	} else if err != nil {
		return nil, err
	}
	fmt.Fprintf(log, "=== %s %s\n", time.Now().UTC().Format(time.RFC3339), safetext.Escape(o.Label()+": "+summary))
	e.log, e.logFile, e.scratch = &output{log: log, also: r.agent.Output, left: maxOutput}, log, r.scratch
	return e, nil
}

// output takes what an action prints. It never fails, as that would fail the action.
type output struct {
	mu        sync.Mutex
	log, also io.Writer
	left      int
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.also != nil {
		_, _ = o.also.Write(p)
	}
	if o.left > 0 {
		_, _ = o.log.Write(p[:min(len(p), o.left)])
		if o.left -= len(p); o.left <= 0 {
			fmt.Fprintf(o.log, "\n=== output past %d MiB is left out\n", maxOutput>>20)
		}
	}
	return len(p), nil
}
