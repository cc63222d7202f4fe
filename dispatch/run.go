//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// A run carries out an accepted plan, and keeps the record of it.
type run struct {
	agent   *Agent
	target  *target
	plan    *Plan
	steps   []*step
	state   *state.State
	dir     *state.Dir
	journal *state.Journal

	scratch *scratch
	once    map[string]error
}

func newRun(t *target, work agenda, dir *state.Dir) *run {
	r := &run{
		agent: t.agent, target: t, plan: work.plan, steps: work.steps, state: work.state,
		dir: dir, journal: dir.Journal(work.state), once: map[string]error{},
	}
	source := r.plan.Bundle
	if boot := r.agent.Boot; boot != nil {
		source, r.state.Progress.Due = boot.Source, dueNames(r.steps)
	}
	r.state.Last = state.NewRun(r.agent.Boot != nil, source)
	r.state.Last.Signers = r.plan.Signers
	for _, s := range r.steps {
		r.state.Last.Steps = append(r.state.Last.Steps, s.forStatus())
	}
	return r
}

// finish records how the run ended, and returns its error.
func (r *run) finish(ctx context.Context, err error) error {
	if main := r.main(); main.report.Status == Failed {
		err = errors.Join(err, r.whatRan(r.steps[:main.index]))
	}
	switch boot := r.agent.Boot; {
	case errors.Is(err, ErrRebooting) || err != nil && ctx.Err() != nil:
		r.state.Last.Finish(state.Interrupted, err)
	case err != nil:
		r.state.Last.Finish(state.Failed, err)
	case boot.last() != Final: // the boot is still running, and its next run finishes it
	default:
		r.state.Last.Finish(state.Done, nil)
		if boot != nil && !slices.ContainsFunc(r.steps, func(s *step) bool { return s.report.Status == Skipped }) {
			r.state.Progress.Complete = true
		}
	}
	if r.agent.Boot != nil {
		r.state.Progress.Due = dueNames(r.steps)
	}
	r.plan.Steps = reports(r.steps)
	// A state that cannot be saved now may be the very reason that the run failed.
	if saveErr := r.saved(r.journal.End()); saveErr != nil {
		if _, known := errors.AsType[journalError](err); !known {
			err = errors.Join(err, saveErr)
		}
	}
	return err
}

func (r *run) main() *step { return r.steps[slices.IndexFunc(r.steps, (*step).isMain)] }

func (r *run) reportReady(context.Context) error {
	if boot := r.agent.Boot; boot != nil && boot.Ready != nil {
		boot.Ready()
	}
	return nil
}

func (r *run) waitForNetwork(ctx context.Context) error {
	needed := slices.ContainsFunc(r.steps, func(s *step) bool { return s.pending() && s.Phase.order() >= Late.order() })
	if boot := r.agent.Boot; boot != nil && boot.Online != nil && needed {
		if err := r.saved(r.journal.Flush()); err != nil { // the wait may be long
			return err
		}
		boot.Online(ctx)
	}
	return nil
}

// stopping returns why no more should be started, or nil.
func (r *run) stopping(ctx context.Context) error {
	if boot := r.agent.Boot; boot != nil && boot.ShuttingDown != nil && boot.ShuttingDown(context.WithoutCancel(ctx)) {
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
	return r.saved(err)
}

// begin and end report a step's progress to the caller and to the journal.
func (r *run) begin(s *step) {
	s.report.Status, s.report.Started = Running, time.Now()
	r.notify(s)
}

func (r *run) end(s *step, status Status, err error) {
	if s.report.Status = status; !s.report.Started.IsZero() {
		s.report.Seconds = time.Since(s.report.Started).Seconds()
	}
	if err != nil {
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

// saved makes a journalError of the result of writing the state.
func (r *run) saved(err error) error {
	if err == nil {
		return nil
	}
	if r.main().report.Status == Done {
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

// whatRan says which of some steps have left their mark, if any have.
func (r *run) whatRan(steps []*step) error {
	var ran []string
	for _, s := range steps {
		if s.report.Status == Done || s.report.Status == Failed {
			ran = append(ran, fmt.Sprintf("%s (%s)", s.report.Entry, s.Summary))
		}
	}
	if ran == nil {
		return nil
	}
	return errors.New(safetext.Escape(r.plan.Bundle + ": these early actions had already run: " + strings.Join(ran, ", ")))
}
