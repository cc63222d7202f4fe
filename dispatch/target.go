//go:build linux

package dispatch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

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
	case a.boot().NoState && !a.boot().NoBundle:
		return nil, errors.New("dispatch: Boot.NoState needs Boot.NoBundle")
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
