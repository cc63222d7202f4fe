package unit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/systemd"
)

// This file has units follow files that are not their entry's own: those that
// when-changed names, and those that are pruned or put back.

// restartAsset has a rollback restart a unit that only the update has tied to some files.
const restartAsset = "restart"

// planTrigger adds the action of when-changed, if systemd is there to be told.
func (p *planner) planTrigger(glob string) {
	c, unit := &p.change, p.subject.unit
	if glob == "" || len(p.effects.Actions) == 0 || isAgent(unit) {
		return
	}
	c.serves[unit] = p.serviceOf(unit)
	p.effects.Actions = append(p.effects.Actions, c.trigger(systemd.Manager{}, unit, glob))
	p.effects.Assets = []dispatch.Asset{{Kind: restartAsset, Name: string(unit) + " " + glob, Transient: true}}
}

func (c *change) trigger(m manager, unit name, glob string) dispatch.Action {
	return dispatch.Action{
		ID: "when-changed", Input: []byte(glob), WhenChanged: glob, Summary: fmt.Sprintf("restart %s whenever %s changes", unit, glob),
		Run: func(ctx context.Context, r *dispatch.Runner) error { return c.restartIfInUse(ctx, r, m, unit) },
	}
}

func isAgent(unit name) bool { return unit == systemd.UnitName || unit == systemd.UpdateUnitName }

// restartIfInUse restarts a unit that is running, or that has failed, perhaps for the very
// file that has now changed. One that someone has stopped stays so.
func (c *change) restartIfInUse(ctx context.Context, r runner, m manager, unit name) error {
	if err := r.Once("systemd reload", func() error { return m.Reload(ctx) }); err != nil {
		return err
	}
	failed, err := m.HasFailed(ctx, string(unit))
	if err != nil {
		return err
	}
	if !failed {
		return eachRunning(ctx, m, unit, func(n name, _ time.Time) error { return c.bringUp(ctx, r, m, n, m.Restart) })
	}
	// Otherwise systemd may refuse, as the unit has been started too often.
	if err := m.ResetFailed(ctx, string(unit)); err != nil {
		return err
	}
	return c.bringUp(ctx, r, m, unit, m.Restart)
}

func restartAgain(req *dispatch.Request, a dispatch.Asset) (dispatch.Effects, error) {
	if !req.Live || !systemd.Booted() {
		return dispatch.Effects{}, nil
	}
	unit, _, _ := strings.Cut(a.Name, " ")
	return dispatch.Effects{Actions: undone{restart: []name{name(unit)}}.actions(systemd.Manager{})}, nil
}

// undone is what systemd has to do about files that are pruned or put back.
type undone struct{ stop, restart, start []name }

func planUndone(_ context.Context, req *dispatch.Request) (effects dispatch.Effects, _ error) {
	first := slices.IndexFunc(req.Parts, func(part *dispatch.Request) bool { return part.Undone })
	if first < 0 || !req.Live || !systemd.Booted() {
		return effects, nil
	}
	effects.Actions = undoneBy(req).actions(systemd.Manager{})
	for i := range effects.Actions {
		effects.Actions[i].Part = first
	}
	return effects, nil
}

func undoneBy(req *dispatch.Request) (u undone) {
	for _, part := range req.Parts {
		f := part.Watched
		dir, file := path.Split(strings.TrimPrefix(f.Path, configDir+"/"))
		unit, isDropIn := strings.CutSuffix(dir, ".d/")
		if !isDropIn {
			unit = file
		}
		_, missing := fs.Lstat(req.Root, f.Path)
		switch n := name(unit); {
		case !part.Undone || !n.valid() || isAgent(n):
		case dir != "" && !isDropIn: // a link by which another unit wants it
			if f.Kind == dispatch.Symlink && missing != nil {
				u.start = append(u.start, n)
			}
		case !slices.Contains(restartableKinds(), n.kind()):
		case !isDropIn && f.Kind == dispatch.Absent && !isDefinedElsewhere(req, n):
			u.stop = append(u.stop, n)
		default:
			u.restart = append(u.restart, n)
		}
	}
	// A unit that goes has no drop-in to follow.
	u.restart = slices.DeleteFunc(u.restart, func(n name) bool { return slices.Contains(u.stop, n) })
	return u
}

// isDefinedElsewhere reports whether a unit lives on without its file in configDir.
// That file may only have been an alias, a mask, or a copy of the vendor's.
func isDefinedElsewhere(req *dispatch.Request, unit name) bool {
	if _, err := fs.ReadLink(req.Root, configDir+"/"+string(unit)); err == nil {
		return true
	}
	return slices.ContainsFunc(searchPath(), func(dir string) bool {
		_, err := fs.Stat(req.Root, dir+"/"+string(unit))
		return dir != configDir && err == nil
	})
}

// actions stops units before their files go, since stopping may take one of them.
func (u undone) actions(m manager) (actions []dispatch.Action) {
	for _, n := range u.stop {
		actions = append(actions, dispatch.Action{
			ID: "stop " + string(n), Input: []byte{}, Phase: dispatch.Early, Summary: "stop " + string(n),
			Run: func(ctx context.Context, _ *dispatch.Runner) error {
				err := eachRunning(ctx, m, n, func(n name, _ time.Time) error { return m.Stop(ctx, string(n)) })
				return errors.Join(err, m.ResetFailed(ctx, string(n)))
			},
		})
	}
	actions = append(actions, dispatch.Action{
		ID: "reload", Input: []byte{}, Summary: "reload systemd",
		Run: func(ctx context.Context, r *dispatch.Runner) error { return (&change{}).apply(ctx, r, m) },
	})
	for _, n := range slices.Compact(u.restart) {
		actions = append(actions, dispatch.Action{
			ID: "restart " + string(n), Input: []byte{}, Summary: "restart " + string(n) + " if it is running or has failed",
			Run: func(ctx context.Context, r *dispatch.Runner) error { return (&change{}).restartIfInUse(ctx, r, m, n) },
		})
	}
	for _, n := range u.start {
		actions = append(actions, dispatch.Action{
			ID: "start " + string(n), Input: []byte{}, Summary: "start " + string(n),
			Run: func(ctx context.Context, r *dispatch.Runner) error {
				return (&change{start: []name{n}}).apply(ctx, r, m)
			},
		})
	}
	return actions
}

// restartableKinds leaves out mounts, slices and targets, which would take other units down with them.
func restartableKinds() []string { return []string{"service", "socket", "timer", "path"} }
