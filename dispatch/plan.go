package dispatch

import (
	"fmt"
	"io/fs"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// A Plan says what a bundle comes to in a root and, after [Agent.Apply], how
// each step went. Its strings may hold any character, so escape them for a
// terminal. It holds nothing of the entries' content, apart from what
// [Agent.Diff] asks for.
type Plan struct {
	Verdict
	Root  string        `json:"root"`
	Files []PlannedFile `json:"files"`
	// Steps holds the actions, in the order in which they run.
	Steps []Step `json:"steps"`
	// Skipped holds the entries that have no effect, and says why.
	Skipped []Note `json:"skipped"`
	// Values holds the machine's values that the bundle takes, by name.
	Values map[string]Value `json:"values,omitempty"`
	// Leftovers is set for an update.
	Leftovers []Leftover `json:"leftovers,omitempty"`
	// Claims name the policy's jobs that the bundle takes over.
	Claims Claims `json:"claims,omitzero"`
	// Logins is nil unless the bundle touches accounts or sshd.
	Logins *Logins `json:"logins,omitempty"`
}

// Op says what it takes to bring a path into line.
type Op string

// The operations.
const (
	Unchanged Op = "unchanged"
	Create    Op = "create"
	Replace   Op = "replace"
	Update    Op = "update" // only attributes change, in place
	Remove    Op = "remove"
	// A [Checker] has no root to compare with, and gives these in place of the first three.
	Write Op = "write"
	Edit  Op = "edit" // part of a file changes
)

// A PlannedFile is a path as it will be.
type PlannedFile struct {
	Path string `json:"path"`
	// RealPath is where it lands, if links in the root lead elsewhere.
	RealPath string `json:"real_path,omitempty"`
	Op       Op     `json:"op"`
	Type     string `json:"type"` // "file", "directory", "symlink" or "hardlink"
	Mode     string `json:"mode"` // four octal digits
	Owner    string `json:"owner"`
	Group    string `json:"group"`
	Size     int64  `json:"size"`
	Target   string `json:"target,omitempty"` // of a link
	// Attributes names the ACLs and extended attributes that it is given.
	Attributes []string `json:"attributes,omitempty"`
	// Entry and Line say which entry asked for it, or for something beneath it.
	Entry string `json:"entry"`
	Line  int    `json:"line"`
	// Was is what stands at the path now, if its type, mode or owner changes.
	Was *PathState `json:"was,omitempty"`
	// Phase is that of the step that writes it, and Deferred says that this
	// step comes after the main transaction.
	Phase    Phase `json:"phase"`
	Deferred bool  `json:"deferred,omitempty"`
	// Step is the ID of that step, unless it is the main transaction.
	Step string `json:"step,omitempty"`
	// Job says that Entry names one of the policy's jobs.
	Job bool `json:"job,omitempty"`
	// Diff is a unified diff, if [Agent.Diff] is set and the content changes.
	// NoDiff says why there is none after all.
	Diff   string `json:"diff,omitempty"`
	NoDiff string `json:"no_diff,omitempty"`
}

// A PathState is what stands at a path, in the terms of [PlannedFile].
type PathState struct {
	Type   string `json:"type"`
	Mode   string `json:"mode"`
	Owner  string `json:"owner"`
	Group  string `json:"group"`
	Target string `json:"target,omitempty"`
}

// Status says how a step stands.
type Status string

// The statuses. A plan starts with the first three. What an earlier boot left
// Interrupted or Failed, and this one will not start again, starts so.
const (
	Pending     Status = "pending" // after a run: an earlier step stopped it
	AlreadyDone Status = "already done"
	Skipped     Status = "skipped" // by [ScriptsSkip], or as a newer bundle has been applied
	Running     Status = "running"
	Done        Status = "done"
	Failed      Status = "failed"
	Interrupted Status = "interrupted"
)

// A Step is an action of the plan.
type Step struct {
	Entry string `json:"entry"`
	Line  int    `json:"line"`
	Type  string `json:"type"` // the entry's media type
	// Job says that Entry names one of the policy's jobs.
	Job bool `json:"job,omitempty"`
	// ID is that of the [Action].
	ID string `json:"id,omitempty"`
	// Plugin is the program that handles the type, if the policy names one.
	Plugin    string    `json:"plugin,omitempty"`
	Summary   string    `json:"summary"`
	Phase     Phase     `json:"phase"`
	Frequency Frequency `json:"frequency"`
	// Transaction says that all it does is to write some of the plan's files.
	Transaction bool `json:"transaction,omitempty"`
	// Script is the text of a script that it runs, if [Agent.Diff] is set.
	// NoScript says why that is left out, in whole or in part.
	Script   string `json:"script,omitempty"`
	NoScript string `json:"no_script,omitempty"`

	Status  Status    `json:"status"`
	Started time.Time `json:"started,omitzero"`
	Seconds float64   `json:"seconds,omitempty"`
	Error   string    `json:"error,omitempty"`
}

// typeName returns a [PlannedFile.Type].
func typeName(fileType fs.FileMode) string {
	switch fileType {
	case fs.ModeDir:
		return "directory"
	case fs.ModeSymlink:
		return "symlink"
	default:
		return "file"
	}
}

// octalMode returns a [PlannedFile.Mode].
func octalMode(mode fs.FileMode) string { return fmt.Sprintf("%04o", unixmode.Bits(mode)) }

// attributeNames returns a file's [PlannedFile.Attributes].
func attributeNames(f *layout.File) []string {
	names := f.XattrNames()
	if len(f.ACLPosix) > 0 {
		names = append(names, "aclposix1e")
	}
	if len(f.ACLNFSv4) > 0 {
		names = append(names, "aclnfsv4")
	}
	return names
}
