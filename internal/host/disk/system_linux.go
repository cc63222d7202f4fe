package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"unsafe"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Mounts returns what the root's /proc shows as mounted, in the order of mounting.
func Mounts(root fs.FS) []MountInfo {
	data, _ := fs.ReadFile(root, "proc/self/mountinfo")
	var all []MountInfo
	// Each line is parsed alone, so that one that is too long for the library hides no other.
	for line := range bytes.Lines(data) {
		parsed, _ := mountinfo.GetMountsFromReader(bytes.NewReader(line), nil)
		for _, m := range parsed {
			all = append(all, MountInfo{
				Device: fmt.Sprintf("%d:%d", m.Major, m.Minor), Source: m.Source, Root: m.Root,
				Dir: m.Mountpoint, Type: m.FSType, ReadOnly: strings.HasPrefix(m.Options, "ro"),
			})
		}
	}
	return all
}

func tryLock(f *os.File) bool { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil }

// deviceNumber returns a block device's number as sysfs writes it, or "".
func deviceNumber(info fs.FileInfo) string {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || info.Mode().Type() != fs.ModeDevice {
		return ""
	}
	number := uint64(stat.Rdev) //nolint:unconvert // the type differs by architecture
	return fmt.Sprintf("%d:%d", unix.Major(number), unix.Minor(number))
}

// claimed asks the kernel whether anything has the device for itself. That
// finds the uses that no list shows, such as a mount in another namespace.
func claimed(name string) bool {
	f, err := os.OpenFile(name, os.O_RDONLY|unix.O_EXCL, 0)
	if err == nil {
		f.Close()
	}
	return errors.Is(err, unix.EBUSY)
}

// xfsSize asks the XFS that is mounted at dir for its size. It returns 0 if it cannot.
func xfsSize(dir string) int64 {
	f, err := os.Open(dir)
	if err != nil {
		return 0
	}
	defer f.Close()
	const getGeometry = 0x8070587C // XFS_IOC_FSGEOMETRY_V4, which fills 112 bytes
	var geometry struct {
		blockSize uint32
		_         [7]uint32
		blocks    uint64
		_         [9]uint64
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), getGeometry, uintptr(unsafe.Pointer(&geometry))); errno != 0 {
		return 0
	}
	return int64(geometry.blockSize) * int64(geometry.blocks)
}

// syncFilesystem flushes the whole filesystem that holds dir.
func syncFilesystem(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Syncfs(int(f.Fd()))
}

// secretFile returns a file that holds a key and exists only in memory. A tool can
// open it by its name for as long as it is open, and it is gone when the agent is.
func secretFile(key []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate("key", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make a file in memory for a key: %w", err)
	}
	f := os.NewFile(uintptr(fd), fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd))
	_, err = f.Write(key)
	if err := errors.Join(err, f.Chmod(0o600)); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// isPlainDir reports whether a directory has the owner and the mode that a new filesystem's top has.
func isPlainDir(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Uid == 0 && stat.Gid == 0 && info.Mode() == fs.ModeDir|0o755
}
