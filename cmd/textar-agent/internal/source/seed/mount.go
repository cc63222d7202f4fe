//go:build linux

package seed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/disk"
)

// ReadDrive reads one file of a drive. Only a file missing from a mounted drive
// is fs.ErrNotExist.
func (s *Search) ReadDrive(ctx context.Context, d Drive, name string, limit int64) ([]byte, error) {
	dir, unmount, err := s.mount(ctx, d)
	if err == nil {
		defer unmount()
		return provider.ReadIn(dir, name, limit)
	}
	// The kernel refuses a read-only mount of what is already mounted for writing.
	number := s.Text("/sys/class/block/" + d.name + "/dev")
	for _, mount := range disk.Mounts(os.DirFS(s.Dir())) {
		if mount.Device == number && mount.Root == "/" {
			return provider.ReadIn(s.Path(mount.Dir), name, limit)
		}
	}
	if _, statErr := os.Stat(s.Path(d.Node())); statErr != nil || errors.Is(err, unix.ENOMEDIUM) || errors.Is(err, unix.ENXIO) {
		return nil, fmt.Errorf("%s was removed: %w", d.Node(), provider.ErrNotPresent)
	}
	if errors.Is(err, unix.ENODEV) {
		return nil, fmt.Errorf("cannot mount %s: the kernel has no %s support; add that module to the image", d.Node(), d.Type)
	}
	// Not wrapped: an ENOENT from mounting must not read as a seed without the file.
	return nil, fmt.Errorf("cannot mount %s as %s: %s", d.Node(), d.Type, err.Error())
}

// mount mounts the drive read-only where only the caller's user can see it.
func (s *Search) mount(ctx context.Context, d Drive) (dir string, unmount func(), err error) {
	// /run is writable before /tmp is.
	private, err := os.MkdirTemp(s.Path("/run"), "textar-seed-")
	if err != nil {
		private, err = os.MkdirTemp("", "textar-seed-")
	}
	if err != nil {
		return "", nil, err
	}
	// A mount brings its own mode, so it goes one level below the private directory.
	dir = filepath.Join(private, "drive")
	remove := func() {
		os.Remove(dir)
		os.Remove(private)
	}
	mount := func() error {
		return unix.Mount(s.Path(d.Node()), dir, d.Type, unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	}
	err = os.Mkdir(dir, 0o700)
	if err == nil {
		err = mount()
	}
	if errors.Is(err, unix.ENODEV) {
		s.Modprobe(ctx, "fs-"+d.Type)
		err = mount()
	}
	if err != nil {
		remove()
		return "", nil, err
	}
	return dir, func() {
		if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
			s.Logf("cannot unmount %s: %v", dir, err)
		}
		remove()
	}, nil
}
