//go:build linux

// Package boot is what happens each time that a machine starts: it decides
// which bundle the machine runs, has an agent apply it, and records the result.
package boot

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/rootfs"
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
	// FellBack, if set, is given the plan of the stored bundle, when that runs
	// in place of an update that was refused.
	FellBack func(*dispatch.Plan)
	// Brief bounds a question that a later boot can do without. Zero means 5 s.
	Brief time.Duration

	stateDir string
	recorded bool // the agent has recorded the last attempt itself
	// uuidConfirmed is set when a source has vouched for the instance under a new DMI UUID.
	uuidConfirmed bool
}

// Run carries out the boot. With no error, a nil plan means that there was
// nothing to do. Errors are as for [dispatch.Agent.Apply].
func (b *Boot) Run(ctx context.Context) (*dispatch.Plan, error) {
	if err := b.findStateDir(); err != nil {
		return nil, err
	}
	report := state.NewRun(true, "")
	if err := b.record(ctx, report); err != nil {
		return nil, err
	}
	plan, err := b.run(ctx, report)
	if b.recorded {
		return plan, err
	}
	report.Finish(resultOf(err), err)
	if plan != nil {
		report.Signers = plan.Signers
	}
	return plan, errors.Join(err, b.record(ctx, report))
}

// Fail records a boot that could not begin.
func (b *Boot) Fail(ctx context.Context, cause error) error {
	if err := b.findStateDir(); err != nil {
		return err
	}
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

func (b *Boot) findStateDir() error {
	root, err := rootfs.Open(b.Agent.Root)
	if err != nil {
		return err
	}
	defer root.Close()
	b.stateDir, err = state.Path(root, b.Agent.StateDir)
	return err
}

// amend changes the state, between the agent's runs.
func (b *Boot) amend(ctx context.Context, change func(*state.Dir, *state.State) error) error {
	if b.DryRun {
		return nil
	}
	dir, err := state.Create(ctx, b.stateDir, b.Agent.Waiting)
	if err != nil {
		return err
	}
	defer dir.Close()
	journal, err := state.Read(b.stateDir)
	if err == nil {
		err = change(dir, journal)
	}
	if err != nil {
		return err
	}
	return dir.Save(journal)
}

// record replaces the report that `status` shows.
func (b *Boot) record(ctx context.Context, report *state.Run) error {
	return b.amend(ctx, func(_ *state.Dir, journal *state.State) error {
		journal.Last = report
		return nil
	})
}

func (b *Boot) run(ctx context.Context, report *state.Run) (*dispatch.Plan, error) {
	stored, err := state.ReadBoot(b.stateDir)
	if err != nil {
		return nil, err
	}
	var found finding
	switch {
	case stored == nil:
		found, err = b.search(ctx)
	case b.NoPolicy != nil:
		return nil, b.NoPolicy
	default:
		report.Source = stored.SourceName
		var same bool
		if found, same, err = b.revisit(ctx, stored); same && found.data == nil {
			return b.applyStored(ctx, stored)
		} else if same {
			return b.update(ctx, found, stored)
		}
	}

	if found.source != nil {
		report.Source = found.source.Name()
	}
	if err := errors.Join(err, b.settleInstance(ctx, &found, stored)); err != nil || found.data == nil {
		return nil, err
	}
	return b.applyFound(ctx, found)
}

// settleInstance records which instance this is, whatever becomes of its bundle.
// Otherwise what an explicit run does meanwhile would count for the wrong one.
func (b *Boot) settleInstance(ctx context.Context, found *finding, stored *state.Boot) error {
	journal, err := state.Read(b.stateDir)
	if err != nil || found.instance == "" {
		return err
	}
	// A source with no bundle may only stand in for another that was removed.
	standIn := found.data == nil && found.source.Ref() != journal.InstanceSource
	if journal.Instance != "" && stored == nil && (standIn || !b.Machine.Changed(journal.Instance, found.instance)) {
		found.instance = journal.Instance
		return nil
	}
	// Some platforms give a machine a new id whenever its settings are edited.
	was, uuid := journal.Machine, b.Machine.UUID()
	if stored != nil {
		was = cmp.Or(stored.UUID, was)
	}
	b.Hooks.SameMachine = was != "" && uuid != "" && !b.Machine.Changed(was, uuid)
	return b.amend(ctx, func(dir *state.Dir, journal *state.State) error {
		journal.BecomeInstance(found.instance, b.Hooks.SameMachine)
		journal.InstanceSource, journal.Machine = found.source.Ref(), uuid
		return dir.ForgetBoot()
	})
}

// update tries a changed bundle on the same instance. If that is not to be, the
// machine still gets the per-boot actions of the one that it has.
func (b *Boot) update(ctx context.Context, found finding, stored *state.Boot) (*dispatch.Plan, error) {
	name := found.source.Name()
	if verdict, _ := dispatch.Verify(b.Agent.Policy, name, found.data); verdict.Limited && !b.isLimited(stored) {
		b.Warn(name + ": the changed bundle is ignored: it rests on keys with paths or types, and may not displace one that unlimited keys signed")
		return b.applyStored(ctx, stored)
	}
	plan, err := b.applyFound(ctx, found)
	if resultOf(err) != state.Refused {
		return plan, err
	}
	b.Warn(name + ": the changed bundle is refused, so this boot goes on with the stored one")
	storedPlan, storedErr := b.applyStored(ctx, stored)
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
	record := &state.Boot{Source: found.source.Ref(), SourceName: found.source.Name(), Instance: found.instance, UUID: b.Machine.UUID()}
	// Not later than it is judged, or it could have expired in between.
	now := time.Now().UTC()
	return b.apply(ctx, record, found.data, func(plan *dispatch.Plan) error {
		record.Accepted, record.Limited = now, plan.Limited
		return b.store(record, found.data)
	})
}

func (b *Boot) applyStored(ctx context.Context, stored *state.Boot) (*dispatch.Plan, error) {
	data, err := stored.ReadBundle(b.stateDir)
	if err != nil {
		return nil, err
	}
	return b.apply(ctx, stored, data, func(*dispatch.Plan) error {
		if !b.uuidConfirmed {
			return nil
		}
		stored.UUID = b.Machine.UUID()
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
	agent.Boot = &hooks
	if b.DryRun {
		plan, err := agent.Plan(ctx, record.SourceName, data)
		if err == nil {
			err = givenUp(plan)
		}
		return plan, err
	}
	agent.Accepted = func(plan *dispatch.Plan) error {
		err := accepted(plan)
		if err == nil && b.Agent.Accepted != nil {
			err = b.Agent.Accepted(plan)
		}
		b.recorded = err == nil
		return err
	}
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
