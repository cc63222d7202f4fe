//go:build linux

// Package state keeps what the agent remembers between runs, in a directory that
// is private to its owner.
//
// Between runs the [State] is one JSON file, which is replaced atomically.
// During a run, a [Journal] appends each change to a second file, so that a step
// costs the same however many came before it. [Read] puts the two together.
package state

import (
	"crypto/rand"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

// The formats of the state. An agent that knows no journal must not take a
// state that has one for the whole story, so that state has a version of its own.
const (
	versionAtRest      = 1
	versionWithJournal = 2
)

// State is what has been done, and what a crash may have left.
type State struct {
	Version int `json:"version"`
	// Journal names the file that holds the changes since this was written.
	Journal  string `json:"journal,omitempty"`
	Instance string `json:"instance,omitempty"`
	// InstanceSource is how to find the source that last told a boot of a new instance.
	InstanceSource string `json:"instance_source,omitempty"`
	// Machine is the DMI UUID of the machine that Dates, Unlimited, Superseded and ClaimedByHand belong to.
	Machine string `json:"dmi_uuid,omitempty"`
	// Unlimited says that the machine has dropped a stored bundle of unlimited keys.
	// Limited keys may no more take its place than if it were still there.
	Unlimited bool `json:"unlimited,omitempty"`
	// Superseded is the digest of a boot's bundle, as in [Progress], after which another
	// was applied by hand. It tells the older of two bundles that have no dates.
	Superseded string `json:"superseded,omitempty"`
	// ClaimedByHand holds the claims of the bundles that were applied by hand.
	ClaimedByHand Claims `json:"claimed_by_hand,omitzero"`
	// Salt goes into the digests of actions, whose inputs may hold passwords.
	Salt string `json:"salt"`
	// Dates holds the creation date of the last bundle applied, by who signed it.
	Dates map[string]time.Time `json:"dates,omitempty"`
	// Steps holds the once-only actions that were started, by their digests.
	Steps map[string]Record `json:"steps,omitempty"`
	// Memory holds what actions have asked to be remembered of this machine, under names of their choosing.
	Memory map[string]string `json:"memory,omitempty"`
	// Progress is how far the boots have come with the stored bundle.
	Progress Progress `json:"progress,omitzero"`
	// Made is what bundles have made, and Update is the last update, if it can be taken back.
	Made   Made    `json:"made,omitzero"`
	Update *Update `json:"update,omitempty"`
	// History is what became of each bundle. Attempt is the last try at an update, if that came to nothing.
	History History `json:"history,omitempty"`
	Attempt *Event  `json:"attempt,omitempty"`
	// Seen is the last answer of the sources of updates that needs no second look.
	Seen Offer `json:"seen,omitzero"`
	// Staging and Scratch are the last run's temporary directories.
	Staging []Staging `json:"staging,omitempty"`
	Scratch []string  `json:"scratch,omitempty"`
	// Setup is kept by the boot, which also decides when it starts afresh.
	Setup Setup `json:"setup,omitzero"`
	// Last is the latest run, or nil before the first.
	Last *Run `json:"last,omitempty"`
}

// New returns the state before the first run.
func New() *State {
	return &State{Version: versionAtRest, Salt: rand.Text(), Dates: map[string]time.Time{}, Steps: map[string]Record{}}
}

// Result is how a step or a run stands.
type Result string

// The results.
const (
	Running     Result = "running"
	Done        Result = "done"
	Failed      Result = "failed"
	Interrupted Result = "interrupted"
	Refused     Result = "refused"
	NothingToDo Result = "nothing to do"
)

// Record is the journal's entry for one once-only action.
type Record struct {
	Result Result `json:"result"`
	// Input is a digest of what the action was given.
	Input string `json:"input"`
	Tries int    `json:"tries"`
	// RanToEnd tells an action that failed by itself from one that was cut short.
	RanToEnd bool `json:"ran_to_end,omitempty"`
	// Instance is the id that the machine had. It is ahead of [State.Instance] while an earlier id's bundle is kept.
	Instance string `json:"instance,omitempty"`
	// Lasting records outlive the instance.
	Lasting bool      `json:"lasting,omitempty"`
	Started time.Time `json:"started"`
	Seconds float64   `json:"seconds,omitempty"`
}

// Progress tells a later boot what is left to do.
type Progress struct {
	Bundle    string   `json:"bundle"`              // the SHA-256 of what its signatures cover
	Committed []string `json:"committed,omitempty"` // the transactions that are done
	Complete  bool     `json:"complete,omitempty"`  // only per-boot actions are left
	// Facts are those that the bundle was accepted with.
	Facts map[string]string `json:"facts,omitzero"`
	// Values holds each value that the bundle declares or uses, as it was accepted.
	// ValuesPart is a digest of the MIME part with values that it came with.
	Values     map[string]vars.Given `json:"values,omitempty"`
	ValuesPart string                `json:"values_part,omitempty"`
	// Given holds the values that have come by --var or in a MIME part. They carry over to the next bundle.
	Given map[string]vars.Given `json:"given,omitempty"`
	// Due names the actions that a later boot still has to run. It is nil if
	// the agent that wrote the state kept no such list.
	Due []string `json:"due,omitzero"`
	// DueIsExact is not set by the older agents whose list has actions that are claims now.
	DueIsExact bool `json:"due_is_exact,omitempty"`
	// Remembered is not set while [State.Memory] may lack what the boots of an older agent have done.
	Remembered bool `json:"remembered,omitempty"`
	// Recorded is not set if an older agent began the bundle, and so [State.Made] lacks what it made.
	Recorded bool `json:"recorded,omitempty"`
	// Restored says that a rollback has brought the bundle back, so that later dates do not count
	// against it. Returning is set until it has set right what the update's actions changed.
	Restored  bool `json:"restored,omitempty"`
	Returning bool `json:"returning,omitempty"`
}

// MainTransaction is the name of a bundle's main transaction in [Progress.Committed].
const MainTransaction = "files"

// Has reports whether a boot has written the files of a transaction.
func (p *Progress) Has(transaction string) bool {
	return p.Complete || slices.Contains(p.Committed, transaction)
}

// Staging is where one transaction kept its temporary directories.
type Staging struct {
	Name string   `json:"name"`
	Dirs []string `json:"dirs"`
}

// Run is the report of one run.
type Run struct {
	Result   Result    `json:"result"`
	Boot     bool      `json:"boot"` // false for an explicit run
	BootID   string    `json:"boot_id,omitempty"`
	PID      int       `json:"pid"`
	Source   string    `json:"source,omitempty"`
	Signers  []string  `json:"signers,omitempty"`
	Started  time.Time `json:"started"`
	Finished time.Time `json:"finished,omitzero"`
	Error    string    `json:"error,omitempty"`
	Steps    []Step    `json:"steps,omitempty"`
	// Earlier holds the steps of the policy's jobs that an earlier run of the same boot has done.
	Earlier []Step `json:"earlier,omitempty"`
}

// Step is the report of one action or transaction.
type Step struct {
	Entry   string    `json:"entry,omitempty"`
	Summary string    `json:"summary"`
	Result  string    `json:"result"`
	Started time.Time `json:"started,omitzero"`
	Seconds float64   `json:"seconds"`
	Error   string    `json:"error,omitempty"`
	Job     bool      `json:"job,omitempty"` // it is the policy's, and not the bundle's
}

// BeginRun starts the report of a run that this process begins now. If it goes on
// with a boot that another run has begun, that one's jobs and warnings stay on record.
func (s *State) BeginRun(boot bool, source string) {
	last := s.Last
	s.Last = &Run{Result: Running, Boot: boot, BootID: BootID(), PID: os.Getpid(), Source: source, Started: time.Now().UTC()}
	switch {
	case !boot:
	case last != nil && last.Boot && last.Result == Running && last.BootID == s.Last.BootID:
		s.Last.Earlier = slices.DeleteFunc(slices.Concat(last.Earlier, last.Steps), func(s Step) bool { return !s.Job || s.Result != string(Done) })
	default:
		s.Setup.Warnings = nil
	}
}

// FinishRun ends the report of the run that [State.BeginRun] began.
func (s *State) FinishRun(result Result, err error) {
	s.Last.Result, s.Last.Finished = result, time.Now().UTC()
	if err != nil {
		s.Last.Error = err.Error()
	}
	// A boot that the machine's shutdown cut short goes on at the next start.
	s.Setup.First = s.Setup.First && (!s.Last.Boot || result == Interrupted)
}

// Warn adds to the warnings of this boot.
func (s *State) Warn(warnings ...string) {
	for _, warning := range warnings {
		if !slices.Contains(s.Setup.Warnings, warning) {
			s.Setup.Warnings = append(s.Setup.Warnings, warning)
		}
	}
}

// HandedOver is the PID of a boot between its two processes.
const HandedOver = 0

// Abandoned reports whether the run's process ended without finishing it.
func (r *Run) Abandoned() bool {
	return r.Result == Running && (r.BootID != BootID() || r.PID != HandedOver && unix.Kill(r.PID, 0) == unix.ESRCH) //nolint:errorlint // a bare errno
}

// BootID returns the kernel's name for this boot, or "" without /proc.
func BootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}

// BecomeInstance forgets what belonged to an earlier instance. On the same
// machine the dates and the rank stay, since a new id is then no reason to take an
// older bundle, or a limited key's.
func (s *State) BecomeInstance(id string, sameMachine bool) {
	if id == "" || id == s.Instance {
		return
	}
	if !sameMachine {
		s.Dates, s.Unlimited, s.Superseded, s.ClaimedByHand = map[string]time.Time{}, false, "", Claims{}
		s.Memory, s.Made, s.History = nil, Made{}, nil
	}
	s.ForgetUpdate()
	s.Attempt, s.Seen = nil, Offer{}
	s.Instance, s.Progress = id, Progress{}
	maps.DeleteFunc(s.Steps, func(_ string, r Record) bool { return !r.Lasting && r.Instance != id })
}

// StartBundle begins the boots of another bundle, or starts the same one over. Each action gets its tries
// afresh, since the new bundle may bring what it lacked.
func (s *State) StartBundle(digest string) {
	old := s.Progress
	s.Progress = Progress{Bundle: digest, Given: old.Given, Recorded: true, Remembered: old.Remembered || old.Bundle == ""}
	if digest == old.Bundle {
		s.Progress.Facts, s.Progress.Values, s.Progress.ValuesPart = old.Facts, old.Values, old.ValuesPart
		s.Progress.Restored = old.Restored
	}
	for key, record := range s.Steps {
		if record.Result != Done {
			record.Tries, record.RanToEnd = 0, false
			s.Steps[key] = record
		}
	}
}

// Sweep removes the temporary directories that the last run may have left, and
// forgets them.
func (s *State) Sweep(root *rootfs.Root) error {
	for _, staging := range s.Staging {
		if !rootfs.IsTempName(staging.Name) {
			continue // a damaged record must not stop every run, and clean too
		}
		if err := root.Sweep(staging.Name, staging.Dirs); err != nil {
			return err
		}
	}
	for _, dir := range s.Scratch {
		if rootfs.IsTempName(filepath.Base(dir)) {
			_ = os.RemoveAll(dir) // it may be another user's, or on another machine
		}
	}
	s.Staging, s.Scratch = nil, nil
	return nil
}
