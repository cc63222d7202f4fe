//go:build linux

// Package boot is what happens each time that a machine starts: it decides
// which bundle the machine runs, has an agent apply it, and records the result.
// Around the bundle it does the jobs that the policy asks for, such as setting
// up the platform's network. They are listed in jobs.go.
//
// Under systemd a boot is two processes. [Boot.RunNetwork] goes before the
// network daemon, and hands what it has learnt over to [Boot.Run].
package boot

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// A Boot is one start of a machine.
type Boot struct {
	Agent   dispatch.Agent
	Machine *source.Machine
	// Hooks has the functions of a [dispatch.Boot]; the rest is filled in.
	Hooks dispatch.Boot
	// NoPolicy, if set, says that the agent's policy only stands in for a
	// missing one. It is the error if there turns out to be a bundle.
	NoPolicy error
	// DryRun plans, and writes nothing.
	DryRun bool
	// Warn is told of what was passed over.
	Warn func(message string)
	// Note is told what a job did, or in a dry run would do. Announce is told
	// what belongs on the machine's console. Either may be nil.
	Note, Announce func(message string)
	// FellBack, if set, is given the plan of the stored bundle, when that runs
	// in place of an update that was refused.
	FellBack func(*dispatch.Plan)
	// Brief bounds a question that a later boot can do without. Zero means 5 s.
	Brief time.Duration

	root     *rootfs.Root
	stateDir string
	recorded bool // the agent has recorded the last attempt itself
	handover
	jobState
	// early is set in the network stage.
	early *earlyNetwork
	// describeErr is why the platform's data is not whole. seed is how to find
	// the platform's source, if that is a local one.
	describeErr error
	seed        string
	// provisioned says that an earlier boot has accepted this instance's bundle.
	provisioned bool
	// reportAnywhere lets a test have reports under another root.
	reportAnywhere bool
	// foreign describes the first user-data that was not a bundle.
	foreign string
}

// Run carries out the boot, or what [Boot.RunNetwork] left of it. With no error,
// a nil plan means that there was nothing to do. Errors are as for
// [dispatch.Agent.Apply].
func (b *Boot) Run(ctx context.Context) (*dispatch.Plan, error) {
	if err := b.open(); err != nil {
		return nil, err
	}
	defer b.root.Close()
	b.takeOver()
	report := state.NewRun(true, "")
	stored, err := b.readState()
	if err == nil && b.Found == nil { // the search may be long, and `status` should show it
		err = b.record(ctx, report)
	}
	var plan *dispatch.Plan
	if err == nil {
		plan, err = b.run(ctx, report, stored)
	}
	b.finishJobs(ctx, err)
	if b.recorded {
		err = errors.Join(err, b.saveSetup(ctx))
	} else {
		report.Finish(resultOf(err), err)
		if plan != nil {
			report.Signers = plan.Signers
		}
		// A state that could not be read or saved before fails in the same way again.
		if saveErr := b.record(ctx, report); saveErr != nil && (err == nil || err.Error() != saveErr.Error()) {
			err = errors.Join(err, saveErr)
		}
	}
	b.awaitReport()
	return plan, err
}

// Fail records a boot that could not begin.
func (b *Boot) Fail(ctx context.Context, cause error) error {
	if err := b.open(); err != nil {
		return err
	}
	defer b.root.Close()
	report := state.NewRun(true, "")
	report.Finish(state.Failed, cause)
	return b.record(ctx, report)
}

func resultOf(err error) state.Result {
	if _, refused := errors.AsType[dispatch.Problems](err); refused {
		return state.Refused
	} else if err != nil {
		return state.Failed
	}
	return state.NothingToDo
}

func (b *Boot) run(ctx context.Context, report *state.Run, stored *state.Boot) (plan *dispatch.Plan, err error) {
	if stored != nil {
		if report.Source = stored.SourceName; b.NoPolicy != nil {
			return nil, b.NoPolicy
		}
	}
	var found finding
	if b.Found != nil && (stored != nil || !b.Found.Same) {
		found = *b.Found
	} else {
		found, err = b.find(ctx, stored)
	}
	if b.provisioned = found.Same && !b.First; !found.Same {
		report.Source = cmp.Or(found.Name, report.Source)
		err = errors.Join(err, b.settleInstance(ctx, &found, stored))
	}
	b.runJobs(ctx, instanceKnown, nil)

	switch {
	case err != nil:
		return nil, err
	case found.Same && found.data == nil:
		return b.applyStored(ctx, stored, found.Moved)
	case found.Same:
		return b.update(ctx, found, stored)
	case found.data != nil:
		return b.applyFound(ctx, found)
	}
	b.explainForeign()
	return nil, nil
}

// settleInstance records which instance this is, whatever becomes of its bundle.
// Otherwise what an explicit run does meanwhile would count for the wrong one.
func (b *Boot) settleInstance(ctx context.Context, found *finding, stored *state.Boot) error {
	journal, err := state.Read(b.stateDir)
	if err != nil || found.Instance == "" {
		return err
	}
	// A source with no bundle may only stand in for another that was removed.
	standIn := found.data == nil && found.Ref != journal.InstanceSource
	if journal.Instance != "" && stored == nil && (standIn || !b.Machine.Identity().Changed(journal.Instance, found.Instance)) {
		found.Instance = journal.Instance
		return nil
	}
	// Some platforms give a machine a new id whenever its settings are edited.
	was, uuid := journal.Machine, b.Machine.Identity().UUID
	if stored != nil {
		was = cmp.Or(stored.UUID, was)
	}
	b.Hooks.SameMachine = was != "" && uuid != "" && !b.Machine.Identity().Changed(was, uuid)
	b.First = true
	b.becomeInstance(found.Instance, found.Ref)
	return b.amend(ctx, func(dir *state.Dir, journal *state.State) error {
		b.putSetup(journal)
		journal.BecomeInstance(found.Instance, b.Hooks.SameMachine)
		journal.InstanceSource, journal.Machine = found.Ref, uuid
		return dir.ForgetBoot()
	})
}

// update tries a changed bundle on the same instance. If that is not to be, the
// machine still gets the per-boot actions of the one that it has.
func (b *Boot) update(ctx context.Context, found finding, stored *state.Boot) (*dispatch.Plan, error) {
	name := found.Name
	if !b.mayDisplace(found, stored) {
		b.Warn(name + ": the changed bundle is ignored: it rests on keys with paths or types, and may not displace one that unlimited keys signed")
		return b.applyStored(ctx, stored, found.Moved)
	}
	plan, err := b.applyFound(ctx, found)
	if resultOf(err) != state.Refused {
		return plan, err
	}
	b.Warn(name + ": the changed bundle is refused, so this boot goes on with the stored one")
	storedPlan, storedErr := b.applyStored(ctx, stored, found.Moved)
	if b.FellBack != nil && storedPlan != nil {
		b.FellBack(storedPlan)
	}
	if err = errors.Join(err, storedErr); !b.recorded {
		return plan, err
	}
	return plan, errors.Join(err, b.amend(ctx, func(_ *state.Dir, journal *state.State) error {
		if journal.Last != nil {
			journal.Last.Finish(state.Refused, err)
		}
		return nil
	}))
}

// mayDisplace reports whether an update's keys rank as high as the stored bundle's.
func (b *Boot) mayDisplace(found finding, stored *state.Boot) bool {
	verdict, _ := dispatch.Verify(b.Agent.Policy, found.Name, found.data) // applying it reports the problems
	return !verdict.Limited || b.isLimited(stored)
}

// isLimited reports whether the stored bundle rests on limited keys. The record
// of an older agent says so only if no unlimited key signed at all.
func (b *Boot) isLimited(stored *state.Boot) bool {
	if stored.Limited {
		return true
	}
	data, _ := stored.ReadBundle(b.stateDir) // applying it reports the damage
	verdict, err := dispatch.Verify(b.Agent.Policy, stored.SourceName, data)
	return err == nil && verdict.Limited
}

// applyFound applies a bundle from a source, and stores it once it is accepted.
func (b *Boot) applyFound(ctx context.Context, found finding) (*dispatch.Plan, error) {
	if b.NoPolicy != nil {
		return nil, b.NoPolicy
	}
	record := &state.Boot{Source: found.Ref, SourceName: found.Name, Instance: found.Instance, UUID: b.Machine.Identity().UUID}
	// Not later than it is judged, or it could have expired in between.
	now := time.Now().UTC()
	return b.apply(ctx, record, found.data, func(plan *dispatch.Plan) error {
		record.Accepted, record.Limited = now, plan.Limited
		record.Network = slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool {
			return s.Phase == dispatch.Network && s.Frequency == dispatch.PerBoot
		})
		return b.store(record, found.data)
	})
}

// applyStored applies the stored bundle. If the instance has moved, it records the new DMI UUID.
func (b *Boot) applyStored(ctx context.Context, stored *state.Boot, moved bool) (*dispatch.Plan, error) {
	data, err := stored.ReadBundle(b.stateDir)
	if err != nil {
		return nil, err
	}
	return b.apply(ctx, stored, data, func(*dispatch.Plan) error {
		if !moved {
			return nil
		}
		stored.UUID = b.Machine.Identity().UUID
		return b.store(stored, nil)
	})
}

// store is called while the agent holds the state directory.
func (b *Boot) store(record *state.Boot, bundle []byte) error {
	dir, err := state.Open(b.stateDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.SaveBoot(record, bundle)
}

func (b *Boot) apply(ctx context.Context, record *state.Boot, data []byte, accepted func(*dispatch.Plan) error) (*dispatch.Plan, error) {
	agent, hooks := b.Agent, b.Hooks
	hooks.Source, hooks.InstanceID, hooks.Accepted = record.SourceName, record.Instance, record.Accepted
	agent.Boot, hooks.Facts = &hooks, b.facts
	if b.early != nil {
		hooks.Through = dispatch.Network
	} else if b.Staged != "" && b.Staged == record.Bundle {
		hooks.From = dispatch.Early
	}
	if b.DryRun {
		plan, err := agent.Plan(ctx, record.SourceName, data)
		if err == nil {
			b.runJobs(ctx, bundlePlanned, plan)
			err = givenUp(plan)
		}
		return plan, err
	}
	agent.Accepted = func(plan *dispatch.Plan) error {
		// This comes first, since a large bundle may fit only once the root has grown.
		b.runJobs(ctx, bundlePlanned, plan)
		if b.early != nil && !hasNetworkWork(plan) {
			return errNoNetworkWork
		}
		err := accepted(plan)
		if err == nil && b.Agent.Accepted != nil {
			err = b.Agent.Accepted(plan)
		}
		b.recorded = err == nil
		return err
	}
	hooks.Ready = func() { b.ready(ctx) }
	return agent.Apply(ctx, record.SourceName, data)
}

// givenUp returns the failure that a boot with this plan is sure to end in, if any.
func givenUp(plan *dispatch.Plan) error {
	for _, s := range plan.Steps {
		if s.Status == dispatch.Failed {
			return errors.New(dispatch.Note{Bundle: plan.Bundle, Line: s.Line, Entry: s.Entry, Message: s.Summary + ": " + s.Error}.String())
		}
	}
	return nil
}
