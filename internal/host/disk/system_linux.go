package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

const searchPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

func lookPath(name string) (string, bool) {
	for dir := range strings.SplitSeq(searchPath, ":") {
		if program := filepath.Join(dir, name); unix.Access(program, unix.X_OK) == nil {
			return program, true
		}
	}
	return "", false
}

func execute(ctx context.Context, c command) error {
	program, found := lookPath(c.args[0])
	if !found {
		return ErrNoTool
	}
	return proc.Run(ctx, proc.Spec{
		Path: program, Args: c.args, Dir: "/", Env: []string{"PATH=" + searchPath, "LC_ALL=C.UTF-8"},
		Stdin: strings.NewReader(c.stdin), Stdout: c.stdout, Output: c.stderr,
	})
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
