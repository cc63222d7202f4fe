//go:build linux

package provider

import (
	"cmp"
	"context"
	"path/filepath"
	"strings"
	"time"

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

// Identity returns what tells the machine from its clones.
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
