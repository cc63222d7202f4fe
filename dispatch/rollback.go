//go:build linux

package dispatch

import (
	"fmt"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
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

// checkRollback refuses a bundle that is older than the last one of its signers.
func (p *planner) checkRollback() {
	if p.agent.Force || p.committed(mainKey) && !p.agent.Boot.Accepted.IsZero() {
		return
	}
	var newest time.Time
	what := "its creation_date is older than"
	for slot, date := range p.bundle.dates() {
		if last := p.state.Dates[slot]; !last.IsZero() && date.Before(last) && last.After(newest) {
			if newest = last; date.IsZero() {
				what = "it has no signed creation_date, and so counts as older than"
			}
		}
	}
	if !newest.IsZero() {
		p.found.refuse(1, "", fmt.Errorf("%s the last bundle applied (%s), which makes it a rollback; pack it with a later --date, or use --force",
			what, newest.UTC().Format(time.RFC3339)))
	}
}

// recordDates notes that this bundle is the last one. The run saves that before
// its first change, so a crash cannot leave new files with an old date.
func (p *planner) recordDates() {
	dates := p.bundle.dates()
	// Fewer unlimited keys than the threshold do not speak for the others.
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
