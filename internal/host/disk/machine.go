package disk

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/host/udev"
)

// A Machine is the running system. The zero value is ready for use.
type Machine struct {
	// Log takes the tools' output, and a line for each thing that is done.
	Log io.Writer
	// Warn, if set, takes what the machine's owner has to know, in place of the Log.
	Warn func(format string, args ...any)
	// Memory is what earlier runs have done to the disks.
	Memory Memory
	// Timeout is how long to wait for a device, or for its lock. Zero is [DefaultTimeout].
	Timeout time.Duration

	// Tests put a made-up /sys, /proc and /dev under root, and stand in for
	// the kernel around each tool.
	root string
	exec func(context.Context, proc.Tool) error
}

// DefaultTimeout is how long a device that is attached late is waited for.
const DefaultTimeout = 30 * time.Second

// path returns where a file of the machine is.
func (m *Machine) path(name string) string { return m.root + name }

func (m *Machine) paths(names []string) (paths []string) {
	for _, name := range names {
		paths = append(paths, m.path(name))
	}
	return paths
}

func (m *Machine) files() fs.FS { return os.DirFS(m.path("/")) }

func (m *Machine) exists(name string) bool {
	_, err := os.Stat(m.path(name))
	return err == nil
}

func (m *Machine) logf(format string, args ...any) {
	if m.Log != nil {
		_, _ = fmt.Fprintf(m.Log, format+"\n", args...) // a lost remark is no reason to stop
	}
}

func (m *Machine) warnf(format string, args ...any) {
	if m.Warn == nil {
		m.logf(format, args...)
		return
	}
	m.Warn(format, args...)
}

// start runs a tool to its end, and names it in the error.
func (m *Machine) start(ctx context.Context, tool proc.Tool) error {
	run := m.exec
	if run == nil {
		run = proc.RunTool
	}
	if err := run(ctx, tool); err != nil {
		return fmt.Errorf("%s: %w", tool.Args[0], err)
	}
	return nil
}

// run runs a tool that changes something, and logs what it prints.
func (m *Machine) run(ctx context.Context, args ...string) error {
	return m.start(ctx, proc.Tool{Args: args, Log: m.Log})
}

// query runs a tool that only reads, and decodes the JSON that it prints.
func query[T any](ctx context.Context, m *Machine, args ...string) (T, error) {
	var out bytes.Buffer
	var result T
	if err := m.start(ctx, proc.Tool{Args: args, Stdout: &out}); err != nil || out.Len() == 0 {
		return result, err
	}
	if err := json.Unmarshal(out.Bytes(), &result); err != nil {
		return result, fmt.Errorf("read the output of %s: %w", args[0], err)
	}
	return result, nil
}

// ErrNoTool says that a program is missing. The error that wraps it names the program.
var ErrNoTool = proc.ErrNotInstalled

// errTimeout says that a wait has outlasted [Machine.Timeout].
var errTimeout = errors.New("timed out")

func (m *Machine) timeout() time.Duration { return cmp.Or(m.Timeout, DefaultTimeout) }

// await calls done until it returns true.
func (m *Machine) await(ctx context.Context, done func() bool) error {
	for deadline := time.Now().Add(m.timeout()); !done(); {
		if time.Now().After(deadline) {
			return errTimeout
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(50 * time.Millisecond):
		}
	}
	return nil
}

// awaitUdev calls done until it returns true, or udev is idle. What has not come by then counts as absent.
func (m *Machine) awaitUdev(ctx context.Context, done func() bool) {
	ctx, cancel := context.WithTimeout(ctx, m.timeout())
	defer cancel()
	_ = udev.Wait(ctx, m.files(), done)
}

// locked runs change while it holds the lock that udev honours on each of some whole disks.
// Otherwise udev reads the table again midway, and the partitions vanish until it has finished.
func (m *Machine) locked(ctx context.Context, disks []string, change func() error) error {
	for _, disk := range slices.Compact(slices.Sorted(slices.Values(disks))) {
		f, err := os.Open(m.path(disk))
		if err != nil {
			return err
		}
		defer f.Close()
		if err := m.await(ctx, func() bool { return tryLock(f) }); err != nil {
			return fmt.Errorf("another program has locked %s: %w", disk, err)
		}
	}
	return change()
}

// settle has udev look at a disk again, and waits for the links that result.
// A bare "udevadm settle" can return before the event exists.
func (m *Machine) settle(ctx context.Context, disk string) {
	b, ok := m.lookup(disk)
	if !ok || !udev.Running(m.files()) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, m.timeout())
	defer cancel()
	// Whoever needs a link waits for it, so a failure here is only noted.
	if err := m.run(ctx, "udevadm", "trigger", "--action=change", "--settle", "--parent-match="+b.dir); err != nil {
		m.logf("udev has not confirmed the change to %s: %v", disk, err)
	}
}
