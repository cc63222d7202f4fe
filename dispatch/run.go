//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// A run carries out an accepted plan, and keeps the record of it.
type run struct {
	agenda
	agent   *Agent
	boot    *Boot
	target  *target
	dir     *state.Dir // nil under Boot.NoState
	journal *state.Journal

	scratch *scratch
	once    map[string]error
	// failures are those of the bundle's steps, and halted says that no more of them start.
	failures error
	halted   bool
	// filesWritten says that no main transaction is left to do.
	filesWritten bool
	// waited says that the run has waited for the network, and watchShutdown that
	// it asks before each step whether the machine is shutting down.
	waited, watchShutdown bool
	// reboots says that an action has called [Runner.WillReboot].
	reboots bool
}

func newRun(t *target, work agenda, dir *state.Dir) *run {
	r := &run{
		agenda: work, agent: t.agent, boot: t.agent.boot(), target: t,
		dir: dir, journal: dir.Journal(work.state), once: map[string]error{},
		filesWritten: !slices.ContainsFunc(work.steps, func(s *step) bool { return s.isMain() && s.pending() }),
	}
	source := r.plan.Bundle
	if r.agent.Boot != nil {
		source = r.boot.Source
	}
	r.state.BeginRun(r.agent.Boot != nil && !r.boot.Up, source)
	r.beginEvent(source)
	r.state.Last.Signers = r.plan.Signers
	for _, s := range r.steps {
		r.state.Last.Steps = append(r.state.Last.Steps, s.forStatus())
	}
	r.recordDue()
	r.recordWarnings()
	return r
}

// recordDue notes which of the bundle's actions a later boot will have to plan again.
func (r *run) recordDue() {
	if r.agent.Boot != nil && !r.boot.NoBundle {
		r.state.Progress.Due, r.state.Progress.DueIsExact = dueNames(r.steps), true
	}
}

// finish records how the run ended, and returns its error.
func (r *run) finish(ctx context.Context, err error) error {
	if main := slices.IndexFunc(r.steps, (*step).isMain); main >= 0 && r.steps[main].report.Status == Failed {
		err = errors.Join(err, r.whatRan(r.steps[:main]))
	}
	whole := r.boot.last() == Final
	if whole && err == nil && r.agent.Boot != nil && !r.boot.NoBundle && !slices.ContainsFunc(r.steps, func(s *step) bool { return s.report.Status == Skipped }) {
		r.state.Progress.Complete, r.state.Progress.Remembered, r.state.Progress.Returning = true, true, false
		r.closeUpdate(ctx)
	}
	if r.boot.Undo && r.filesWritten {
		r.state.Update.Stage = state.Undone
	}
	if !r.boot.NoBundle && (whole || err != nil) {
		r.endEvent(ctx, err)
	}
	err = errors.Join(r.boot.Failure, err)
	// After its first part the boot is still running, and its next run finishes it.
	// With jobs that holds after a failure too, since some of them are left.
	if whole || err != nil && r.agent.Jobs == nil {
		r.state.FinishRun(r.result(ctx, err), err)
	} else {
		r.state.Last.PID = state.HandedOver
	}
	r.recordDue()
	r.recordWarnings()
	r.plan.Steps = reports(r.steps)
	// A state that cannot be saved now may be the very reason that the run failed.
	if saveErr := r.asJournalError(r.journal.End()); saveErr != nil {
		if _, known := errors.AsType[journalError](err); !known {
			err = errors.Join(err, saveErr)
		}
	}
	return err
}

func (r *run) result(ctx context.Context, err error) state.Result {
	_, refused := errors.AsType[Problems](r.boot.Failure)
	switch {
	case refused && !errors.Is(r.boot.Failure, envelope.ErrKeyUnavailable):
		return state.Refused
	case err == nil && r.boot.NoBundle && !r.boot.Undo:
		return state.NothingToDo
	}
	return resultOf(ctx, err)
}

func resultOf(ctx context.Context, err error) state.Result {
	switch {
	case err == nil:
		return state.Done
	case errors.Is(err, ErrRebooting) || ctx.Err() != nil:
		return state.Interrupted
	}
	return state.Failed
}

// waitForNetwork lets a boot come online. Only the first call waits.
func (r *run) waitForNetwork(ctx context.Context) error {
	if r.boot.Online == nil || r.waited {
		return nil
	}
	if err := r.asJournalError(r.journal.Flush()); err != nil { // the wait may be long
		return err
	}
	r.waited = true
	r.boot.Online(ctx)
	return nil
}

// stopping returns why no more should be started, or nil.
func (r *run) stopping(ctx context.Context) error {
	if r.boot.ShuttingDown != nil && r.boot.ShuttingDown(context.WithoutCancel(ctx)) {
		return ErrRebooting
	}
	return context.Cause(ctx)
}

// followMounts opens the root again, and moves the state onto whatever has been
// mounted over its directory.
func (r *run) followMounts(ctx context.Context) error {
	err := r.target.reopen()
	if err == nil {
		err = r.journal.Follow(ctx, r.target.stateDir, r.agent.Waiting)
	}
	return r.asJournalError(err)
}

// begin and end report a step's progress to the caller and to the journal.
func (r *run) begin(s *step) {
	s.report.Status, s.report.Started = Running, time.Now()
	r.notify(s)
}

func (r *run) end(s *step, status Status, err error) {
	s.report.Status = status
	if !s.report.Started.IsZero() {
		s.report.Seconds = time.Since(s.report.Started).Seconds()
	}
	if err != nil && status != Done { // a step that asks for a reboot is done
		s.report.Error = err.Error()
	}
	r.notify(s)
}

func (r *run) notify(s *step) {
	r.journal.Add(state.Change{Index: s.index, Report: new(s.forStatus())})
	if r.agent.Notify != nil {
		r.agent.Notify(s.report)
	}
}

// A journalError is a failure to write the state, after which nothing may run.
type journalError struct{ error }

func (e journalError) Unwrap() error { return e.error }

// asJournalError wraps the error, if any, from writing the state.
func (r *run) asJournalError(err error) error {
	if err == nil {
		return nil
	}
	if slices.ContainsFunc(r.steps, func(s *step) bool { return s.isMain() && s.report.Status == Done }) {
		err = fmt.Errorf("%w; the files are written, so run again to finish", err)
	}
	return journalError{err}
}

// A placedError is an error whose text says where in the bundle it arose.
type placedError struct {
	text  string
	cause error
}

func (e *placedError) Error() string { return e.text }
func (e *placedError) Unwrap() error { return e.cause }

func (r *run) errorAt(line int, entry string, err error) error {
	return &placedError{Note{Bundle: r.plan.Bundle, Line: line, Entry: entry, Message: err.Error()}.String(), err}
}

func (r *run) stepError(s *step, err error) error {
	if _, placed := errors.AsType[*placedError](err); placed {
		return err
	}
	return r.errorAt(s.report.Line, s.report.Entry, fmt.Errorf("%s: %w", s.Summary, err))
}

// whatRan returns an error that names the bundle's steps which have run, or nil if none has.
func (r *run) whatRan(steps []*step) error {
	var ran []string
	for _, s := range steps {
		if s.job() == nil && (s.report.Status == Done || s.report.Status == Failed) {
			ran = append(ran, fmt.Sprintf("%s (%s)", s.report.Entry, s.Summary))
		}
	}
	if ran == nil {
		return nil
	}
	return errors.New(safetext.Escape(r.plan.Bundle + ": these early actions had already run: " + strings.Join(ran, ", ")))
}
