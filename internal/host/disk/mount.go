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
)

// A Mount is a local filesystem to mount, by the first four fields of fstab
// without their escapes.
type Mount struct{ Source, Dir, Type, Options string }

// Has reports whether one of the mount's options is among these. A value after
// an option's name does not count.
func (mount Mount) Has(options ...string) bool {
	return slices.ContainsFunc(strings.Split(mount.Options, ","), func(option string) bool {
		name, _, _ := strings.Cut(option, "=")
		return slices.Contains(options, name)
	})
}

// IsBind reports whether the source is a directory.
func (mount Mount) IsBind() bool { return mount.Has("bind", "rbind") }

func (mount Mount) onDevice() bool { return !mount.IsBind() && IsName(mount.Source) }

// Copies reports whether an empty source gets a copy of what it would hide.
func (mount Mount) Copies() bool { return (mount.onDevice() || mount.IsBind()) && !mount.Has("ro") }

// Mounted reports whether the mount point is in use already. That is an error
// if it holds another device than the mount's, if the mount's is yet to come, or
// if it holds only a part of what it hides.
func (m *Machine) Mounted(mount Mount) (bool, error) {
	at, ok := m.mountAt(mount.Dir)
	if marker := filepath.Join(mount.Dir, copyMarker); ok && mount.Dir != stagingDir && m.exists(marker) {
		return true, fmt.Errorf("%s holds an unfinished copy of what it hides; unmount it to have the copy made again, or remove %s to keep it as it is", mount.Dir, marker)
	}
	if !ok || !mount.onDevice() {
		return ok, nil
	}
	have, isDevice := m.deviceOf(at)
	if want, present := m.lookup(mount.Source); isDevice && (!present || have != want && !m.inOneBtrfs(have, want)) {
		return true, fmt.Errorf("%s is mounted at %s already, and %s would hide it", have.path(), mount.Dir, mount.Source)
	}
	return true, nil
}

// inOneBtrfs reports whether two devices belong to the same btrfs filesystem.
func (m *Machine) inOneBtrfs(a, b block) bool {
	members, _ := filepath.Glob(m.path("/sys/fs/btrfs/*/devices/" + filepath.Base(a.path())))
	return slices.ContainsFunc(members, func(member string) bool {
		_, err := os.Lstat(filepath.Join(filepath.Dir(member), filepath.Base(b.path())))
		return err == nil
	})
}

// An Unavailable error says that a filesystem is missing or cannot be mounted.
// It is the only failure that nofail allows: after any other, fstab would still
// mount the filesystem later, over what it should not hide.
type Unavailable struct{ error }

// Mount mounts a filesystem, unless it is mounted. If the filesystem is empty,
// it first gets a copy of what it would hide, so that a new disk at /var or
// /home keeps the package database and the homes.
func (m *Machine) Mount(ctx context.Context, mount Mount) error {
	if done, err := m.Mounted(mount); done {
		return err
	}
	if mount.onDevice() {
		if err := m.await(ctx, func() bool { return m.Present(mount.Source) }); errors.Is(err, errTimeout) {
			return Unavailable{fmt.Errorf("%s did not appear within %s", mount.Source, m.timeout())}
		} else if err != nil {
			return err
		}
		// An image that only mounts need not have wipefs.
		b, _ := m.lookup(mount.Source)
		if err := m.checkNoMember(ctx, b, Signature.isMember); err != nil && !errors.Is(err, ErrNoTool) {
			return err
		}
	}
	if mount.IsBind() && !m.exists(mount.Source) {
		if err := os.MkdirAll(m.path(mount.Source), 0o755); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(m.path(mount.Dir), 0o755); err != nil {
		return err
	}
	mount.Dir = m.resolveDir(mount.Dir)
	for _, other := range Mounts(m.files()) {
		if strings.HasPrefix(other.Dir, mount.Dir+"/") {
			return fmt.Errorf("a mount at %s would hide the one at %s; unmount that in bootcmd, and list it under mounts", mount.Dir, other.Dir)
		}
	}
	if m.exists("/run/systemd/journal/flushed") && slices.Contains([]string{"/var", "/var/log", "/var/log/journal"}, mount.Dir) {
		// Otherwise journald goes on writing to files that nobody can see. Its
		// failure loses no more than that, so it is only logged.
		_ = m.run(ctx, "journalctl", "--relinquish-var")
		defer func() { _ = m.run(ctx, "journalctl", "--flush") }()
	}
	hidden, _ := os.ReadDir(m.path(mount.Dir))
	if len(hidden) > 0 && mount.Copies() {
		if err := m.copyHidden(ctx, mount); err != nil {
			return fmt.Errorf("copy what is in %s to %s: %w", mount.Dir, mount.Source, err)
		}
	}
	if len(hidden) > 0 {
		if programs := m.programsUsing(mount.Dir); len(programs) > 0 {
			m.logf("these programs keep using the old %s until they are restarted: %s", mount.Dir, strings.Join(programs, ", "))
		}
	}
	return m.attach(ctx, mount)
}

// attach runs mount, and goes by the result. Under nofail mount's status says
// little, and systemd may be mounting the same line of fstab at the same time.
func (m *Machine) attach(ctx context.Context, mount Mount) error {
	var err error
	_ = m.await(ctx, func() bool { // when time is up, err holds the cause
		if _, done := m.mountAt(mount.Dir); done {
			return true
		}
		err = m.run(ctx, "mount", "-t", mount.Type, "-o", mount.Options, "--source", mount.Source, "--target", m.path(mount.Dir))
		// The device is busy for as long as systemd's fsck has it.
		return err == nil || !mount.onDevice() || !claimed(m.path(devicePath(mount.Source)))
	})
	if done, wrong := m.Mounted(mount); done {
		return wrong
	}
	return Unavailable{errors.Join(fmt.Errorf("%s is not mounted at %s", mount.Source, mount.Dir), err)}
}

const (
	// stagingDir is where a filesystem is mounted while it is filled.
	stagingDir = "/run/textar-agent-mount"
	// copyMarker is at the top of a filesystem until the copy is whole.
	copyMarker = ".textar-agent-copying"
)

// copyHidden copies the mount point's contents to the filesystem, if that is
// empty or holds an unfinished copy. The originals stay where they are.
func (m *Machine) copyHidden(ctx context.Context, mount Mount) (err error) {
	staged := mount
	staged.Dir = stagingDir
	dir := m.path(stagingDir)
	unmount := func() error { return m.run(context.WithoutCancel(ctx), "umount", "--recursive", dir) }
	if _, left := m.mountAt(stagingDir); left { // by a run that was killed
		if err := unmount(); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	defer os.Remove(dir)
	if err := m.attach(ctx, staged); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, unmount()) }()

	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	marker := filepath.Join(dir, copyMarker)
	if !m.exists(stagingDir+"/"+copyMarker) && slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }) {
		m.logf("%s has files of its own, so it hides what was in %s", mount.Source, mount.Dir)
		return nil
	}
	m.logf("copying what is in %s to %s, which is empty", mount.Dir, mount.Source)
	if err := errors.Join(os.WriteFile(marker, nil, 0o600), syncFilesystem(dir)); err != nil {
		return err
	}
	if err := m.run(ctx, "cp", "-a", "--remove-destination", m.path(mount.Dir)+"/.", dir); err != nil {
		return err
	}
	if err := syncFilesystem(dir); err != nil {
		return err
	}
	return errors.Join(os.Remove(marker), syncFilesystem(dir))
}

// programsUsing names the other processes that have a file open beneath dir.
func (m *Machine) programsUsing(dir string) []string {
	var programs []string
	links, _ := filepath.Glob(m.path("/proc/[0-9]*/fd/*"))
	for _, link := range links {
		process := filepath.Dir(filepath.Dir(link))
		if file, _ := os.Readlink(link); strings.HasPrefix(file, dir+"/") && filepath.Base(process) != fmt.Sprint(os.Getpid()) {
			name, _ := os.ReadFile(process + "/comm")
			programs = append(programs, fmt.Sprintf("%q", strings.TrimSpace(string(name))))
		}
	}
	slices.Sort(programs)
	return slices.Compact(programs)
}
