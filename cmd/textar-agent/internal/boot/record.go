//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path"
	"reflect"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// This file reads and writes the state for the boot, between the agent's runs.

// open opens the root, which the caller closes, and finds the state directory.
func (b *Boot) open() (err error) {
	if b.root, err = rootfs.Open(b.Agent.Root); err != nil {
		return err
	}
	if b.stateDir, err = state.Path(b.root, b.Agent.StateDir); err != nil {
		b.root.Close()
	}
	return err
}

// amend changes the state, between the agent's runs.
func (b *Boot) amend(ctx context.Context, change func(*state.Dir, *state.State) error) error {
	if b.DryRun {
		return nil
	}
	dir, err := state.Create(ctx, b.stateDir, b.Agent.Waiting)
	if err != nil {
		return err
	}
	defer dir.Close()
	journal, err := state.Read(b.stateDir)
	if err == nil {
		err = change(dir, journal)
	}
	if err != nil {
		return err
	}
	return dir.Save(journal)
}

// record replaces the report that `status` shows.
func (b *Boot) record(ctx context.Context, report *state.Run) error {
	return b.amend(ctx, func(_ *state.Dir, journal *state.State) error {
		journal.Last = report
		b.putSetup(journal)
		return nil
	})
}

// readState loads what earlier boots have set up, and returns the stored bundle's record, if there is one.
func (b *Boot) readState() (*state.Boot, error) {
	journal, err := state.Read(b.stateDir)
	if b.DryRun && errors.Is(err, fs.ErrPermission) {
		journal = state.New()
	} else if err != nil {
		return nil, err
	}
	b.loadSetup(journal)
	return state.ReadBoot(b.stateDir)
}

// stateHidden reports whether there is no state, and fstab has a filesystem for
// it that is not mounted yet, as with nofail or _netdev.
func (b *Boot) stateHidden() bool {
	name, inside := b.root.Inside(b.stateDir)
	if !inside || state.Exists(b.stateDir) {
		return false
	}
	fstab, _ := fs.ReadFile(b.rootFS(), "etc/fstab")
	mounts, _ := fs.ReadFile(b.rootFS(), "proc/mounts")
	for line := range strings.Lines(string(fstab)) {
		f := strings.Fields(line)
		if len(f) < 4 || f[0][0] == '#' || slices.Contains(strings.Split(f[3], ","), "noauto") {
			continue
		}
		if dir := path.Clean(f[1]); strings.HasPrefix("/"+name+"/", dir+"/") && !strings.Contains(string(mounts), " "+dir+" ") {
			return true
		}
	}
	return false
}

func (b *Boot) done(name string) bool { return slices.Contains(b.setup.Done, name) }

func (b *Boot) markDone(name string) {
	if !b.done(name) {
		b.setup.Done = append(slices.Clone(b.setup.Done), name)
	}
}

func (b *Boot) loadSetup(journal *state.State) {
	b.setup, b.saved, b.loaded = journal.Setup, journal.Setup, true
	b.First = b.First || journal.Last == nil
	b.becomeInstance(journal.Instance, journal.InstanceSource)
}

// becomeInstance starts the record of the jobs afresh if it is another
// instance's. Where there are no two ids to compare, the machine's own decides.
func (b *Boot) becomeInstance(id, ref string) {
	machine := b.Machine.Identity().UUID
	if text, _ := fs.ReadFile(b.rootFS(), "etc/machine-id"); len(strings.TrimSpace(string(text))) == 32 {
		machine = cmp.Or(machine, strings.TrimSpace(string(text)))
	}
	was := b.setup
	b.machineChanged = b.machineChanged || was.Machine != "" && b.Machine.Identity().Changed(was.Machine, machine)
	switch {
	case was.Instance != "" && was.Instance != id, was.Instance == "" && b.machineChanged && was.Machine != machine:
		b.setup = state.Setup{}
	case was.Instance != id:
		// A platform has turned up. It is still the same machine, whose keys are known by now.
		b.setup.Done = slices.DeleteFunc(slices.Clone(was.Done), func(name string) bool { return name != freshKeysJob })
	}
	b.setup.Instance, b.setup.Machine, b.instanceSource = id, machine, ref
	for _, j := range b.jobs() {
		if b.First && j.replaces && j.wanted && !b.besideCloudInit() && !slices.Contains(b.setup.Begun, j.name) {
			b.setup.Begun = append(slices.Clone(b.setup.Begun), j.name)
		}
	}
}

// setupToSave returns the record of the jobs, which is empty while there is nothing to remember.
func (b *Boot) setupToSave() state.Setup {
	setup := b.setup
	if setup.Warnings = b.Warnings; b.early != nil || b.next <= filesWritten {
		setup.Warnings = b.saved.Warnings // they are replaced once a boot, when all are known
	}
	if len(setup.Done)+len(setup.Begun)+len(setup.Cards)+len(setup.Warnings) == 0 {
		return state.Setup{}
	}
	return setup
}

func (b *Boot) putSetup(journal *state.State) {
	if b.loaded {
		b.saved = b.setupToSave()
		journal.Setup = b.saved
	}
}

// saveSetup writes the record of the jobs if it has changed, which a later boot's seldom has.
func (b *Boot) saveSetup(ctx context.Context) error {
	if !b.loaded || reflect.DeepEqual(b.setupToSave(), b.saved) {
		return nil
	}
	return b.amend(ctx, func(_ *state.Dir, journal *state.State) error {
		b.putSetup(journal)
		return nil
	})
}
