package systemd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

const (
	privateSocket = "/run/systemd/private"
	// defaultTimeout outlasts systemd's own 90 s to stop and 90 s to start a
	// unit, so that its more exact verdict usually comes first.
	defaultTimeout = 5 * time.Minute
)

// A Manager makes requests of the system's service manager. The zero value is
// ready for use. Each call has a connection of its own, so a Manager outlives a
// restart of systemd, and is safe for concurrent use.
type Manager struct {
	// Timeout bounds a call whose context has no deadline. Zero means 5 minutes.
	Timeout time.Duration

	socket string // in place of privateSocket, for tests
}

// Reload has systemd read the unit files again, and waits until it has.
func (m Manager) Reload(ctx context.Context) error {
	return m.call(ctx, "reloading systemd", func(ctx context.Context, c *sd.Conn) error {
		return c.ReloadContext(ctx)
	})
}

// RunningSince returns when the unit began to start, or the zero time if it is
// neither active nor starting.
func (m Manager) RunningSince(ctx context.Context, unit string) (time.Time, error) {
	var since time.Time
	err := m.call(ctx, "asking about "+unit, func(ctx context.Context, c *sd.Conn) error {
		props, err := c.GetUnitPropertiesContext(ctx, unit)
		if state, _ := props["ActiveState"].(string); slices.Contains(runningStates(), state) {
			micro, _ := props["InactiveExitTimestamp"].(uint64)
			since = time.UnixMicro(int64(micro))
		}
		return err
	})
	return since, err
}

// Instances returns the running instances of a template such as
// "getty@.service", in order of name.
func (m Manager) Instances(ctx context.Context, template string) ([]string, error) {
	var names []string
	err := m.call(ctx, "listing the instances of "+template, func(ctx context.Context, c *sd.Conn) error {
		units, err := c.ListUnitsByPatternsContext(ctx, runningStates(), patterns(template))
		for _, u := range units {
			names = append(names, u.Name)
		}
		return err
	})
	slices.Sort(names)
	return names, err
}

// ResetFailed has systemd forget that the unit failed, or that instances of a
// template did.
func (m Manager) ResetFailed(ctx context.Context, unit string) error {
	return m.call(ctx, "resetting "+unit, func(ctx context.Context, c *sd.Conn) error {
		failed, err := c.ListUnitsByPatternsContext(ctx, []string{"failed"}, patterns(unit))
		for _, u := range failed {
			err = errors.Join(err, c.ResetFailedUnitContext(ctx, u.Name))
		}
		return err
	})
}

// HasFailed reports whether a unit is in the failed state.
func (m Manager) HasFailed(ctx context.Context, unit string) (failed bool, err error) {
	err = m.call(ctx, "asking about "+unit, func(ctx context.Context, c *sd.Conn) error {
		units, err := c.ListUnitsByPatternsContext(ctx, []string{"failed"}, []string{unit})
		failed = len(units) > 0
		return err
	})
	return failed, err
}

// patterns matches a unit, or a template's instances.
func patterns(unit string) []string { return []string{strings.Replace(unit, "@.", "@*.", 1)} }

func runningStates() []string { return []string{"active", "activating", "reloading", "refreshing"} }

// ShuttingDown reports whether a reboot or a power-off is under way. It is
// false when systemd is not running, or gives no answer in 10 seconds.
func ShuttingDown(ctx context.Context) bool { return Manager{}.shuttingDown(ctx) }

func (m Manager) shuttingDown(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	// This is asked in the middle of a boot, so it takes one bare connection, and not the two of [Manager.call].
	conn, err := m.dial(ctx)
	if err != nil {
		return false
	}
	defer conn.Close()
	state, err := conn.Object("org.freedesktop.systemd1", "/org/freedesktop/systemd1").GetProperty("org.freedesktop.systemd1.Manager.SystemState")
	return err == nil && state.Value() == "stopping"
}

// Busy reports whether one of the agent's own units is running, or is queued to run.
func Busy(ctx context.Context) (bool, error) { return Manager{}.busy(ctx, UnitName, networkUnitName) }

func (m Manager) busy(ctx context.Context, names ...string) (busy bool, err error) {
	err = m.call(ctx, "asking about "+names[0], func(ctx context.Context, c *sd.Conn) error {
		units, err := c.ListUnitsByNamesContext(ctx, names)
		busy = slices.ContainsFunc(units, func(u sd.UnitStatus) bool {
			return u.JobId != 0 || u.ActiveState == "activating" || u.SubState == "running"
		})
		return err
	})
	return busy, err
}

// WaitOnline starts network-online.target, and waits until it is reached or
// the context ends. What counts as online is up to the network manager; with
// none, the target is reached at once.
func WaitOnline(ctx context.Context) error { return Manager{}.Start(ctx, "network-online.target") }

// call runs f on a new connection, and says what was being done if it fails.
func (m Manager) call(ctx context.Context, doing string, f func(context.Context, *sd.Conn) error) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, cmp.Or(m.Timeout, defaultTimeout))
		defer cancel()
	}
	conn, err := sd.NewConnection(func() (*dbus.Conn, error) { return m.dial(ctx) })
	if err == nil {
		defer conn.Close()
		err = f(ctx, conn)
	}
	if err == nil {
		return nil
	}
	// The context's end closes the connection, which is then not the cause.
	if ctx.Err() != nil {
		return fmt.Errorf("%s: gave up waiting: %w", doing, ctx.Err())
	}
	return fmt.Errorf("%s: %w", doing, err)
}

func (m Manager) dial(ctx context.Context) (*dbus.Conn, error) {
	socket := cmp.Or(m.socket, privateSocket)
	conn, err := dbus.Dial("unix:path="+dbus.EscapeBusAddressValue(socket), dbus.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	if err := conn.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(os.Getuid()))}); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}
