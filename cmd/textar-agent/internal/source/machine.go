//go:build linux

package source

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/fetch"
)

// metaLimit bounds everything read that is not user-data.
const metaLimit = 1 << 20

// Machine is what the sources look at.
type Machine struct {
	// Root is the directory under which /sys, /proc, /dev, /run, /etc, /boot and
	// /var are read. Only under "/" are kernel modules loaded.
	Root string
	// Credentials is the unit's $CREDENTIALS_DIRECTORY, or empty.
	Credentials string
	// MaxSize limits user-data, in bytes. Zero means no limit.
	MaxSize int64
	// Log, if set, is told of retries and of what was passed over. It may be
	// called from several goroutines.
	Log func(format string, args ...any)
	// Links, if set, returns the cards that have a temporary address so far. It
	// is called again and again while a service cannot be reached otherwise, and
	// at no other time, so its first call may start the temporary network. It
	// must not block, and may be called from several goroutines.
	Links func(Needs) []Link

	// Dial, Backoff and Stall replace the defaults of the same fetch.Options.
	Dial    fetch.DialFunc
	Backoff func(n int) time.Duration
	Stall   time.Duration
}

func (m *Machine) logf(format string, args ...any) {
	if m.Log != nil {
		m.Log(format, args...)
	}
}

func (m *Machine) root() string { return filepath.Clean(cmp.Or(m.Root, "/")) }

func (m *Machine) path(name string) string { return filepath.Join(m.root(), name) }

// text returns a small file without surrounding space, or "" if it is unreadable.
func (m *Machine) text(name string) string {
	data, _ := readIn(m.root(), name, metaLimit)
	return strings.TrimSpace(string(data))
}

// readFile is a [readFunc] for the machine's own files.
func (m *Machine) readFile(_ context.Context, name string, limit int64) ([]byte, error) {
	return readIn(m.root(), name, limit)
}

func (m *Machine) dmi(field string) string { return m.text("/sys/class/dmi/id/" + field) }

// modprobe loads a kernel module. The caller finds out whether that helped.
func (m *Machine) modprobe(ctx context.Context, module string) {
	if m.root() != "/" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if err := exec.CommandContext(ctx, "modprobe", "-q", module).Run(); err != nil {
		m.logf("cannot load the kernel module %s: %v", module, err)
	}
}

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

// existsIn counts a file that cannot be opened, so that reading it says why.
func existsIn(dir, name string) bool {
	f, err := openIn(dir, name)
	if err == nil {
		f.Close()
	}
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR)
}

// readIn reads a regular file of at most limit bytes, or of any size if limit is 0.
func readIn(dir, name string, limit int64) ([]byte, error) {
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
	tooLarge := fmt.Errorf("%s: %w of %d bytes", name, ErrTooLarge, limit)
	var r io.Reader = f
	if limit > 0 {
		if info.Size() > limit {
			return nil, tooLarge
		}
		// Files in /proc have no size, and others may grow.
		r = io.LimitReader(f, max(limit, limit+1))
	}
	buf := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	if _, err := buf.ReadFrom(r); err != nil {
		return nil, err
	}
	if limit > 0 && int64(buf.Len()) > limit {
		return nil, tooLarge
	}
	return buf.Bytes(), nil
}

// orNone turns a missing or empty file into no user-data.
func orNone(data []byte, err error) ([]byte, error) {
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0 {
		return nil, nil
	}
	return data, err
}
