//go:build linux

package state

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// DefaultDir is the state directory's name in a root.
const DefaultDir = "var/lib/textar-agent"

// LogName is the file that holds the output of actions.
const LogName = "output.log"

const (
	stateName    = "state.json"
	oldStateName = stateName + ".1"
	tempName     = "write.tmp"
	oldLogName   = LogName + ".1"
	// formattingName is a note that older agents kept while mkfs ran.
	formattingName = "formatting"
	rotateAt       = 16 << 20
)

// Path returns the real path of a root's state directory, or of the one given.
func Path(root *rootfs.Root, given string) (string, error) {
	if given != "" {
		return rootfs.RealPath(given)
	}
	return root.HostPath(DefaultDir)
}

// A Dir is a state directory that this process has locked.
//
// A mount may cover the directory, and a boot may start before that mount is
// there. So every write goes both to the directory that the path leads to now,
// and to the covered ones that hold the same state.
type Dir struct {
	visible *replica
	covered []*replica

	log      *os.File
	logStart int64 // the log's size when this process opened it
}

// Create makes a state directory if it is missing, and locks it as [Lock] does.
func Create(ctx context.Context, path string, waiting func()) (*Dir, error) {
	if err := makeDir(path); err != nil {
		return nil, err
	}
	return Lock(ctx, path, waiting)
}

// Open opens a state directory that this process has locked already.
func Open(path string) (*Dir, error) {
	visible, err := openReplica(path)
	if err != nil {
		return nil, err
	}
	return &Dir{visible: visible, covered: findCovered(path)}, nil
}

// Lock waits for its turn at a state directory, and calls waiting, if that is
// set, when it has to wait. The lock is on the directory itself, so taking it
// writes nothing, unless the state has to be brought up from under a mount.
func Lock(ctx context.Context, path string, waiting func()) (*Dir, error) {
	for {
		visible, err := lockReplica(ctx, path, waiting)
		if err != nil {
			return nil, err
		}
		if !visible.isAt(path) {
			visible.close() // the agent before this one mounted something over it
			continue
		}
		if err := visible.adopt(); err != nil {
			visible.close()
			return nil, err
		}
		return &Dir{visible: visible, covered: findCovered(path)}, nil
	}
}

// Path returns where the directory is.
func (d *Dir) Path() string { return d.visible.path }

// Close releases the lock.
func (d *Dir) Close() {
	d.closeLog()
	_ = d.each(func(r *replica) error { r.close(); return nil })
}

// each does the same to every replica, the visible one first.
func (d *Dir) each(do func(*replica) error) error {
	if d == nil {
		return nil
	}
	err := do(d.visible)
	for _, r := range d.covered {
		err = errors.Join(err, do(r))
	}
	return err
}

// Save replaces the state, durably.
func (d *Dir) Save(s *State) error {
	return d.each(func(r *replica) error { return r.save(s, "") })
}

// Log returns the log, open for appending until the directory is closed or
// moves. A large one is first set aside, in place of the last such.
func (d *Dir) Log() (*os.File, error) {
	if d == nil {
		return nil, errors.New("there is no state directory to hold the log")
	}
	if d.log != nil {
		return d.log, nil
	}
	root := d.visible.root
	if info, err := root.Lstat(LogName); err == nil && info.Size() > rotateAt {
		_ = root.Rename(LogName, oldLogName) // if this fails, the log only grows
	}
	f, err := root.OpenFile(LogName, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("open the log in %s: %w", d.Path(), err)
	}
	d.log = f
	d.logStart, _ = f.Seek(0, io.SeekEnd)
	return f, nil
}

func (d *Dir) closeLog() {
	if d.log != nil {
		d.log.Close()
		d.log = nil
	}
}

// Clean removes the agent's own files from the directory, and no others.
func (d *Dir) Clean() error {
	return d.each(func(r *replica) error {
		// The boot record goes first, since a state without it repeats nothing.
		if err := r.forgetBoot(); err != nil {
			return err
		}
		for _, name := range []string{stateName, oldStateName, tempName, LogName, oldLogName, formattingName, updateLockName} {
			if err := r.root.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("clean %s: %w", r.path, err)
			}
		}
		return errors.Join(r.removeAll(isJournalName), r.removeAll(isOfState), r.dir.Sync())
	})
}
