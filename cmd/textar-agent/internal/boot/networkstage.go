//go:build linux

package boot

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

// stageWait bounds all that the network stage asks of its sources. What it does
// not learn in that time, [Boot.Run] asks for over the machine's real network.
const stageWait = 30 * time.Second

// errNoNetworkWork ends the network stage's run of a bundle before anything is written.
var errNoNetworkWork = errors.New("the bundle has nothing to do before the network is up")

// RunNetwork is the part of a boot that comes before the network daemon. It finds
// the bundle if it can, runs its network stage, and sets up the platform's host
// name and network. Whatever goes wrong with the bundle is left for [Boot.Run] to
// meet again and to record, so that a boot has one result.
func (b *Boot) RunNetwork(ctx context.Context) error {
	if err := b.open(); err != nil {
		return err
	}
	defer b.root.Close()
	if b.besideCloudInit() {
		return nil
	}
	// With a state that is damaged or not mounted yet, the machine still gets a
	// network. All else is left, since nothing says what has been done.
	var stored *state.Boot
	stateErr := errLater
	if !b.stateHidden() {
		stored, stateErr = b.readState()
	}
	managed := b.Agent.Policy.Platform.Network != policy.NetworkImage
	b.early = &earlyNetwork{}
	if managed {
		b.awaitCards(ctx)
	}

	// A machine that has its network already is not made to wait for a second lease.
	if managed && (b.machineChanged || b.networkDue()) {
		b.openTemporaryNetwork()
	}
	asking, cancel := context.WithTimeout(ctx, min(stageWait, b.Agent.Policy.Boot.Timeout))
	defer cancel()
	var found finding
	if stateErr == nil && b.NoPolicy == nil {
		found = b.findEarly(asking, stored)
	}
	// The platform is asked now, since the temporary network must be gone before a real one is set up.
	if managed && b.networkDue() || b.loaded && b.Agent.Policy.Platform.Hostname && !b.done(hostnameJob) ||
		b.Agent.Policy.Platform.Facts && found.data != nil {
		_, _ = b.describe(asking) // the jobs get the same answer
	}
	b.closeTemporaryNetwork()

	b.provisioned = found.Same && !b.First
	b.stageBundle(ctx, found, stored)
	if !found.Same { // or else the stored bundle, which was not read, may name the machine
		b.runJobs(ctx, bundlePlanned, nil)
	}
	if managed {
		if err := b.setNetwork(ctx); err != nil {
			b.warn(networkJob + ": " + err.Error())
		}
	}
	return errors.Join(b.saveSetup(ctx), b.handOver())
}

// findEarly asks the sources, and keeps the answer for [Boot.Run] if it is sure.
// "No bundle" never is, since a drive or a service may yet appear.
func (b *Boot) findEarly(ctx context.Context, stored *state.Boot) finding {
	warn, sure := b.Warn, true
	b.Warn, b.Brief = func(string) { sure = false }, stageWait
	found, err := b.find(ctx, stored)
	if b.Warn = warn; err != nil && !errors.Is(err, errLater) {
		b.note("going on without user-data for now: %v", err)
	}
	if err == nil && sure && !found.Same {
		err = b.settleInstance(ctx, &found, stored)
	}
	if err != nil || !sure {
		return finding{Same: stored != nil}
	}
	if found.data != nil || found.Same && found.Ref != "" {
		b.Found = &found
	}
	return found
}

// stageBundle runs the network stage of the bundle that this boot will run.
func (b *Boot) stageBundle(ctx context.Context, found finding, stored *state.Boot) {
	if found.data != nil && (!found.Same || b.mayDisplace(found, stored)) {
		_, err := b.applyFound(ctx, found)
		if b.recorded { // it is the stored bundle now
			b.Found = &finding{Same: true}
		}
		if err == nil {
			b.Staged = state.Digest(found.data)
		}
		if resultOf(err) != state.Refused {
			return
		}
	}
	// On a machine that may be a clone, the stored bundle may be another's.
	if found.Same && stored.Network && (b.Found != nil || !b.Machine.Identity().Changed(stored.UUID, b.Machine.Identity().UUID)) {
		if _, err := b.applyStored(ctx, stored, found.Moved); err == nil {
			b.Staged = stored.Bundle
		}
	}
}

func hasNetworkWork(plan *dispatch.Plan) bool {
	return slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.Phase == dispatch.Network && s.Status == dispatch.Pending })
}
