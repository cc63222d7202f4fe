//go:build linux

package dispatch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/verify"
)

// The state keeps the date of the last bundle in slots. The unlimited keys share
// one. Each limited key has its own, named by its fingerprint, so that it cannot
// lock the others out with a date far in the future.
const (
	sharedSlot   = "unlimited"
	unsignedSlot = "unsigned"
)

// dates returns this bundle's date for the slot of each of its signers.
func (a *admission) dates() map[string]time.Time {
	date := a.archive.Control.CreationDate
	if len(a.signers) == 0 {
		return map[string]time.Time{unsignedSlot: date}
	}
	// An entry signature does not cover the date. For a key that made only those,
	// the bundle has none.
	dates := map[string]time.Time{}
	for _, key := range a.signers {
		dates[a.slot(key)] = time.Time{}
	}
	for _, key := range a.sigs.BundleSigners(nil) {
		dates[a.slot(key)] = date
	}
	return dates
}

func (a *admission) slot(key *verify.Key) string {
	if a.policy.Limited(key) {
		return key.Fingerprint()
	}
	return sharedSlot
}

// checkAge returns an error if the bundle is older than the last one of its
// signers. At boot no administrator has picked the bundle, so a bundle of limited
// keys must not be older than the last one of the unlimited keys either.
func (a *admission) checkAge(saved *state.State, atBoot bool) error {
	if atBoot && saved.Superseded != "" && saved.Superseded == saved.Progress.Bundle {
		return errors.New("another bundle has been applied by hand since this one, which makes it a rollback; pack it with a later --date, or use --force")
	}
	if atBoot && saved.Progress.Restored {
		return nil // the later dates are those of the update that was taken back
	}
	dates, last := a.dates(), saved.Dates
	if _, shared := dates[sharedSlot]; atBoot && !shared && len(a.signers) > 0 {
		dates[sharedSlot] = dates[a.slot(a.signers[0])]
	}
	var newest time.Time
	what := "its creation_date is older than"
	for slot, date := range dates {
		if date.Before(last[slot]) && last[slot].After(newest) {
			newest = last[slot]
			if date.IsZero() {
				what = "it has no signed creation_date, and so counts as older than"
			}
		}
	}
	if newest.IsZero() {
		return nil
	}
	return fmt.Errorf("%s the last bundle applied (%s), which makes it a rollback; pack it with a later --date, or use --force",
		what, newest.UTC().Format(time.RFC3339))
}

// checkRollback refuses an older bundle. One that a boot has accepted before is
// not refused; the schedule leaves out what is left of it.
func (p *planner) checkRollback() {
	if p.boot.NoBundle {
		return
	}
	if newest := p.state.Dates[sharedSlot]; p.agent.Force && p.bundle.date.Before(newest) {
		message := fmt.Sprintf("--force takes the machine back from a bundle %s to this one, %s, whose files and secrets then return",
			state.Dated(newest), state.Dated(p.bundle.date))
		p.found.addWarning(Note{Entry: "boot", Message: message, Job: true})
	}
	if p.agent.Force || !p.boot.Accepted.IsZero() {
		return
	}
	if err := p.bundle.checkAge(p.state, p.agent.Boot != nil); err != nil {
		p.found.refuse(1, "", err)
	}
}

// noteByHand keeps later boots from undoing an explicit run. The dates become this
// machine's, the claims hold, and the stored bundle gives way unless it outranks this one.
func (t *target) noteByHand(work agenda) {
	identity := platform.Identify(func(name string) string {
		text, _ := fs.ReadFile(t.root.FS(), name) // a root that is not running has no UUID
		return string(text)
	})
	work.state.Machine = cmp.Or(identity.UUID, work.state.Machine)
	claimByHand(work.state, work.plan.Claims)

	stored, _ := state.ReadBoot(t.stateDir) // a damaged record stops every boot
	switch last := work.state.Progress.Bundle; {
	case last == "", work.plan.Limited && stored != nil && !stored.Limited:
	case last == state.Digest(work.body):
		work.state.Superseded = ""
	default:
		work.state.Superseded = last
		if work.state.Update.IsOpen() { // taking it back at a later boot would undo this bundle too
			work.state.Update.Stage = state.Closed
		}
	}
}

// recordDates notes that this bundle is the last one. The run saves that before
// its first change, so a crash cannot leave new files with an old date.
func (p *planner) recordDates() {
	dates := p.bundle.dates()
	// The shared date changes only if enough unlimited keys signed to reach the threshold.
	if !dates[sharedSlot].IsZero() && !layout.Unlimited(p.agent.Policy, p.bundle.sigs.BundleSigners(nil)) {
		delete(dates, sharedSlot)
	}
	for slot, date := range dates {
		switch {
		case p.agent.Force && date.IsZero():
			delete(p.state.Dates, slot)
		case p.agent.Force || date.After(p.state.Dates[slot]):
			p.state.Dates[slot] = date.UTC()
		}
	}
}
