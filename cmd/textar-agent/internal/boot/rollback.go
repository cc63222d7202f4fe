//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// A rollback has three parts. Each is on record before the next begins, so that the next
// boot or update goes on with one that is cut short.
//
//	put the files back -> store the earlier bundle again -> run that

// Rollback takes the last update back. With dryRun it only plans the first part.
func (b *Boot) Rollback(ctx context.Context, dryRun bool) (out Outcome, err error) {
	s, err := b.startUp(ctx, dryRun)
	if err != nil {
		return out, err
	}
	defer s.close()
	if err := s.awaitTurn(ctx); err != nil {
		return out, err
	}
	if stored := s.store.stored; stored == nil || stored.Updated.IsZero() {
		return out, errors.New("there is no update to take back; only the last one can be, and only once")
	}
	if dryRun {
		agent := s.undoAgent()
		out.Undo, err = agent.Plan(ctx, "rollback", nil)
		return out, err
	}
	out.Undo, out.Earlier, err = s.takeBack(ctx, nil)
	return out, err
}

// mustRevert reports whether an update has failed, and the policy wants it taken back. One that
// is only cut short gets another chance at the next boot or update.
func (s *session) mustRevert(ctx context.Context, err error) bool {
	if err == nil || ctx.Err() != nil || errors.Is(err, dispatch.ErrRebooting) || !s.Agent.Policy.Updates.Revert {
		return false
	}
	s.store.read()
	return s.store.isReadable() && s.store.hasOpenUpdate()
}

// concludeUpdate takes a failed update back if the policy says so.
func (s *session) concludeUpdate(ctx context.Context, failure error) (undo, earlier *dispatch.Plan, _ error) {
	if !s.mustRevert(ctx, failure) {
		return nil, nil, failure
	}
	undo, earlier, err := s.takeBack(ctx, failure)
	if s.store.hasOpenUpdate() || s.store.isBeingUndone() {
		return undo, earlier, errors.Join(failure, fmt.Errorf("the update could not be taken back: %w", err))
	}
	return undo, earlier, errors.Join(failure, err, errors.New("the update was taken back"))
}

// takeBack undoes the stored bundle's update. The failure is why, unless an administrator has asked for it.
func (s *session) takeBack(ctx context.Context, failure error) (undo, earlier *dispatch.Plan, err error) {
	undo, undone, err := s.undo(ctx, failure, nil)
	if !undone {
		return undo, nil, err
	}
	earlier, runErr := s.runEarlier(ctx, runOptions{})
	return undo, earlier, errors.Join(err, runErr)
}

// undo carries out the first two parts of a rollback. They are done even if one of the actions fails.
func (s *session) undo(ctx context.Context, failure error, ready func()) (plan *dispatch.Plan, done bool, err error) {
	if update := s.store.update(); update != nil && update.Stage != state.Undone {
		agent := s.undoAgent()
		agent.Force = agent.Force || failure != nil // the update's own scripts may have changed its files
		agent.Boot.Ready = ready
		plan, err = agent.Apply(ctx, "rollback", nil)
		s.store.read()
		if update := s.store.update(); update == nil || update.Stage != state.Undone {
			return plan, false, cmp.Or(err, s.store.err)
		}
	}
	s.store.restorePrevious(context.WithoutCancel(ctx), failure)
	return plan, s.store.err == nil, errors.Join(err, s.store.err)
}

// runEarlier runs the bundle that a rollback has stored again, if the machine had one.
func (s *session) runEarlier(ctx context.Context, o runOptions) (*dispatch.Plan, error) {
	if s.store.stored == nil {
		return nil, nil
	}
	s.Agent.Force = false
	plan, err := s.runStored(ctx, s.keepStored(), o)
	if isRefusal(err) { // that would promise that nothing has changed
		err = errors.New("the files are put back, but the earlier bundle is refused now: " + err.Error())
	}
	return plan, err
}

func (s *session) undoAgent() dispatch.Agent {
	agent := s.Agent
	agent.Boot = &dispatch.Boot{
		Source: "rollback", NoBundle: true, Undo: true, Up: s.up, Warnings: s.warnings.all, ShuttingDown: s.Hooks.ShuttingDown,
	}
	return agent
}

// revertAtBoot is concludeUpdate for a boot. It returns what stands in for the boot's plans and error.
// If the machine has started with the update's files, only another start is sure to undo what they did.
func (s *session) revertAtBoot(ctx context.Context, failure error, o runOptions, startedWithUpdate bool) (plans Plans, err error) {
	if err := s.awaitTurn(ctx); err != nil {
		return plans, errors.Join(failure, err)
	}
	if !s.store.hasOpenUpdate() && !s.store.isBeingUndone() {
		return plans, failure // another process has dealt with it
	}
	if failure != nil {
		s.Announce("the update has failed, and is taken back: " + failure.Error())
	}
	// A unit that the rollback restarts may be waiting for this very boot to be ready.
	_, undone, err := s.undo(ctx, failure, s.Hooks.Ready)
	if undone && startedWithUpdate && s.Reboot != nil {
		s.Announce("rebooting with the files that were put back")
		if err = s.Reboot(ctx); err == nil {
			return plans, dispatch.ErrRebooting
		}
	}
	o.failure, err, s.accepted = err, nil, false
	if undone {
		plans.Stored, err = s.runEarlier(ctx, o)
	}
	if !s.accepted { // the machine still needs the policy's jobs
		o.failure = errors.Join(o.failure, err)
		plans.NoBundle, err = s.runJobs(ctx, s.keepStored(), o)
	}
	return plans, err
}
