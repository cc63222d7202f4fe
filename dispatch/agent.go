//go:build linux

package dispatch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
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
	// Vars are the machine's values, by the names that a bundle declares or uses. They win
	// over those of the user-data and the platform, and need no setting in the policy.
	// The state keeps them for the instance's later bundles.
	Vars map[string]string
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

	// Up says that the machine has started already, and the run is that of a command.
	Up bool
	// Updated is set for a bundle that has come as an update, and is the same at each of its
	// runs. Until one of them ends well, they keep what they replace, and list what earlier
	// bundles made and this one lacks. With Prune they remove that.
	Updated time.Time
	Prune   bool
	// Afresh, with a new Updated, has [Agent.Plan] compare the root with an accepted
	// bundle, even if a newer one has been applied since.
	Afresh bool
	// Undo, with NoBundle, puts back what the last update has replaced. [Agent.Force] lets it
	// overwrite what has changed since. The earlier bundle's next run finishes the rollback.
	Undo bool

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
	// Values asks the platform's meta-data and tags for the named values, and leaves out
	// those that it lacks. It is called as Facts is, and only if the bundle needs values
	// that no other source gives. An error refuses the bundle.
	Values func(ctx context.Context, names []string) (map[string]string, error)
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

// A target is an agent's root, opened.
type target struct {
	agent      *Agent
	root       *rootfs.Root
	stateDir   string
	scripts    Scripts
	privileged bool
	// preview is a dry run on the running system by a user who could not
	// apply it. What only that user lacks is no reason to refuse.
	preview bool
	// facts are those that commands get, once planning has settled them.
	facts map[string]string
	// bundleHas reports whether the bundle's text has a word.
	bundleHas func(word string) bool
}

func (a *Agent) open() (*target, error) {
	t := &target{agent: a, scripts: cmp.Or(a.Scripts, ScriptsChroot), bundleHas: wordsOf(nil)}
	switch {
	case a.Policy == nil || a.Root == "":
		return nil, errors.New("dispatch: the agent needs a Policy and a Root")
	case t.scripts != ScriptsChroot && t.scripts != ScriptsHost && t.scripts != ScriptsSkip:
		return nil, fmt.Errorf("dispatch: unknown Scripts %q", t.scripts)
	case a.Boot != nil && (a.Boot.first().order() < 0 || a.Boot.last().order() < 0):
		return nil, errors.New("dispatch: unknown phase in Boot.From or Boot.Through")
	case (a.boot().NoState || a.boot().Undo) && !a.boot().NoBundle:
		return nil, errors.New("dispatch: Boot.NoState and Boot.Undo need Boot.NoBundle")
	}
	var err error
	if t.root, err = rootfs.Open(a.Root); err != nil {
		return nil, err
	}
	if t.stateDir, err = state.Path(t.root, a.StateDir); err != nil {
		t.root.Close()
		return nil, err
	}
	t.privileged = t.root.UID() == 0
	return t, nil
}

func (t *target) readState(found *findings, dryRun bool) (*state.State, error) {
	saved, err := state.Read(t.stateDir)
	if err != nil && t.agent.boot().NoState {
		return state.New(), nil
	}
	if dryRun && errors.Is(err, fs.ErrPermission) {
		found.warn(0, "", "the state cannot be read without privileges, so every action shows as pending")
		return state.New(), nil
	}
	return saved, err
}

// reopen finds the root and the state directory again, after something may have
// made them or mounted over them.
func (t *target) reopen() error {
	if err := t.root.Reopen(); err != nil {
		return err
	}
	dir, err := state.Path(t.root, t.agent.StateDir)
	if err == nil {
		t.stateDir = dir
	}
	return err
}

// boot returns the agent's Boot. An explicit run has one with nothing set.
func (a *Agent) boot() *Boot { return cmp.Or(a.Boot, &Boot{}) }

// first returns the first stage whose per-boot actions this run has to do.
func (b *Boot) first() Phase { return cmp.Or(b.From, Network) }

// last returns the stage after which this run stops.
func (b *Boot) last() Phase { return cmp.Or(b.Through, Final) }

// chroots reports whether a command runs under chroot.
func (t *target) chroots(place Place) bool {
	return !t.root.Live() && (place == InRoot || place == AsScript && t.scripts == ScriptsChroot)
}

// newLayout returns an empty layout of the root, as it will be under some mounts.
func (t *target) newLayout(mounts []string) *layout.Layout {
	stateDirs := []string{t.stateDir}
	if given, err := filepath.Abs(t.agent.StateDir); err == nil && t.agent.StateDir != "" {
		stateDirs = append(stateDirs, given)
	}
	return layout.New(layout.Options{
		Root: t.root, Policy: t.agent.Policy, StateDirs: stateDirs, DefaultStateDir: state.DefaultDir, Preview: t.preview, Mounts: mounts,
	})
}

// fault returns an error of the system, such as EIO, that was met on the way to
// some findings. They are then not to be trusted, so this is a failure and no refusal.
func (t *target) fault(found ...*findings) error {
	const outcome = "; no file was changed"
	err := t.root.TakeFault()
	for _, f := range found {
		for _, p := range f.problems {
			if rootfs.IsFault(p) {
				return &placedError{text: p.Error() + outcome}
			}
		}
	}
	if err != nil {
		return &placedError{text: Note{Bundle: found[0].bundle, Message: err.Error() + outcome}.String()}
	}
	return nil
}
