//go:build linux

package boot

import (
	"context"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/udev"
)

// nothingIsDue reports whether this is the very machine on which an earlier boot
// finished, with no step left to run. Logins then need not wait for the rest of the
// boot, which still verifies the stored bundle and asks its source.
func (s *session) nothingIsDue(ctx context.Context) bool {
	stored, saved, settings := s.store.stored, s.store.state, s.Agent.Policy.Boot
	switch {
	case stored == nil, s.store.err != nil, s.NoPolicy != nil:
		return false
	case !s.identity.Is(stored.UUID): // it may be a clone, which needs its own host keys first
		return false
	case settings.ApplyUpdates, !s.Machine.Lists(settings.Sources, stored.Source): // a source may have new files
		return false
	case !saved.Progress.Complete, saved.Progress.Due == nil, len(saved.Progress.Due) > 0:
		return false
	case saved.Setup.First, saved.Setup.Instance != stored.Instance: // a new instance has yet to get its bundle
		return false
	}

	// The rest is a dry run that waits for no drive and no network, and warns of nothing.
	machine, store := *s.Machine, *s.store
	machine.NoWait, machine.Log = true, nil
	store.dryRun, store.readOnly = true, true
	quick := *s
	quick.store, quick.warnings = &store, &warnings{tell: func(string) {}}
	quick.sources = &sources{machine: &machine, policy: s.Agent.Policy, live: s.sources.live, warnings: quick.warnings, early: true}

	d := quick.decide(ctx, &instance.Answers{})
	if d.New || d.Found != nil {
		return false
	}
	if hasQuestionsForThePlatform(ctx, quick.machine(d), quick.sources.live) {
		return false
	}
	plan, err := quick.runJobs(ctx, d, runOptions{})
	return err == nil && !slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.Phase != dispatch.Late })
}

// hasQuestionsForThePlatform reports whether a job has yet to be done for this instance, or for its cards.
func hasQuestionsForThePlatform(ctx context.Context, m setup.Machine, live bool) bool {
	if m.ManagesNetwork() && live {
		udev.LoadCardDrivers(ctx)
	}
	return m.Wanted(live) != 0 || m.ManagesNetwork() && m.NetworkDue(live)
}
