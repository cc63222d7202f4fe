//go:build linux

package dispatch

import (
	"context"
	"io"
	"time"

	"github.com/textaragent/textar-agent/policy"
)

// Scripts says where a bundle's own commands run.
type Scripts string

// The choices. With the root "/", the first two are the same.
const (
	ScriptsChroot Scripts = "chroot" // in the root; the default
	ScriptsHost   Scripts = "host"   // on the host, with the root as working directory
	ScriptsSkip   Scripts = "skip"   // not at all; a later run may still run them
)

// An Agent applies bundles to one root. Policy and Root are required.
type Agent struct {
	Policy   *policy.Policy
	Handlers *Registry
	// Root is the directory that stands for "/". Apply makes it if it is missing.
	Root string
	// StateDir holds the journal and the log. The default is
	// var/lib/textar-agent in the root. Agents that share one take turns.
	StateDir string
	Scripts  Scripts
	// Force repeats once-only actions, and accepts a bundle older than the last.
	Force bool
	// Diff fills in [PlannedFile.Diff] and [Step.Script].
	Diff bool
	// Facts are for templates and scripts, by names such as "region". They win
	// over the platform's, and need no setting in the policy.
	Facts map[string]string
	// Jobs are planned and run along with the bundle.
	Jobs []Job
	// Boot is set for a run that is part of a machine's start.
	Boot *Boot

	// The rest may be nil.

	// Output receives what actions print, as the log does.
	Output io.Writer
	// Waiting is called if another agent holds the state directory.
	Waiting func()
	// Accepted is called when every check has passed and the state directory
	// is held, before the first change. An error ends the run.
	Accepted func(*Plan) error
	// Notify is called as each step starts and ends. The main transaction is
	// reported as a step with no Entry.
	Notify func(Step)
	// Progress is told the bytes of files written, from several goroutines.
	Progress func(done, total int64)
}

// Boot makes a run one of a series of boots with the same bundle. Each goes on
// from where the last one stopped, and tries a step three times at most. Once
// all is done, they leave the files alone and run only [PerBoot] actions.
type Boot struct {
	// Source says where the bundle came from, for the record.
	Source string
	// InstanceID, if it differs from the last, starts a new instance.
	InstanceID string
	// SameMachine says that a new InstanceID came to the same machine, and not to
	// a clone. The last bundle's date then still holds against older ones.
	SameMachine bool
	// From and Through split one boot between two runs, each of which checks the
	// whole bundle. The first stops after the stage Through. The second takes the
	// [PerBoot] actions before the stage From as done. Empty means all stages.
	From, Through Phase
	// Accepted is when an earlier boot accepted this bundle, if one did. Its
	// keys and its expiry are judged as of then. A later bundle does not make it
	// a rollback, but what is left of its files and once-only actions is then skipped.
	Accepted time.Time
	// Claims are taken as the bundle's, along with those that it makes in this run.
	Claims Claims

	// NoBundle runs only the agent's Jobs, and ignores the user-data. With NoState,
	// such a run writes no state, and goes on if it cannot read any.
	NoBundle, NoState bool
	// Failure is why the boot cannot run the bundle that it should. The run does what
	// it can, and then ends with this error.
	Failure error

	// The rest may be nil.

	// Facts asks the platform about the machine. It is called only under the
	// policy's platform.facts, and only until a boot has stored its answer with the
	// bundle. Later boots and explicit runs use that. An error refuses a template.
	Facts func(context.Context) (map[string]string, error)
	// Hostname answers [Request.PlatformHostname].
	Hostname func(context.Context) string
	// Warnings returns the boot's own warnings so far, to go on record with the result.
	Warnings func() []string
	// Ready is called after the [Files] stage.
	Ready func()
	// Online is called next, if there is a late action to run.
	Online func(context.Context)
	// ShuttingDown reports whether the machine is on its way down.
	ShuttingDown func(context.Context) bool
}
