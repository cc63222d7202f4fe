//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// readDrive reads one file of a drive. Only a file missing from a mounted drive
// is fs.ErrNotExist.
func (m *Machine) readDrive(ctx context.Context, d drive, name string, limit int64) ([]byte, error) {
	dir, unmount, err := m.mount(ctx, d)
	if err == nil {
		defer unmount()
		return readIn(dir, name, limit)
	}
	// The kernel refuses a read-only mount of what is already mounted for writing.
	if dir := mountPoint(m.text("/proc/self/mountinfo"), m.text("/sys/class/block/"+d.name+"/dev")); dir != "" {
		return readIn(m.path(dir), name, limit)
	}
	if _, statErr := os.Stat(m.path(d.node())); statErr != nil || errors.Is(err, unix.ENOMEDIUM) || errors.Is(err, unix.ENXIO) {
		return nil, fmt.Errorf("%s was removed: %w", d.node(), ErrNotPresent)
	}
	if errors.Is(err, unix.ENODEV) {
		return nil, fmt.Errorf("cannot mount %s: the kernel has no %s support; add that module to the image", d.node(), d.fstype)
	}
	// Not wrapped: an ENOENT from mounting must not read as a seed without the file.
	return nil, fmt.Errorf("cannot mount %s as %s: %s", d.node(), d.fstype, err.Error())
}

// mount mounts the drive read-only where only the caller's user can see it.
func (m *Machine) mount(ctx context.Context, d drive) (dir string, unmount func(), err error) {
	// /run is writable before /tmp is.
	private, err := os.MkdirTemp(m.path("/run"), "textar-seed-")
	if err != nil {
		if private, err = os.MkdirTemp("", "textar-seed-"); err != nil {
			return "", nil, err
		}
	}
	// A mount brings its own mode, so it goes one level below the private directory.
	dir = filepath.Join(private, "drive")
	remove := func() {
		os.Remove(dir)
		os.Remove(private)
	}
	mount := func() error {
		return unix.Mount(m.path(d.node()), dir, d.fstype, unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	}
	if err = os.Mkdir(dir, 0o700); err == nil {
		err = mount()
	}
	if errors.Is(err, unix.ENODEV) {
		m.modprobe(ctx, "fs-"+d.fstype)
		err = mount()
	}
	if err != nil {
		remove()
		return "", nil, err
	}
	return dir, func() {
		if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
			m.logf("cannot unmount %s: %v", dir, err)
		}
		remove()
	}, nil
}

// mountPoint returns where mountinfo shows the whole filesystem of the device
// with the given "major:minor", or "".
func mountPoint(mountinfo, device string) string {
	for line := range strings.Lines(mountinfo) {
		if f := strings.Split(line, " "); len(f) > 5 && device != "" && f[2] == device && f[3] == "/" {
			return strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace(f[4])
		}
	}
	return ""
}
