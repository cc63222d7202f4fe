//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"reflect"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/rootfs"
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
	machine := b.Machine.UUID()
	if text, _ := fs.ReadFile(b.rootFS(), "etc/machine-id"); len(strings.TrimSpace(string(text))) == 32 {
		machine = cmp.Or(machine, strings.TrimSpace(string(text)))
	}
	was := b.setup
	b.machineChanged = b.machineChanged || was.Machine != "" && b.Machine.Changed(was.Machine, machine)
	switch {
	case was.Instance != "" && was.Instance != id, was.Instance == "" && b.machineChanged && was.Machine != machine:
		b.setup = state.Setup{}
	case was.Instance != id:
		// A platform has turned up. It is still the same machine, whose keys are known by now.
		b.setup.Done = slices.DeleteFunc(slices.Clone(was.Done), func(name string) bool { return name != freshKeysJob })
	}
	b.setup.Instance, b.setup.Machine, b.instanceSource = id, machine, ref
}

// setupToSave returns the record of the jobs, which is empty while there is nothing to remember.
func (b *Boot) setupToSave() state.Setup {
	setup := b.setup
	if setup.Warnings = b.Warnings; b.early != nil || b.next <= filesWritten {
		setup.Warnings = b.saved.Warnings // they are replaced once a boot, when all are known
	}
	if len(setup.Done)+len(setup.Cards)+len(setup.Warnings) == 0 {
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
