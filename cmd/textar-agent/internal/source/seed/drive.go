//go:build linux

package seed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/host/udev"
)

const (
	noCloudLabel     = "cidata"
	configDriveLabel = "config-2"

	// driveWait bounds the wait for a device that does not answer.
	driveWait = 10 * time.Second
)

// Drive is a block device, by its name in /sys/class/block.
type Drive struct {
	name string
	volume
	// UDF is set on a disc that can be read as UDF, perhaps besides ISO 9660.
	UDF bool
}

// Node is the device's path. sysfs writes the slash in a name such as cciss/c0d0 as "!".
func (d Drive) Node() string { return "/dev/" + strings.ReplaceAll(d.name, "!", "/") }

func (d Drive) isDisc() bool { return strings.HasPrefix(d.name, "sr") }

func (d Drive) isSeed() bool { return d.is(noCloudLabel) || d.is(configDriveLabel) || d.IsOVF() }

// IsOVF reports whether the drive has the label of an OVF environment.
func (d Drive) IsOVF() bool { return d.is("OVF ENV") || d.is("OVFENV") || d.is("OVF-TRANSPORT") }

// Drives returns the seed drives and the UDF discs. It looks only once.
func (s *Search) Drives(ctx context.Context) []Drive {
	if !s.scanned {
		s.drives, s.scanErr = s.seedDrives(ctx, udev.Timeout)
		s.scanned = true
	}
	return s.drives
}

// labelled returns a reader for the drive with the given label, or nil. Several
// devices may show one drive, so they are refused only if their files differ:
// their order can change between boots, and the instance id must not.
func (s *Search) labelled(ctx context.Context, label string) (devices string, read provider.ReadFunc, err error) {
	var drives []Drive
	var nodes []string
	for _, d := range s.Drives(ctx) {
		if d.is(label) {
			drives, nodes = append(drives, d), append(nodes, d.Node())
		}
	}
	if drives == nil {
		return "", nil, s.scanErr
	}
	devices, s.Answered = strings.Join(nodes, ", "), true
	return devices, func(ctx context.Context, name string, limit int64) ([]byte, error) {
		data, err := s.ReadDrive(ctx, drives[0], name, limit)
		for _, d := range drives[1:] {
			// A partition of a hybrid image may show the label and yet not mount.
			other, otherErr := s.ReadDrive(ctx, d, name, limit)
			switch {
			case otherErr != nil && !errors.Is(otherErr, fs.ErrNotExist):
			case err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, provider.ErrTooLarge):
				data, err = other, otherErr
			case !bytes.Equal(data, other):
				return nil, fmt.Errorf("%s are all labelled %s and differ; attach only one", devices, label)
			}
		}
		return data, err
	}, nil
}

// seedDrives returns the drives with a seed's label, and the UDF discs. While
// there is no seed and udev is busy, a driver may be about to add one, so it looks again.
func (s *Search) seedDrives(parent context.Context, timeout time.Duration) (found []Drive, err error) {
	ctx, cancel := context.WithTimeout(parent, timeout)
	defer cancel()
	probed := map[string]bool{}
	busy := udev.Wait(ctx, os.DirFS(s.Dir()), func() bool {
		found = append(found, s.scanDrives(ctx, probed)...)
		return slices.ContainsFunc(found, Drive.isSeed) || s.NoWait || s.NoLateDrives
	}) != nil
	// An interrupted search must not pass for an empty one.
	if parent.Err() != nil && (busy || len(probed) > 0) && !slices.ContainsFunc(found, Drive.isSeed) {
		return nil, fmt.Errorf("looking for a seed drive: %w", parent.Err())
	}
	return found, nil
}

// scanDrives reads the label of each device that is not yet in probed. They are
// read side by side, so that one that hangs hides no other.
func (s *Search) scanDrives(ctx context.Context, probed map[string]bool) (found []Drive) {
	ctx, cancel := context.WithTimeout(ctx, driveWait)
	defer cancel()
	entries, _ := os.ReadDir(s.Path("/sys/class/block"))
	results := make(chan Drive, len(entries))
	var waiting []string
	for _, entry := range entries {
		d := Drive{name: entry.Name()}
		if probed[d.name] || !s.worthProbing(d) {
			continue
		}
		probed[d.name] = true
		waiting = append(waiting, d.name)
		go func() {
			// Without O_NONBLOCK, opening a CD drive closes its tray and waits for a disc.
			if f, err := os.OpenFile(s.Path(d.Node()), os.O_RDONLY|unix.O_NONBLOCK, 0); err == nil {
				d.volume = readVolume(f)
				d.UDF = d.isDisc() && isUDF(f)
				f.Close()
			}
			results <- d
		}()
	}
	for len(waiting) > 0 {
		select {
		case d := <-results:
			waiting = slices.DeleteFunc(waiting, func(name string) bool { return name == d.name })
			if d.isSeed() || d.UDF {
				found = append(found, d)
			}
		case <-ctx.Done():
			s.Logf("no answer from %s while looking for a seed drive", strings.Join(waiting, ", "))
			waiting = nil
		}
	}
	slices.SortFunc(found, func(a, b Drive) int { return strings.Compare(a.name, b.name) })
	return found
}

// worthProbing leaves out devices that hold no seed, or on which a read blocks.
func (s *Search) worthProbing(d Drive) bool {
	for _, prefix := range []string{"ram", "zram", "fd"} {
		if strings.HasPrefix(d.name, prefix) {
			return false
		}
	}
	if _, err := os.Stat(s.Path(d.Node())); err != nil {
		return false
	}
	sys := "/sys/class/block/" + d.name
	// A CD drive may not learn its size until it is opened.
	empty := s.Text(sys+"/size") == "0" && !d.isDisc()
	return !empty && s.Text(sys+"/dm/suspended") != "1"
}

// ReadDrive reads one file of a drive. Only a file missing from a readable drive
// is fs.ErrNotExist.
func (s *Search) ReadDrive(ctx context.Context, d Drive, name string, limit int64) ([]byte, error) {
	if d.Type == "iso9660" {
		if data, err := readISOFile(s.Path(d.Node()), name, limit); !errors.Is(err, errNeedsMount) {
			return data, err
		}
	}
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
