//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/textaragent/textar-agent/internal/state"
)

// This file follows one bundle from user-data to the disk. It reads downward.

// Plan works out what [Agent.Apply] would do with the user-data, and changes
// nothing. Messages call the bundle name. If the error is [Problems], the plan
// comes with it, as far as it could be made; with any other it is nil.
func (a *Agent) Plan(ctx context.Context, name string, userData []byte) (*Plan, error) {
	t, err := a.open()
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	t.preview = t.root.Live() && !t.privileged
	bundle, err := t.admit(name, userData)
	if err != nil {
		return nil, err
	}
	work, err := t.prepare(ctx, bundle, true)
	return work.plan, err
}

// Verify is [Verify] with the keys that are in force in the root, and as of [Boot.Accepted]
// if that is set. The verdict is nil only if the root or those keys cannot be read.
func (a *Agent) Verify(name string, userData []byte) (*Verdict, error) {
	t, err := a.open()
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	bundle, err := t.admit(name, userData)
	if err != nil {
		return nil, err
	}
	return bundle.verdict()
}

// Apply plans as [Agent.Plan] does and, if there are no [Problems], carries the
// plan out. The plan then says how each step went, whatever the error. When ctx
// ends, the running action is killed, and files are all written or none are.
func (a *Agent) Apply(ctx context.Context, name string, userData []byte) (*Plan, error) {
	t, err := a.open()
	if err != nil {
		return nil, err
	}
	defer t.root.Close()

	if a.boot().NoState {
		work, err := t.prepare(ctx, newAdmission(a.Policy, name), false)
		if err != nil {
			return work.plan, err
		}
		return work.plan, t.carryOut(ctx, work, nil)
	}

	// A refused bundle must leave no trace, so a missing state directory is made later.
	dir, err := state.Lock(ctx, t.stateDir, a.Waiting)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if dir != nil {
		defer dir.Close()
	}
	if err := t.root.Reopen(); err != nil { // the agent that held the lock may have made it
		return nil, err
	}
	bundle, err := t.admit(name, userData)
	if err != nil {
		return nil, err
	}
	work, err := t.prepare(ctx, bundle.clone(), false)
	if err != nil || work.idle(a.boot()) {
		return work.plan, err
	}

	// The bundle is accepted.
	if err := t.root.Create(); err != nil {
		return work.plan, fmt.Errorf("make the root: %w", err)
	}
	if dir == nil {
		if dir, err = state.Create(ctx, t.stateDir, a.Waiting); err != nil {
			return work.plan, err
		}
		defer dir.Close()
		work.noticeStateDir(t)
		if state.Exists(t.stateDir) { // another agent came first
			if work, err = t.prepare(ctx, bundle, false); err != nil {
				return work.plan, err
			}
		}
	}
	return work.plan, t.carryOut(ctx, work, dir)
}

// carryOut runs an accepted plan, and records it in dir unless that is nil.
func (t *target) carryOut(ctx context.Context, work agenda, dir *state.Dir) error {
	if accepted := t.agent.Accepted; accepted != nil {
		if err := accepted(work.plan); err != nil {
			return err
		}
	}
	if t.agent.Boot == nil {
		t.noteByHand(work)
	}
	r := newRun(t, work, dir)
	return r.finish(ctx, r.runStages(ctx))
}

// An agenda is a plan, with all that it takes to carry it out.
type agenda struct {
	plan *Plan
	// state is what is on record, as it stands once this bundle is accepted.
	state *state.State
	// steps holds the plan's steps and the main transaction, in order.
	steps []*step
	// body is the bundle without its closing signatures.
	body []byte
	// recorded says that planning has changed the records of a job.
	recorded bool
	// begins says that a boot or an update starts the bundle, and does not go on with it.
	begins bool
	// made is the record of assets, once it has been read.
	made state.Assets
	// madeAhead gives that record, once reading it has begun.
	madeAhead func() (state.Assets, error)
}

// idle reports whether the first part of a boot has nothing to do, and so need write nothing.
func (a *agenda) idle(boot *Boot) bool {
	return boot.NoBundle && boot.last() != Final && len(a.steps) == 0 && !a.recorded
}

// prepare makes every other check, and changes nothing.
func (t *target) prepare(ctx context.Context, bundle *admission, dryRun bool) (agenda, error) {
	saved, err := t.readState(bundle.found, dryRun)
	if err != nil {
		return agenda{}, err
	}
	p := newPlanner(t, bundle, saved)
	if bundle.archive != nil {
		t.bundleHas = wordsOf(bundle.archive.Data)
	}
	if bundle.archive != nil || p.boot.NoBundle {
		p.planSteps(ctx) // ask the handlers and the jobs, and see what is due
		p.settleAppends()
		p.planFiles() // find where each file lands, and whether it may
		p.planTriggers()
		p.checkRollback()
		p.checkUpdate()
		p.checkCommands()
		p.checkSELinux()
		p.askPlugins(ctx)
	}
	return p.conclude(ctx)
}

// runStages carries out the agenda, and returns every failure of the bundle's.
// After one that ends the bundle's work, only the policy's jobs go on.
func (r *run) runStages(ctx context.Context) error {
	r.halt(r.state.Sweep(r.target.root)) // what a crash left behind
	if slices.ContainsFunc(r.steps, (*step).runsSomething) {
		r.scratch = newScratch(r.target.root, r.state)
	}
	for _, stage := range phases[:r.boot.last().order()+1] {
		for _, s := range r.steps {
			if s.Phase == stage && s.needsNetwork() && !r.halted {
				r.halt(r.waitForNetwork(ctx))
			}
			switch {
			case s.Phase != stage || !s.due():
			case s.job() == nil && !r.halted:
				r.runBundleStep(ctx, s)
			case s.job() != nil && ctx.Err() == nil && !errors.Is(r.failures, ErrRebooting):
				r.runJobStep(ctx, s)
			}
		}
		if stage == Files && !r.halted && r.boot.Ready != nil {
			r.boot.Ready()
		}
	}
	return r.failures
}

// halt ends the bundle's work if err is an error.
func (r *run) halt(err error) {
	r.failures, r.halted = errors.Join(r.failures, err), r.halted || err != nil
}

func (r *run) runBundleStep(ctx context.Context, s *step) {
	// Asking whether the machine is shutting down takes time. Before the late stage, only
	// a command can have caused that, and only a command is lost if it is cut short.
	r.watchShutdown = r.watchShutdown || s.isScript() || s.report.Plugin != "" || s.needsNetwork()
	// The main transaction is quick and whole, so a shutdown need not hold it back.
	if !s.isMain() && (r.watchShutdown || ctx.Err() != nil) {
		if err := r.stopping(ctx); err != nil {
			r.halt(r.stepError(s, fmt.Errorf("not started, as %w", err)))
			return
		}
	}
	if err := r.runStep(ctx, s); err != nil {
		r.halt(r.stepError(s, err))
		r.halted = !r.survives(ctx, s, err)
	}
}

// survives reports whether the run goes on after a step has failed.
func (r *run) survives(ctx context.Context, s *step, err error) bool {
	_, unrecorded := errors.AsType[journalError](err)
	return (r.agent.Policy.Handlers.ContinueOnError || r.boot.Undo) && !s.isMain() && !unrecorded && ctx.Err() == nil && !errors.Is(err, ErrRebooting)
}

func (r *run) runStep(ctx context.Context, s *step) error {
	switch {
	case s.givenUp != nil:
		r.end(s, Failed, s.givenUp)
		return s.givenUp
	case s.isTransaction():
		return r.runTransaction(ctx, s)
	default:
		return r.runAction(ctx, s)
	}
}

// runAction runs a command or a function between two entries in the journal.
func (r *run) runAction(ctx context.Context, s *step) error {
	try := r.nextTry(s)
	r.begin(s)
	if err := r.recordAction(s, try, state.Running); err != nil {
		r.end(s, Failed, err)
		return err
	}
	if ctx.Err() != nil {
		return r.withdraw(ctx, s, try)
	}

	status, result, err := r.outcome(ctx, s, r.execute(ctx, s))
	try.RanToEnd = status == Failed

	// The action may have mounted something, even if it failed.
	followErr := r.followMounts(ctx)
	// The journal must not get ahead of what the action wrote.
	if s.Frequency != PerBoot && (result == state.Done || result == state.Interrupted) {
		if syncErr := r.target.root.Sync(); syncErr != nil {
			status, result, err = Failed, state.Failed, fmt.Errorf("flush what it wrote: %w", syncErr)
		}
	}
	r.end(s, status, err)
	if saveErr := errors.Join(followErr, r.recordAction(s, try, result)); saveErr != nil {
		return saveErr
	}
	return err
}

// runTransaction writes a step's files: all of them, or none.
func (r *run) runTransaction(ctx context.Context, s *step) error {
	r.begin(s)
	files, err := r.layOut(s)
	if err == nil {
		// The commit stages the files, flushes, renames them and flushes again.
		err = r.commit(ctx, s, files, r.agent.Progress)
	}
	if err != nil {
		r.end(s, Failed, err)
		return err
	}
	r.recordAppends(s)
	r.filesWritten = r.filesWritten || s.isMain()
	if r.agent.Boot != nil && s.job() == nil {
		r.journal.Add(state.Change{Committed: s.key})
	}
	r.end(s, Done, nil)
	return nil
}
