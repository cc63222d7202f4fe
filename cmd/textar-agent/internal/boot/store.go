//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"reflect"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

// A store reads and writes the state for a boot, between the agent's runs.
type store struct {
	root    *rootfs.Root
	dir     string
	waiting func()
	dryRun  bool
	// readOnly keeps every change in memory. It is set for a dry run, and once the state cannot be saved.
	readOnly bool

	// state is nil if it cannot be read. stored is nil if no bundle is stored.
	state  *state.State
	stored *state.Boot
	// resigned is the stored bundle under the signatures that this process has found for it.
	resigned []byte
	// cleaned says that no run was on record when the store was opened.
	cleaned bool
	// readErr is why the state or the stored bundle's record is not known. err is
	// that, or else why the state cannot be saved. With either, no bundle runs.
	readErr, err error
}

func openStore(agent *dispatch.Agent, dryRun bool) (*store, error) {
	root, err := rootfs.Open(agent.Root)
	if err != nil {
		return nil, err
	}
	dir, err := state.Path(root, agent.StateDir)
	if err != nil {
		root.Close()
		return nil, err
	}
	s := &store{root: root, dir: dir, waiting: agent.Waiting, dryRun: dryRun, readOnly: dryRun}
	s.read()
	s.cleaned = s.err == nil && s.state.Last == nil
	return s, nil
}

func (s *store) read() {
	var err error
	s.state, s.readErr = state.Read(s.dir)
	if s.dryRun && errors.Is(s.readErr, fs.ErrPermission) {
		s.state, s.readErr = state.New(), nil
	}
	s.stored, err = state.ReadBoot(s.dir)
	s.readErr = cmp.Or(s.readErr, err)
	s.err, s.readOnly = cmp.Or(s.err, s.readErr), s.readOnly || s.state == nil
}

func (s *store) isReadable() bool { return s.readErr == nil }

// noticeHidden gives up on the state if there is none, and fstab has a filesystem
// for it that is not mounted yet, as with nofail or _netdev.
func (s *store) noticeHidden() {
	name, inside := s.root.Inside(s.dir)
	if !inside || state.Exists(s.dir) {
		return
	}
	fstab, _ := fs.ReadFile(s.root.FS(), "etc/fstab")
	for line := range strings.Lines(string(fstab)) {
		f := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t\n", r) })
		if len(f) < 4 || f[0][0] == '#' || slices.Contains(strings.Split(f[3], ","), "noauto") {
			continue
		}
		if dir := path.Clean(f[1]); strings.HasPrefix("/"+name+"/", dir+"/") && !disk.IsMountPoint(s.root.FS(), dir) {
			s.readErr = errors.New("the state is not mounted yet")
			s.err, s.readOnly = s.readErr, true
		}
	}
}

// noticeMissing is noticeHidden for the main part of a boot, when a mount that is not there has
// failed. A directory beneath the mount point shows that the state was kept there too, and was
// cleaned. Without one, the state may be on the missing disk, and this is no first boot.
func (s *store) noticeMissing() {
	if _, err := os.Stat(s.dir); err != nil && s.root.Live() {
		s.noticeHidden()
	}
}

// amend changes the state under its lock, or only in memory if it cannot be saved.
func (s *store) amend(ctx context.Context, change func(*state.Dir, *state.State) error) {
	var dir *state.Dir // with none, nothing is written
	var err error
	if !s.readOnly {
		dir, err = state.Create(ctx, s.dir, s.waiting)
	}
	if dir != nil {
		defer dir.Close()
		s.read()
	}
	if s.state != nil {
		s.state.Setup.First = s.state.Setup.First || s.state.Last == nil
		err = cmp.Or(err, change(dir, s.state))
	}
	if s.state != nil && err == nil {
		err = dir.Save(s.state)
	}
	if s.state != nil && err == nil {
		dir.Tidy(s.state)
	}
	s.err, s.readOnly = cmp.Or(s.err, err), s.readOnly || err != nil
}

// beginRun has `status` show that a boot is running.
func (s *store) beginRun(ctx context.Context) {
	s.amend(ctx, func(_ *state.Dir, saved *state.State) error {
		saved.BeginRun(true, "")
		return nil
	})
}

// failRun records a boot that the agent has not taken, as far as that can be done.
func (s *store) failRun(ctx context.Context, d instance.Decision, err error, warnings []string) {
	s.amend(ctx, func(_ *state.Dir, saved *state.State) error {
		saved.BeginRun(true, d.Source.Name)
		saved.Warn(warnings...)
		saved.FinishRun(state.Failed, err)
		return nil
	})
}

// enter records the instance that was decided on. At most boots that changes nothing, and nothing is written.
func (s *store) enter(ctx context.Context, d instance.Decision, identity platform.Identity) {
	if !s.isReadable() {
		return
	}
	entered := *s.state
	entered.Steps, entered.Setup.Records = maps.Clone(entered.Steps), maps.Clone(entered.Setup.Records)
	d.Enter(&entered, identity)
	drop := s.stored != nil && d.Stored == nil
	if !drop && s.state.Last != nil && reflect.DeepEqual(&entered, s.state) {
		return
	}
	s.amend(ctx, func(dir *state.Dir, saved *state.State) error {
		// The rank is saved before the bundle goes, and the bundle goes before the
		// state forgets what it has done. So a crash loses no rank and repeats nothing.
		if d.KeepsRank {
			saved.Unlimited = true
			if err := dir.Save(saved); err != nil {
				return err
			}
		}
		d.Enter(saved, identity)
		switch {
		case drop:
			s.stored = nil
			return dir.ForgetBoot()
		case s.stored != nil && d.Stored != nil && s.stored.UUID != d.Stored.UUID:
			s.stored.UUID = d.Stored.UUID // the bundle has moved with its instance, even if this boot never runs it
			return dir.SaveBoot(s.stored, nil)
		}
		return nil
	})
}

// saveBundle stores a bundle with its record or, with no data, a record that has
// changed. It is called while the agent holds the state directory.
func (s *store) saveBundle(record *state.Boot, data []byte) error {
	if now, _ := state.ReadBoot(s.dir); now != nil && (s.stored == nil || now.Bundle != s.stored.Bundle || !now.Updated.Equal(s.stored.Updated)) {
		return errRival
	}
	if data == nil && reflect.DeepEqual(record, s.stored) {
		return nil
	}
	dir, err := state.Open(s.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.SaveBoot(record, data); err != nil {
		return err
	}
	s.stored = record
	return nil
}

// hasWritten reports whether the files of a record's bundle are written, or are skipped for a newer bundle.
func (s *store) hasWritten(record state.Boot) bool {
	progress := s.state.Progress
	superseded := progress.Bundle != "" && progress.Bundle == s.state.Superseded
	return !record.Accepted.IsZero() && s.state.Instance == record.Instance && (superseded || progress.Has(state.MainTransaction))
}
