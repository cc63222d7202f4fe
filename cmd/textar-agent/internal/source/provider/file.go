//go:build linux

package provider

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// ReadFunc reads a file of a drive, directory or server, up to limit bytes.
// A missing file is fs.ErrNotExist.
type ReadFunc func(ctx context.Context, name string, limit int64) ([]byte, error)

// openIn opens name as if dir were the root directory, so that no link leads
// out of a drive or an image. It does not wait for the writer of a FIFO.
func openIn(dir, name string) (*os.File, error) {
	const flags = unix.O_RDONLY | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
	if dir == "/" {
		return os.OpenFile(name, flags, 0)
	}
	top, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer top.Close()
	fd, err := unix.Openat2(int(top.Fd()), name, &unix.OpenHow{Flags: flags, Resolve: unix.RESOLVE_IN_ROOT})
	switch {
	case err == nil:
		return os.NewFile(uintptr(fd), name), nil
	case !errors.Is(err, unix.ENOSYS) && !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.EAGAIN):
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	// Without openat2, absolute links are refused rather than followed.
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return root.OpenFile(strings.TrimLeft(name, "/"), flags, 0)
}

// ExistsIn counts a file that cannot be opened, so that reading it says why.
func ExistsIn(dir, name string) bool {
	f, err := openIn(dir, name)
	if err == nil {
		f.Close()
	}
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR)
}

// ReadIn reads a regular file of at most limit bytes, or of any size if limit is 0.
func ReadIn(dir, name string, limit int64) ([]byte, error) {
	f, err := openIn(dir, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", name)
	}
	data, err := ReadAtMost(f, info.Size(), limit)
	if errors.Is(err, ErrTooLarge) {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return data, err
}

// ReadAtMost reads to the end, or fails past a limit that is not 0. The expected
// size need not be right: files in /proc have none, and others may grow.
func ReadAtMost(r io.Reader, expected, limit int64) ([]byte, error) {
	limit = cmp.Or(limit, math.MaxInt64)
	tooLarge := fmt.Errorf("%w of %d bytes", ErrTooLarge, limit)
	if expected > limit {
		return nil, tooLarge
	}
	buf := bytes.NewBuffer(make([]byte, 0, expected+bytes.MinRead))
	if n, err := buf.ReadFrom(io.LimitReader(r, max(limit, limit+1))); err != nil {
		return nil, err
	} else if n > limit {
		return nil, tooLarge
	}
	return buf.Bytes(), nil
}

// OrNone turns a missing or empty file into no user-data.
func OrNone(data []byte, err error) ([]byte, error) {
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0 {
		return nil, nil
	}
	return data, err
}
