//go:build linux

package boot

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/host/network/ephemeral"
	"github.com/textaragent/textar-agent/internal/host/udev"
	"github.com/textaragent/textar-agent/internal/provision"
)

// earlyWait bounds all that is asked of the sources before the network is up. What
// is not learnt in that time, [Boot.Run] asks for over the machine's real network.
const earlyWait = 30 * time.Second

// decideEarly asks the sources and the platform before the network daemon runs, through
// a temporary network if need be. Unless every source that it asked has answered,
// it is not sure, and the decision is only to keep what is stored.
func (s *session) decideEarly(ctx context.Context, answers *instance.Answers) (d instance.Decision, sure bool) {
	s.sources.early, s.sources.shortTimeout = true, earlyWait
	unsure := instance.Decision{Stored: s.store.stored}
	if before := s.machine(unsure); before.ManagesNetwork() {
		awaitCards(ctx, before, s.sources.live)
		// A machine that has its network already is not made to wait for a second lease.
		if s.mayBeClone() || before.NetworkDue(s.sources.live) {
			// A seed may hold the network, so the wait for its drive does not count against earlyWait.
			s.Machine.Platform(ctx, s.Agent.Policy.Boot.Sources)
			s.sources.mayBringUpCards = true
			defer s.openTemporaryNetwork()()
		}
	}
	asking, cancel := context.WithTimeout(ctx, min(earlyWait, s.Agent.Policy.Boot.Timeout))
	defer cancel()

	if s.NoPolicy == nil {
		d = s.decide(asking, answers)
	}
	sure = s.store.err == nil && s.NoPolicy == nil && !slices.ContainsFunc(answers.All(), func(a *instance.Answer) bool {
		return a != nil && (a.Err != nil || a.Absent || a.Warnings != nil)
	})
	if d.Err != nil && !errors.Is(d.Err, setup.ErrLater) && s.Machine.Log != nil {
		s.Machine.Log("going on without user-data for now: %v", d.Err)
	}
	if !sure {
		d, *answers = unsure, instance.Answers{}
	}
	// "No bundle" is not handed over, since a drive or a service may yet appear.
	if answers.Search != nil && answers.Search.Bundle == nil {
		answers.Search = nil
	}
	if sure || d.Stored == nil {
		s.enter(ctx, d)
	}
	if s.store.err != nil {
		d, sure = instance.Decision{}, false
	}

	// The platform is asked now, since the temporary network must be gone before a real one is set up.
	machine := s.machine(d)
	want := machine.Wanted(s.sources.live)&^source.SSHKeys | setup.FactParts.If(s.Agent.Policy.Platform.Facts && d.Found != nil)
	_, _ = machine.Describe(asking, want) // the jobs get the same answer
	return d, sure
}

// awaitCards waits until udev has named the cards of the last boot or, at a first
// boot, a card for all the hardware that shows. Where that never comes true, it waits
// until udev is idle, so that a card whose driver is slow does not pass for gone.
func awaitCards(ctx context.Context, m setup.Machine, live bool) {
	root := os.DirFS("/")
	if !live || !udev.Running(root) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, udev.Timeout)
	defer cancel()
	udev.LoadCardDrivers(ctx)
	_ = udev.Wait(ctx, root, func() bool { // if time runs out, the cards that are there have to do
		complete := udev.HasEveryCard(root)
		cards := network.Cards(root)
		if m.HasNetwork() {
			complete = m.HasCardsOfLastBoot(cards)
		}
		return complete && !slices.ContainsFunc(cards, func(c network.Card) bool { return !udev.Named(root, c.Name) })
	})
}

// openTemporaryNetwork lets the sources bring up cards to reach a metadata service.
func (s *session) openTemporaryNetwork() (undo func()) {
	temporary := &ephemeral.Network{Log: s.Machine.Log, Cards: func() (names []string) {
		for _, card := range provision.Cards(s.sources.live) {
			if !udev.Pending(os.DirFS("/"), card.Name) {
				names = append(names, card.Name)
			}
		}
		return names
	}}
	s.Machine.Links = temporary.Links
	return func() {
		s.Machine.Links = nil
		if err := temporary.Close(); err != nil {
			s.warnings.add("the temporary network is not wholly undone: " + err.Error())
		}
	}
}
