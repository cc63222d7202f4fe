//go:build linux

package dispatch

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/state"
)

// A step is an action or a transaction, and its place in the journal.
type step struct {
	entryAction
	index  int // in the run
	report Step
	// key and input are stored, so their derivation must never change.
	key, input string
	// givenUp is why a boot fails here without starting the step, if it does.
	givenUp error

	// appendKeys name the records of the texts that its files append.
	appendKeys []string
	// layout is where planning put the step's files. It is kept only if nothing can change
	// the root before the step.
	layout *layout.Layout
}

// mainStep returns the main transaction. It has no entry of its own.
func mainStep() *step {
	s := &step{key: state.MainTransaction}
	s.Action = Action{Summary: "write the files", Phase: Files, Files: []File{}}
	s.report = Step{Summary: s.Summary, Phase: s.Phase}
	return s
}

func newStep(a entryAction, salt string) *step {
	s, o := &step{entryAction: a, report: a.describe()}, a.origin
	h := sha256.New()
	fmt.Fprintf(h, "%s\x00", salt)
	if a.Input != nil {
		h.Write(a.Input)
	} else {
		fmt.Fprintf(h, "%s\x00", o.entry.Type)
		_, _ = io.Copy(h, o.entry.Open()) // neither side can fail
	}
	s.input = hex.EncodeToString(h.Sum(nil))
	identity := s.name()
	if a.Run == nil || a.Input == nil {
		identity += "\x00" + s.input
	}
	s.key = state.Digest([]byte(identity))
	return s
}

// name tells the step from the others of its bundle, whatever its input.
func (s *step) name() string { return s.origin.Label() + "\x00" + s.ID }

func (s *step) isMain() bool        { return s.key == state.MainTransaction }
func (s *step) isTransaction() bool { return s.Files != nil }

// isScript reports whether the step is one of the bundle's own commands.
func (s *step) isScript() bool { return s.Command != nil && s.Command.Place == AsScript }

// pending reports whether the step is to be started, and has not been yet.
func (s *step) pending() bool { return s.report.Status == Pending }

// due reports whether a run has to deal with the step, if only by failing at it.
func (s *step) due() bool { return s.pending() || s.givenUp != nil }

// runsSomething reports whether the step is an action of the bundle's that is to be started.
func (s *step) runsSomething() bool { return s.pending() && !s.isTransaction() && s.job() == nil }

// needsNetwork reports whether the step is one of the bundle's that a boot starts only once it is online.
func (s *step) needsNetwork() bool {
	return s.pending() && s.job() == nil && s.Phase.order() >= Late.order()
}

// job returns the job that the step belongs to, or nil if it is the bundle's.
func (s *step) job() *plannedJob {
	if s.isMain() {
		return nil
	}
	return s.origin.job
}

// pendingSteps returns those among some steps that are pending.
func pendingSteps(steps []*step) []*step {
	return slices.DeleteFunc(slices.Clone(steps), func(s *step) bool { return !s.pending() })
}

// forStatus returns the step's report as the state holds it.
func (s *step) forStatus() state.Step {
	r := &s.report
	return state.Step{Entry: r.Entry, Summary: r.Summary, Result: string(r.Status), Started: r.Started.UTC(), Seconds: r.Seconds, Error: r.Error, Job: r.Job}
}

// reports returns the steps as a plan lists them, without the main transaction.
func reports(steps []*step) []Step {
	list := make([]Step, 0, len(steps))
	for _, s := range steps {
		if !s.isMain() {
			list = append(list, s.report)
		}
	}
	return list
}

// dueNames lists the actions that a later boot will have to plan again.
func dueNames(steps []*step) []string {
	names := []string{}
	for _, s := range steps {
		finished := s.report.Status == Done || s.report.Status == AlreadyDone
		if !s.isMain() && s.job() == nil && (!finished || s.Frequency == PerBoot && !s.isTransaction()) {
			names = append(names, s.dueName())
		}
	}
	return names
}

func (s *step) dueName() string { return state.Digest([]byte(s.name()))[:16] }
