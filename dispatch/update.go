//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
)

// This file follows an update from its beginning to its close.

// maxBoots is how many boots may work on one update before it is taken back.
const maxBoots = 5

// enterBundle brings the state in line with the bundle that a boot or an update is to run.
func (p *planner) enterBundle() {
	saved := p.state
	if saved.Update != nil && saved.Update.Stage == state.Undone {
		for _, former := range p.readKept() {
			p.restored = append(p.restored, former.File.Path)
		}
		saved.EndUndo()
	}
	isOther := saved.Progress.Bundle != p.bundle.digest
	p.beginsUpdate = !p.boot.Updated.IsZero() && !p.boot.updates(saved)
	if p.beginsUpdate {
		saved.BeginUpdate(p.boot.Updated)
	} else if isOther {
		saved.ForgetUpdate()
	}
	p.begins = isOther || p.beginsUpdate || p.agent.Force
	if p.begins {
		saved.StartBundle(p.bundle.digest)
	}
	if p.agent.Force {
		saved.Superseded = ""
	}
	if p.boot.updating(saved) && !p.boot.Up && p.boot.last() == Final {
		saved.Update.Boots++
	}
}

// updates reports whether the state's update is the one that has brought this run's bundle.
func (b *Boot) updates(saved *state.State) bool {
	return saved.Update != nil && saved.Update.Began.Equal(b.Updated)
}

// updating reports whether this run is part of an update that may still fail.
func (b *Boot) updating(saved *state.State) bool { return b.updates(saved) && saved.Update.IsOpen() }

// planAssets records what the handlers make and, in an update, deals with what they no longer do.
func (p *planner) planAssets(ctx context.Context, r *router) {
	// A handler that has failed has not listed its assets.
	if p.agent.Boot == nil || len(p.found.problems)+len(p.laterErrors.problems) > 0 {
		return
	}
	if p.schedule.writesFiles() {
		p.noteAssets(r.assets)
	}
	if p.boot.updating(p.state) && !p.schedule.superseded {
		p.planLeftovers(ctx, r)
	}
}

// checkUpdate refuses an update that could not be told from an older one, or not be taken back.
func (p *planner) checkUpdate() {
	pol, undated := p.agent.Policy, p.bundle.date.IsZero()
	if p.agent.Boot != nil && p.begins && undated && !p.boot.Up && pol.Boot.ApplyUpdates {
		message := "the bundle has no signed date, so nothing keeps an older one from replacing it under boot.updates: apply; pack it with --date now"
		p.found.addWarning(Note{Entry: "boot", Message: message, Job: true})
	}
	if !p.boot.updating(p.state) || p.boot.Afresh {
		return
	}
	if undated && p.boot.Up && p.beginsUpdate {
		p.found.refuse(1, "", errors.New("it has no signed creation_date, so nothing shows that it is the newer bundle; pack it with --date now"))
	}
	if p.replaced > pol.Limits.BundleSize {
		p.found.refuse(0, "", errors.New("the files that it replaces are larger than the policy's limits.bundle_size, so they cannot be kept for a rollback; raise that limit"))
	}
	if !pol.Updates.Revert {
		return
	}
	if p.state.Update.Boots > maxBoots {
		p.found.refuse(0, "", fmt.Errorf("the update has not finished in %d boots", maxBoots))
	}
	if p.beginsUpdate && !slices.ContainsFunc(p.steps, func(s *step) bool { return s.pending() && s.isScript() }) {
		p.found.warn(0, "", "no script runs, so nothing checks that the machine works after this update; end the bundle with a per-boot script that does")
	}
}

// closeUpdate notes that an update's steps have all ended well. If the machine is about to
// reboot, the update may yet prove to have broken it, so the next boot has to go well too.
func (r *run) closeUpdate(ctx context.Context) {
	if !r.boot.updating(r.state) {
		return
	}
	r.state.Update.Stage = state.Closed
	if r.agent.Policy.Updates.Revert && r.rebootIsNear(ctx) {
		r.state.Update.Stage = state.Rebooting
	}
}

func (r *run) rebootIsNear(ctx context.Context) bool {
	_, err := fs.Stat(r.target.root.FS(), "run/systemd/shutdown/scheduled")
	return r.reboots || err == nil || errors.Is(r.stopping(ctx), ErrRebooting)
}

// beginEvent adds the bundle to the history, unless an earlier run has begun it.
func (r *run) beginEvent(source string) {
	by := state.ByHand
	switch {
	case r.agent.Boot == nil:
	case !r.begins:
		return
	case r.boot.Up:
		by = state.ByUpdate
	default:
		by = state.ByBoot
	}
	if by != state.ByHand {
		r.state.Attempt = nil
	}
	r.state.History.Add(state.Event{
		Time: time.Now().UTC(), Digest: r.plan.Digest, Date: r.plan.Date, Signers: r.plan.Signers, Source: source, By: by, Result: state.Running,
	})
}

// endEvent tells the history how the bundle's own steps have ended. Once that was well, it stays so.
func (r *run) endEvent(ctx context.Context, err error) {
	event := r.state.History.Of(r.plan.Digest)
	if r.agent.Boot == nil {
		event = &r.state.History[len(r.state.History)-1]
	}
	if event != nil && event.Result != state.Done && event.Result != state.TakenBack {
		event.End(resultOf(ctx, err), err)
	}
}
