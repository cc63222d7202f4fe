//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// runOptions are what the runs that one process tries have in common.
type runOptions struct {
	// through is the last stage to run, and staged is the digest of the bundle whose
	// network stage an earlier process has run.
	through dispatch.Phase
	staged  string
	// undecided says that it is not known yet which bundle the machine runs.
	undecided bool
	// failure is why the runs that were tried before have not been accepted.
	failure error
	// claims are those of a bundle that has passed every check and has not been begun.
	claims *dispatch.Claims
	// ending is nil for a dry run, and for the network stage.
	ending *ending
}

// errNoNetworkWork ends the network stage's run of a bundle before anything is written.
var errNoNetworkWork = errors.New("the bundle has nothing to do before the network is up")

// runFound runs a bundle from a source, and stores it once it is accepted.
func (s *session) runFound(ctx context.Context, d instance.Decision, o *runOptions) (*dispatch.Plan, error) {
	now := time.Now().UTC() // taken before the checks, so that the bundle has not expired as of this time
	if d.Found.IsUpdate {
		d.Found.Record.Updated, d.Found.Record.Prune = now, s.prune || s.Agent.Policy.Updates.Prune
	}
	record := d.Found.Record
	record.Bundle = d.Found.Digest
	if last := s.store.stored; d.Found.IsUpdate && last != nil {
		record.Previous = new(*last)
		record.Previous.Updated, record.Previous.Previous = time.Time{}, nil
	}
	accept := func(plan *dispatch.Plan) error {
		if s.up && len(s.Agent.Vars) == 0 && s.store.isFinished(plan.Digest) && changesNothing(plan) {
			return errNoChange
		}
		if record.Offered.Digest == d.Source.Digest {
			record.OfferedDate = plan.Date
		}
		o.claims = &plan.Claims
		if o.through == dispatch.Network && !hasNetworkStep(plan, func(s dispatch.Step) bool { return s.Status == dispatch.Pending }) {
			return errNoNetworkWork
		}
		record.Accepted, record.Limited, record.Claims = now, plan.Limited, state.Claims(plan.Claims)
		record.Network = hasNetworkStep(plan, func(s dispatch.Step) bool { return s.Frequency == dispatch.PerBoot })
		return s.store.saveBundle(&record, d.Found.Data)
	}
	plan, err := s.run(ctx, d, d.Found.Record, d.Found.Data, *o, accept)
	if !s.accepted && errors.Is(err, syscall.ENOSPC) && o.through == "" {
		// A large bundle may fit only once the root has grown.
		agent := s.Agent
		agent.Boot, agent.Accepted = &dispatch.Boot{NoBundle: true, NoState: true, Claims: *cmp.Or(o.claims, &dispatch.Claims{})}, nil
		agent.Jobs = slices.DeleteFunc(s.machine(d).Jobs(), func(job dispatch.Job) bool { return job.Name != setup.GrowJob })
		_, _ = agent.Apply(ctx, "", nil) // the next run plans the job again, and warns
		return s.run(ctx, d, d.Found.Record, d.Found.Data, *o, accept)
	}
	return plan, err
}

// hasNetworkStep reports whether one of the bundle's steps in the network stage passes a test.
func hasNetworkStep(plan *dispatch.Plan, test func(dispatch.Step) bool) bool {
	return slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return !s.Job && s.Phase == dispatch.Network && test(s) })
}

// runStored runs the stored bundle, and brings its record up to date.
func (s *session) runStored(ctx context.Context, d instance.Decision, o runOptions) (*dispatch.Plan, error) {
	record := *d.Stored
	data, err := s.store.readBundle(record)
	if err != nil {
		return nil, err
	}
	plan, err := s.run(ctx, d, record, data, o, func(plan *dispatch.Plan) error {
		record.Claims = state.Claims(plan.Claims) // an older agent stored none
		return s.store.saveBundle(&record, nil)
	})
	if !s.accepted && plan != nil {
		for _, problem := range plan.Problems { // the error holds the same ones
			problem.Bundle = storedBundle
		}
	}
	return plan, err
}

// storedBundle is what messages call it, where naming its source would put the blame there.
const storedBundle = "the stored bundle"

// runJobs runs the policy's jobs with no bundle. The claims of the machine's bundle still hold.
func (s *session) runJobs(ctx context.Context, d instance.Decision, o runOptions) (*dispatch.Plan, error) {
	record := state.Boot{SourceName: d.Source.Name}
	if s.store.state != nil {
		record.Instance = s.store.state.Instance
	}
	if d.Stored != nil {
		record.SourceName, record.Claims = cmp.Or(d.Source.Name, d.Stored.SourceName), d.Stored.Claims
	}
	if o.claims != nil {
		record.Claims = state.Claims(*o.claims)
	}
	return s.run(ctx, d, record, nil, o, func(*dispatch.Plan) error { return nil })
}

// run has the agent plan a bundle, or none if data is nil, together with the jobs,
// and carry that out unless this is a dry run. It calls accept before the first change.
func (s *session) run(ctx context.Context, d instance.Decision, record state.Boot, data []byte, o runOptions, accept func(*dispatch.Plan) error) (*dispatch.Plan, error) {
	if s.accepted && !s.store.readOnly { // the last run has changed the state
		s.store.read()
	}
	s.accepted = false
	if err := cmp.Or(s.BadPolicy, s.NoPolicy); err != nil && data != nil {
		return nil, err
	}
	machine := s.machine(d)
	machine.Undecided = o.undecided && data == nil && o.claims == nil
	machine.NewBundle = data == nil && o.claims != nil && o.failure == nil || data != nil && (s.Agent.Force || !s.store.hasWritten(record))
	machine.Replacing = data != nil && record.Accepted.IsZero() && d.Found != nil && !s.ranks(d.Found, nil).FoundIsLimited

	agent := s.Agent
	agent.Jobs = machine.Jobs()
	agent.Boot = &dispatch.Boot{
		Source: cmp.Or(record.From, record.SourceName), InstanceID: record.Instance, SameMachine: d.SameMachine, Through: o.through,
		Accepted: record.Accepted, Claims: dispatch.Claims(record.Claims), Up: s.up, Updated: record.Updated, Prune: record.Prune,
		NoBundle: data == nil, NoState: data == nil && s.store.readOnly, Failure: o.failure, Warnings: s.warnings.all,
		Facts: machine.Facts, Values: s.platformValues, Hostname: machine.Hostname, ShuttingDown: s.Hooks.ShuttingDown,
	}
	if o.staged != "" && o.staged == record.Bundle {
		agent.Boot.From = dispatch.Early
	}
	name := agent.Boot.Source
	if data == nil {
		name = ""
	}
	if s.store.dryRun {
		plan, err := agent.Plan(ctx, name, data)
		if err != nil {
			return plan, err
		}
		s.accepted = true
		return plan, errors.Join(o.failure, givenUp(plan))
	}

	reconfigured := false
	agent.Boot.Online = func(ctx context.Context) { s.awaitNetwork(ctx, reconfigured) }
	agent.Accepted = func(plan *dispatch.Plan) error {
		err := accept(plan)
		if err == nil && s.Agent.Accepted != nil {
			err = s.Agent.Accepted(plan)
		}
		s.accepted = err == nil
		reconfigured = slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.Phase == dispatch.Network && s.Status == dispatch.Pending })
		if o.ending != nil {
			o.ending.madeHostKeys = setup.MakesHostKeys(plan)
		}
		return err
	}
	if o.ending != nil && (data != nil || o.failure == nil) {
		agent.Boot.Ready = func() { o.ending.finish(ctx, nil) }
	}
	return agent.Apply(ctx, name, data)
}

func (s *session) awaitNetwork(ctx context.Context, reconfigured bool) {
	if s.Online == nil {
		return
	}
	if err := s.Online(ctx, reconfigured); err != nil {
		s.warnings.add("commands start without a working network: " + err.Error())
	}
}

// givenUp returns the failure that a boot with this plan is sure to end in, if any.
func givenUp(plan *dispatch.Plan) error {
	for _, s := range plan.Steps {
		if s.Status == dispatch.Failed && !s.Job {
			return errors.New(dispatch.Note{Bundle: plan.Bundle, Line: s.Line, Entry: s.Entry, Message: s.Summary + ": " + s.Error}.String())
		}
	}
	return nil
}
