package unit

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/systemd"
)

// A change is what an entry asks of a running systemd, after a reload.
type change struct {
	stop  name
	start []name

	// restart names a unit, or a template's instances, to restart if running
	// with an older version of file. differs says that this run replaces it.
	restart name
	file    string
	differs bool

	// serves maps a socket to its service.
	serves map[name]name
}

// manager is the part of [systemd.Manager] that a change uses.
type manager interface {
	Reload(ctx context.Context) error
	Start(ctx context.Context, unit string) error
	Restart(ctx context.Context, unit string) error
	Stop(ctx context.Context, unit string) error
	ResetFailed(ctx context.Context, unit string) error
	HasFailed(ctx context.Context, unit string) (bool, error)
	RunningSince(ctx context.Context, unit string) (time.Time, error)
	Instances(ctx context.Context, template string) ([]string, error)
}

// runner is the part of [dispatch.Runner] that a change uses.
type runner interface {
	Root() fs.FS
	Once(key string, f func() error) error
}

func (p *planner) planAction() {
	c := &p.change
	c.leaveOut(systemd.UnitName)
	c.leaveOut(systemd.UpdateUnitName)
	if !p.req.Live && !p.req.NoRoot {
		return
	}
	if p.req.Live && !systemd.Booted() {
		if len(c.start) > 0 {
			p.warn("systemd is not running, so nothing is started")
		}
		return
	}
	c.serves = map[name]name{}
	for _, n := range append([]name{c.restart}, c.start...) {
		c.serves[n] = p.serviceOf(n)
	}
	p.effects.Actions = []dispatch.Action{p.action(systemd.Manager{})}
}

// action returns the step that tells systemd. It runs when the entry has changed
// since the last run, and whenever its file or one of its links has to be written.
func (p *planner) action(m manager) dispatch.Action {
	c := &p.change
	return dispatch.Action{
		ID:      "systemd",
		Input:   fmt.Appendf(nil, "%s\x00%s", c.summary(), p.content),
		Drifted: slices.ContainsFunc(p.effects.Files, p.changes),
		Summary: c.summary(),
		Run:     func(ctx context.Context, r *dispatch.Runner) error { return c.apply(ctx, r, m) },
	}
}

// changes reports whether one of the entry's files is not yet as planned.
func (p *planner) changes(f dispatch.File) bool {
	if f.Kind == dispatch.Regular {
		return p.replaces()
	}
	return p.linkAt(f.Path) != f.Target
}

// leaveOut keeps a unit out of the change, as the agent must not stop its own unit.
func (c *change) leaveOut(n name) {
	if c.stop == n {
		c.stop = ""
	}
	if c.restart == n {
		c.restart = ""
	}
	c.start = slices.DeleteFunc(c.start, func(other name) bool { return other == n })
}

// serviceOf returns the service that a socket hands its listeners to, or "".
func (p *planner) serviceOf(socket name) name {
	if socket.kind() != "socket" || socket.isTemplate() {
		return ""
	}
	if def, err := p.define(socket); err == nil {
		if slices.Contains([]string{"yes", "true", "on", "1"}, strings.ToLower(last(def.settings, "Socket", "Accept").value)) {
			return ""
		}
		if service, err := p.expand(last(def.settings, "Socket", "Service"), socket); err == nil && name(service).valid() {
			return name(service)
		}
	}
	return name(socket.stem() + ".service")
}

func (c *change) summary() string {
	parts := []string{"reload systemd"}
	if c.stop != "" {
		parts = append(parts, "stop "+string(c.stop))
	}
	if c.restart != "" && !slices.Contains(c.start, c.restart) {
		parts = append(parts, "restart "+string(c.restart)+" if it is running")
	}
	for _, n := range c.start {
		if n == c.restart {
			parts = append(parts, "start or restart "+string(n))
		} else {
			parts = append(parts, "start "+string(n))
		}
	}
	return strings.Join(parts, ", ")
}

func (c *change) apply(ctx context.Context, r runner, m manager) error {
	if err := r.Once("systemd reload", func() error { return m.Reload(ctx) }); err != nil {
		return err
	}
	err := eachRunning(ctx, m, c.stop, func(n name, _ time.Time) error { return m.Stop(ctx, string(n)) })
	if err == nil && c.stop != "" {
		// The reload fails a masked timer, socket or path that was running, which
		// would leave the system degraded.
		err = m.ResetFailed(ctx, string(c.stop))
	}
	if err != nil {
		return err
	}
	err = eachRunning(ctx, m, c.restart, func(n name, since time.Time) error {
		// Even if this run left the file alone, an earlier one may have written it and
		// ended before the restart. So the unit is up to date only if it started later.
		if info, err := fs.Stat(r.Root(), c.file); !c.differs && err == nil && since.After(info.ModTime()) {
			return nil
		}
		return c.bringUp(ctx, r, m, n, m.Restart)
	})
	if err != nil {
		return err
	}
	for _, n := range c.start {
		since, err := m.RunningSince(ctx, string(n))
		if err == nil && since.IsZero() {
			err = c.bringUp(ctx, r, m, n, m.Start)
		} else if err == nil {
			err = m.Start(ctx, string(n)) // wait for it, as it may still be starting and then fail
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bringUp runs a job that leaves n running with its new files. That is needed
// once a run, however many entries concern it.
func (c *change) bringUp(ctx context.Context, r runner, m manager, n name, job func(context.Context, string) error) error {
	// systemd refuses to start a socket while its service runs.
	var paused name
	err := r.Once("systemd up "+string(n), func() error {
		err := eachRunning(ctx, m, c.serves[n], func(service name, _ time.Time) error {
			paused = service
			return m.Stop(ctx, string(service))
		})
		if err != nil {
			return err
		}
		return job(ctx, string(n))
	})
	if paused != "" {
		if startErr := m.Start(ctx, string(paused)); err == nil {
			err = startErr
		}
	}
	return err
}

// eachRunning calls f for n if it is running, or for each running instance of
// a template.
func eachRunning(ctx context.Context, m manager, n name, f func(n name, since time.Time) error) (err error) {
	if n == "" {
		return nil
	}
	units := []string{string(n)}
	if n.isTemplate() {
		if units, err = m.Instances(ctx, string(n)); err != nil {
			return err
		}
	}
	for _, unit := range units {
		since, err := m.RunningSince(ctx, unit)
		if err == nil && !since.IsZero() {
			err = f(name(unit), since)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
