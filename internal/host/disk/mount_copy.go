package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	// stagingDir is where a filesystem is mounted while it is filled.
	stagingDir = "/run/textar-agent-mount"
	// copyMarker is at the top of a filesystem until the copy is whole.
	copyMarker = ".textar-agent-copying"
)

// copyHidden copies the mount point's contents to the filesystem, if that is
// empty or holds an unfinished copy. The originals stay where they are.
func (m *Machine) copyHidden(ctx context.Context, mount Mount) (copied bool, err error) {
	staged := mount
	staged.Dir = stagingDir
	dir := m.path(stagingDir)
	unmount := func() error { return m.run(context.WithoutCancel(ctx), "umount", "--recursive", dir) }
	if _, left := m.mountAt(stagingDir); left { // by a run that was killed
		if err := unmount(); err != nil {
			return false, err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return false, err
	}
	defer os.Remove(dir)
	if err := m.attach(ctx, staged); err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, unmount()) }()

	entries, err := os.ReadDir(dir)
	if err != nil {
		return false, err
	}
	marker := filepath.Join(dir, copyMarker)
	if !m.exists(stagingDir+"/"+copyMarker) && slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }) {
		m.logf("%s has files of its own, so it hides what was in %s", mount.Source, mount.Dir)
		return false, nil
	}
	m.logf("copying what is in %s to %s, which is empty", mount.Dir, mount.Source)
	if err := errors.Join(os.WriteFile(marker, nil, 0o600), syncFilesystem(dir)); err != nil {
		return false, err
	}
	if err := m.run(ctx, "cp", "-a", "--remove-destination", m.path(mount.Dir)+"/.", dir); err != nil {
		if at, _ := m.mountAt(stagingDir); at.Type == "vfat" || at.Type == "exfat" {
			return false, fmt.Errorf("%s holds no owners, modes or links; choose another filesystem, or an empty mount point: %w", at.Type, err)
		}
		return false, err
	}
	if err := syncFilesystem(dir); err != nil {
		return false, err
	}
	return true, errors.Join(os.Remove(marker), syncFilesystem(dir))
}

// attachWithCopy mounts a filesystem, and warns of whatever is written beneath it too late to be copied.
func (m *Machine) attachWithCopy(ctx context.Context, mount Mount) error {
	// This stays open on the old directory once the mount hides it.
	old, err := os.OpenRoot(m.path(mount.Dir))
	if err != nil {
		return err
	}
	defer old.Close()
	hidden, _ := fs.ReadDir(old.FS(), ".")
	info, err := old.Stat(".")
	if err != nil {
		return err
	}
	// File times come from a coarse clock, which lags behind this one.
	start, copied := time.Now().Add(-time.Second), false
	// Even an empty directory has an owner and a mode to hand on.
	if mount.Copies() && (len(hidden) > 0 || !isPlainDir(info)) {
		if copied, err = m.copyHidden(ctx, mount); err != nil {
			return fmt.Errorf("copy what is in %s to %s: %w", mount.Dir, mount.Source, err)
		}
	}
	writers, ours := m.writersBeneath(mount.Dir)
	if err := m.attach(ctx, mount); err != nil {
		return err
	}
	if len(writers) > 0 {
		m.warnf("these programs write to the old %s, which the mount hides, until they are restarted: %s", mount.Dir, strings.Join(writers, ", "))
	}
	if !copied {
		return nil
	}
	if late := m.changedSinceCopy(old.FS(), mount.Dir, start, ours); len(late) > 0 {
		const shown = 5
		m.warnf("files changed while %s was copied, and the mount hides their last writes: %q, %d in all", mount.Dir, late[:min(len(late), shown)], len(late))
	}
	return nil
}

// changedSinceCopy returns the files of the old directory that are newer than their copies at dir.
func (m *Machine) changedSinceCopy(old fs.FS, dir string, start time.Time, except []string) (late []string) {
	_ = fs.WalkDir(old, ".", func(name string, entry fs.DirEntry, _ error) error {
		if entry == nil || !entry.Type().IsRegular() {
			return nil
		}
		name = filepath.Join(dir, name)
		if info, err := entry.Info(); err == nil && info.ModTime().After(start) && !slices.Contains(except, name) {
			copied, err := os.Lstat(m.path(name))
			if err != nil || copied.ModTime().Before(info.ModTime()) || copied.Size() < info.Size() {
				late = append(late, name)
			}
		}
		return nil
	})
	return late
}

// writersBeneath names the other processes that have a file beneath dir open for writing.
// It also returns the agent's own such files, which follow the mount.
func (m *Machine) writersBeneath(dir string) (programs, ours []string) {
	links, _ := filepath.Glob(m.path("/proc/[0-9]*/fd/*"))
	for _, link := range links {
		file, _ := os.Readlink(link)
		// The link's own mode says how the file is open.
		if info, err := os.Lstat(link); err != nil || info.Mode()&0o200 == 0 || !strings.HasPrefix(file, dir+"/") {
			continue
		}
		if process := filepath.Dir(filepath.Dir(link)); filepath.Base(process) == fmt.Sprint(os.Getpid()) {
			ours = append(ours, file)
		} else {
			name, _ := os.ReadFile(process + "/comm")
			programs = append(programs, fmt.Sprintf("%q", strings.TrimSpace(string(name))))
		}
	}
	slices.Sort(programs)
	return slices.Compact(programs), ours
}
