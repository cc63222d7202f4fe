package disk

import (
	"context"
	"errors"
	"fmt"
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
	if !isDevice && at.Type != "btrfs" {
		return false, nil // the disk goes on top, as of a tmpfs at /tmp
	}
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
		// A link can lead elsewhere a moment later, so from here on the device is named itself.
		b, _ := m.lookup(mount.Source)
		if err := m.CheckSource(ctx, mount.Source); err != nil {
			return err
		}
		mount.Source = b.path()
		if name := b.text("dm/name"); name != "" {
			mount.Source = "/dev/mapper/" + name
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
	return m.attachWithCopy(ctx, mount)
}

// AwaitMount has systemd mount a filesystem of fstab, waits for that, and says why it has not if so.
func (m *Machine) AwaitMount(ctx context.Context, mount Mount) error {
	isMounted := func() bool { done, _ := m.Mounted(mount); return done }
	m.awaitUdev(ctx, func() bool { return isMounted() || m.Present(mount.Source) })
	if b, present := m.lookup(mount.Source); !isMounted() {
		if !present {
			return fmt.Errorf("%s is not mounted, as %s is not there", mount.Dir, mount.Source)
		}
		if found, err := m.signatures(ctx, b); err == nil && len(found) == 0 {
			return fmt.Errorf("%s is not mounted, as %s holds no filesystem", mount.Dir, mount.Source)
		}
		// Systemd gives up on a device that is slow to come, as a degraded array can be.
		if m.exists("/run/systemd/system") {
			_ = m.run(ctx, "systemctl", "start", "--no-block", m.resolveDir(mount.Dir)) // the result is what counts
		}
		if m.await(ctx, isMounted) != nil {
			return fmt.Errorf("%s is not mounted after %s, though %s is there", mount.Dir, m.timeout(), mount.Source)
		}
	}
	_, err := m.Mounted(mount)
	return errors.Join(m.CheckSource(ctx, mount.Source), err)
}

// attach runs mount, and goes by the result. Under nofail mount's status says
// little, and systemd may be mounting the same line of fstab at the same time.
func (m *Machine) attach(ctx context.Context, mount Mount) error {
	var err error
	_ = m.await(ctx, func() bool { // when time is up, err holds the cause
		if done, _ := m.Mounted(mount); done {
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
