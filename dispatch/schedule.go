//go:build linux

package dispatch

import (
	"errors"
	"fmt"
	"slices"

	"github.com/textaragent/textar-agent/internal/state"
)

const (
	// maxTries is how many boots start one step.
	maxTries  = 3
	startOver = "; run 'textar-agent boot --force' to start over"
)

// A schedule decides from the state which of a bundle's steps are to run.
type schedule struct {
	agent *Agent
	state *state.State
	found *findings
	// superseded says that a newer bundle has been applied since a boot accepted this one.
	superseded bool
	// seen counts the steps that have had each key.
	seen map[string]int
}

func newSchedule(agent *Agent, bundle *admission, saved *state.State) *schedule {
	c := &schedule{agent: agent, state: saved, found: bundle.found, seen: map[string]int{}}
	if boot := agent.boot(); !boot.Accepted.IsZero() && bundle.archive != nil && !agent.Force && !boot.Afresh {
		c.superseded = bundle.checkAge(saved, true) != nil
	}
	return c
}

// committed reports whether an earlier boot wrote a transaction's files.
func (c *schedule) committed(key string) bool {
	return c.agent.Boot != nil && c.state.Progress.Has(key)
}

// writesFiles reports whether this run has the main transaction to do.
func (c *schedule) writesFiles() bool {
	return c.agent.boot().Undo || !c.committed(state.MainTransaction) && !c.superseded && !c.agent.boot().NoBundle
}

// decide gives a step its status.
func (c *schedule) decide(s *step) {
	// Two actions may be alike in every way, and each needs its own record.
	c.seen[s.key]++
	if n := c.seen[s.key]; n > 1 {
		s.key = state.Digest(fmt.Appendf(nil, "%s\x00%d", s.key, n))
	}
	// The state is saved before any file is written. So if the run crashes
	// after the files, the next one still knows that this action is due.
	if s.Drifted && c.writesFiles() && c.state.Steps[s.key].Result == state.Done {
		delete(c.state.Steps, s.key)
	}
	record := c.state.Steps[s.key]
	if record.Input != s.input || c.agent.Force || c.agent.boot().Undo {
		record = state.Record{}
	}
	s.report.Status = c.statusOf(s, record)
	switch s.report.Status {
	case AlreadyDone:
		s.report.Started, s.report.Seconds = record.Started, record.Seconds
	case Pending:
		s.givenUp = c.giveUp(s, record)
	}
	if s.givenUp != nil {
		s.report.Status, s.report.Error = Failed, s.givenUp.Error()
		c.found.warnOf(s.origin, s.Summary+": "+s.givenUp.Error())
	}
}

func (c *schedule) statusOf(s *step, record state.Record) Status {
	boot, atBoot := c.agent.boot(), c.agent.Boot != nil
	perBoot := s.Frequency == PerBoot && !s.isTransaction()
	switch {
	case boot.Undo:
		return Pending
	case boot.NoBundle, s.isTransaction() && c.committed(s.key), perBoot && s.Phase.order() < boot.first().order():
		return AlreadyDone
	case perBoot, s.isTransaction():
	case record.Result == state.Interrupted && atBoot:
		return Interrupted
	case record.Result == state.Done, atBoot && c.state.Progress.Complete && !c.isSetRight(s):
		return AlreadyDone
	}
	// The per-boot actions of a superseded bundle go on, unless it never got as far as its files.
	if c.superseded && (!perBoot || !c.committed(state.MainTransaction)) {
		s.report.Error = errSuperseded.Error()
		return Skipped
	}
	if s.isScript() && c.agent.Scripts == ScriptsSkip {
		return Skipped
	}
	return Pending
}

// isSetRight reports whether a finished bundle's step is judged anew after a rollback. That
// goes for one which puts something in a state, such as an account or a unit, and for one
// which follows a file. Nothing is installed again, and the machine is not powered off.
func (c *schedule) isSetRight(s *step) bool {
	return c.state.Progress.Returning && (s.WhenChanged != "" || s.Run != nil && s.Input != nil && !s.Installs && s.Phase != Final)
}

var errSuperseded = errors.New("a newer bundle has been applied since")

// explainSkipped warns once if steps are left out for a newer bundle's sake.
func (c *schedule) explainSkipped(steps []*step) {
	if slices.ContainsFunc(steps, func(s *step) bool { return s.report.Status == Skipped && s.report.Error != "" }) {
		message := "what is left of the stored bundle is skipped, as " + errSuperseded.Error() + startOver
		c.found.addWarning(Note{Entry: "boot", Message: message, Job: true})
	}
}

// giveUp says why a boot does not start a once-only action again, or returns nil.
func (c *schedule) giveUp(s *step, record state.Record) error {
	switch {
	case c.agent.Boot == nil || s.Frequency == PerBoot:
		return nil
	case record.Tries >= maxTries:
		return fmt.Errorf("given up after %d tries"+startOver, maxTries)
	case record.RanToEnd && s.isScript() && c.agent.Policy.Boot.NoRetry:
		return errors.New("it has failed before, and the policy has boot.retry_failed: false" + startOver)
	}
	return nil
}

// judgeLaterErrors decides on the errors that handlers report at a later boot. The
// root has changed since the bundle was accepted, and finished work is not judged
// against that. The errors count only if an action that is still due is missing.
func (c *schedule) judgeLaterErrors(problems Problems, steps []*step) {
	if len(problems) == 0 {
		return
	}
	planned := map[string]bool{}
	for _, s := range steps {
		if !s.isMain() {
			planned[s.dueName()] = true
		}
	}
	progress := c.state.Progress
	missing := slices.ContainsFunc(progress.Due, func(name string) bool { return !planned[name] })
	// An older agent's record may not tell whether a per-boot action is lost.
	unsure := progress.Due == nil || missing && !progress.DueIsExact
	for _, problem := range problems {
		switch {
		case c.superseded || unsure && progress.Complete:
			c.found.warn(problem.Line, problem.Entry, "passed over, since an earlier boot finished with the bundle: "+problem.Message)
		case unsure || missing:
			c.found.add(problem)
		}
	}
}
