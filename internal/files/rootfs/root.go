//go:build linux

// Package rootfs reads and changes a directory tree as if it were "/".
//
// The kernel is never asked to follow a link. A [Tree] resolves names itself,
// one component at a time, to places whose paths hold no links, and every later
// system call walks such a path with O_NOFOLLOW. So a link that appears after
// planning makes a call fail and cannot redirect it, on any kernel.
//
// A [Batch] compares wanted changes with the tree and commits them as one
// transaction.
package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Root is an open target root. It may not exist yet, and is then empty.
type Root struct {
	path     string
	fd       int // -1 while the directory does not exist
	uid, gid uint32
	umask    fs.FileMode

	firstFault atomic.Pointer[error]

	// fault lets tests fail a step of a commit.
	fault func(step string) error
}

// Open opens the root at dir.
func Open(dir string) (*Root, error) {
	path, err := RealPath(dir)
	if err != nil {
		return nil, err
	}
	r := &Root{path: path, fd: -1, uid: uint32(os.Geteuid()), gid: uint32(os.Getegid()), umask: readUmask()}
	if err := r.Reopen(); err != nil {
		return nil, err
	}
	return r, nil
}

// Reopen finds the root again by its path, since it may have been made, or
// mounted over, after it was opened.
func (r *Root) Reopen() error {
	if err := r.open(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (r *Root) open() error {
	fd, err := openat(unix.AT_FDCWD, r.path, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return &fs.PathError{Op: "open root", Path: r.path, Err: err}
	}
	_ = r.Close() // the old descriptor was never written to
	r.fd = fd
	return nil
}

// RealPath makes a host path absolute, and resolves the links in as much of it
// as can be seen.
func RealPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	for rest := ""; ; {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return filepath.Join(resolved, rest), nil
		} else if path == "/" {
			return "", err
		}
		path, rest = filepath.Dir(path), filepath.Join(filepath.Base(path), rest)
	}
}

// readUmask prefers /proc, since the system call reads the mask by changing it.
func readUmask() fs.FileMode {
	status, _ := os.ReadFile("/proc/self/status")
	if _, rest, ok := strings.Cut(string(status), "\nUmask:\t"); ok && len(rest) >= 4 {
		if mask, err := strconv.ParseUint(rest[:4], 8, 32); err == nil {
			return fs.FileMode(mask)
		}
	}
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return fs.FileMode(mask)
}

// Close releases the root.
func (r *Root) Close() error {
	if r.fd < 0 {
		return nil
	}
	return unix.Close(r.fd)
}

// Path returns the root's real path on the host.
func (r *Root) Path() string { return r.path }

// UID returns the user as whom the root is changed.
func (r *Root) UID() uint32 { return r.uid }

// GID returns that user's group.
func (r *Root) GID() uint32 { return r.gid }

// Exists reports whether the root is there.
func (r *Root) Exists() bool { return r.fd >= 0 }

// Live reports whether this is the root of the running system.
func (r *Root) Live() bool { return r.path == "/" }

// Create makes the root if it is missing.
func (r *Root) Create() error {
	if r.Exists() {
		return nil
	}
	if err := os.MkdirAll(r.path, 0o755); err != nil {
		return err
	}
	return r.open()
}

// Inside returns the name in the root of a real host path, if it has one.
func (r *Root) Inside(hostPath string) (string, bool) {
	name, err := filepath.Rel(r.path, hostPath)
	return name, err == nil && fs.ValidPath(name)
}

// HostPath resolves a name in the root to a host path with no links.
func (r *Root) HostPath(name string) (string, error) {
	t := r.Tree()
	defer t.Close()
	landing, err := t.Resolve(name, true)
	if err != nil {
		return "", fmt.Errorf("%s: %w", filepath.Join(r.path, name), err)
	}
	return filepath.Join(r.path, landing.Place.Path()), nil
}

// Sync flushes what other processes have written under the root.
func (r *Root) Sync() error {
	if r.Live() || r.holdsMounts() {
		unix.Sync() // they may have written to any filesystem
		return nil
	}
	fd, err := openat(r.fd, ".", unix.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Syncfs(fd)
}

// holdsMounts reports whether anything is mounted beneath the root.
func (r *Root) holdsMounts() bool {
	mounts, _ := os.ReadFile("/proc/thread-self/mounts")
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(r.path)
	return strings.Contains(string(mounts), " "+escaped+"/")
}

// trusts reports whether a user is one whose links are followed anywhere.
func (r *Root) trusts(uid uint32) bool { return uid == 0 || uid == r.uid }

func openat(dir int, name string, flags int, perm uint32) (int, error) {
	for {
		fd, err := unix.Openat(dir, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, perm)
		if !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}

// IsFault reports whether an error is the system's, such as a failing disk or a
// lack of descriptors, and so says nothing about what is in the root.
func IsFault(err error) bool {
	faults := []error{syscall.EIO, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.EAGAIN}
	return slices.ContainsFunc(faults, func(fault error) bool { return errors.Is(err, fault) })
}

// TakeFault returns the first fault that a [Tree] or [Root.FS] has met since
// the last call. A reader may have taken it for a missing file.
func (r *Root) TakeFault() error {
	if err := r.firstFault.Swap(nil); err != nil {
		return *err
	}
	return nil
}

// note keeps an error if it is a fault.
func (r *Root) note(err error) {
	if IsFault(err) {
		r.firstFault.CompareAndSwap(nil, new(err))
	}
}
