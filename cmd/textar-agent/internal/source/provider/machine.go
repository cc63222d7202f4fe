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
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

// MetaLimit bounds everything read that is not user-data.
const MetaLimit = 1 << 20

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

	// NoWait leaves out the drives that udev has yet to add.
	NoWait bool
	// Tries limits how often a service is asked. Zero leaves that to the context.
	Tries int
	// Version and Downloaded are as in fetch.Options, for user-data at a URL.
	Version    string
	Downloaded func(version string)

	// Dial, Backoff and Stall replace the defaults of the same fetch.Options.
	Dial    fetch.DialFunc
	Backoff func(n int) time.Duration
	Stall   time.Duration
	// RunTool, if set, replaces proc.RunTool for VMware's guest tools.
	RunTool func(context.Context, proc.Tool) error
}

// Logf tells Log, if that is set.
func (m *Machine) Logf(format string, args ...any) {
	if m.Log != nil {
		m.Log(format, args...)
	}
}

// Dir is the root directory.
func (m *Machine) Dir() string { return filepath.Clean(cmp.Or(m.Root, "/")) }

// Path returns where a file of the machine is.
func (m *Machine) Path(name string) string { return filepath.Join(m.Dir(), name) }

// Text returns a small file without surrounding space, or "" if it is unreadable.
func (m *Machine) Text(name string) string {
	data, _ := ReadIn(m.Dir(), name, MetaLimit)
	return strings.TrimSpace(string(data))
}

// ReadFile is a [ReadFunc] for the machine's own files.
func (m *Machine) ReadFile(_ context.Context, name string, limit int64) ([]byte, error) {
	return ReadIn(m.Dir(), name, limit)
}

// Exists reports whether the machine has a file.
func (m *Machine) Exists(name string) bool { return ExistsIn(m.Dir(), name) }

// Identity returns the ids that tell the machine apart from its clones.
func (m *Machine) Identity() platform.Identity {
	return platform.Identify(func(name string) string { return m.Text("/" + name) })
}

// OwnID is the InstanceID of a source that has no id to give.
func (m *Machine) OwnID(context.Context) (string, error) { return m.Identity().OwnID(), nil }

// IDOrOwn checks the id that a source gives, or returns the machine's own if it gives none.
func (m *Machine) IDOrOwn(id string) (string, error) {
	if id == "" {
		return m.Identity().OwnID(), nil
	}
	return CleanID(id)
}

// DMI returns a field of the firmware's tables, by its name in sysfs.
func (m *Machine) DMI(field string) string { return m.Text("/sys/class/dmi/id/" + field) }

// Modprobe loads a kernel module. The caller finds out whether that helped.
func (m *Machine) Modprobe(ctx context.Context, module string) {
	if m.Dir() != "/" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if _, err := proc.Output(ctx, "modprobe", "-q", module); err != nil {
		m.Logf("cannot load the kernel module %s: %v", module, err)
	}
}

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
