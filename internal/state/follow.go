//go:build linux

package state

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// Follow moves the state to where path leads now, if a mount has made that
// another directory. The directory under the mount stays up to date too.
func (j *Journal) Follow(ctx context.Context, path string, waiting func()) error {
	d, old := j.dir, j.dir.visible
	if old.isAt(path) {
		old.path = path
		return nil
	}
	next, err := d.reach(ctx, path, waiting)
	if err != nil {
		return err
	}
	d.visible = next
	if _, err := old.root.Lstat(stateName); err == nil {
		d.covered = append(d.covered, old)
	} else {
		defer old.close() // it was removed, not covered
	}
	if err := j.makeWay(next); err != nil {
		return err
	}
	// The state goes first, since a boot record without it would repeat everything.
	j.begun = false
	if err := j.Flush(); err != nil {
		return err
	}
	if err := errors.Join(copyBoot(old, next), d.moveLog()); err != nil {
		return err
	}
	// The directories that lead to it may be new as well.
	return unix.Syncfs(int(next.dir.Fd()))
}

// reach opens and locks the directory at path. After an unmount, that is one
// that was covered.
func (d *Dir) reach(ctx context.Context, path string, waiting func()) (*replica, error) {
	d.covered = slices.DeleteFunc(d.covered, func(r *replica) bool {
		uncovered := r.isAt(path)
		if uncovered {
			r.close()
		}
		return uncovered
	})
	if err := makeDir(path); err != nil {
		return nil, err
	}
	next, err := openReplica(path)
	if err != nil {
		return nil, err
	}
	if err := next.lock(ctx, waiting); err != nil {
		next.close()
		return nil, err
	}
	return next, nil
}

// makeWay deals with a state that the new filesystem holds already. Ours takes
// its place, as ours tells what was done to this root. The other is kept beside
// it, and where it speaks of the same instance, its later dates still count.
func (j *Journal) makeWay(next *replica) error {
	if !Exists(next.path) {
		return nil
	}
	other, err := Read(next.path)
	if err != nil {
		return err
	}
	for slot, date := range other.Dates {
		if other.Instance == j.state.Instance && date.After(j.state.Dates[slot]) {
			j.state.Dates[slot] = date
		}
	}
	if other.Salt == j.state.Salt {
		return nil
	}
	return writeJSON(next, oldStateName, other)
}

// copyBoot brings over the boot record and its bundle, if there are any.
func copyBoot(from, to *replica) error {
	entries, _ := fs.ReadDir(from.root.FS(), ".") // none, if it was removed
	record, err := from.root.ReadFile(bootName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("read the state in %s: %w", from.path, err)
	}
	for _, e := range entries {
		// A bundle is named by its digest, so one that is there needs no copy.
		if _, err := to.root.Lstat(e.Name()); err == nil || !isBundleName(e.Name()) {
			continue
		}
		bundle, err := from.root.ReadFile(e.Name())
		if err == nil {
			err = to.writeFile(e.Name(), bundle)
		}
		if err != nil {
			return err
		}
	}
	return to.writeFile(bootName, record)
}

// moveLog opens the log anew, and copies what this run has written so far.
func (d *Dir) moveLog() error {
	old, start := d.log, d.logStart
	if old == nil {
		return nil
	}
	defer old.Close()
	d.log = nil
	log, err := d.Log()
	if err == nil {
		_, err = io.Copy(log, io.NewSectionReader(old, start, math.MaxInt64-start))
	}
	return err
}

// findCovered opens the directories that hold the same state as path does, and
// that a mount at or above path hides. Without privileges, or before Linux 5.2,
// it finds none.
func findCovered(path string) (covered []*replica) {
	salt := ""
	for dir := path; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if !isMountPoint(dir) {
			continue
		}
		// A clone of the mount above has none of the mounts on top of it.
		parent := filepath.Dir(dir)
		fd, err := unix.OpenTree(unix.AT_FDCWD, parent, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
		if err != nil {
			continue
		}
		hidden := filepath.Join(fmt.Sprint("/proc/self/fd/", fd), path[len(parent):])
		if Exists(hidden) {
			if salt == "" {
				salt = saltOf(path)
			}
			if r, err := openReplica(hidden); err == nil && salt != "" && saltOf(hidden) == salt && !r.isAt(path) {
				r.path = path + " (under the mount at " + dir + ")"
				covered = append(covered, r)
			} else if err == nil {
				r.close()
			}
		}
		unix.Close(fd)
	}
	return covered
}

// saltOf returns what tells one machine's state from another's, or "".
func saltOf(dir string) string {
	var s State
	_, _ = readJSON(dir, stateName, &s) // a damaged one matches none
	return s.Salt
}

func isMountPoint(dir string) bool {
	var st, above unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, 0, 0, &st) != nil || unix.Statx(unix.AT_FDCWD, filepath.Dir(dir), 0, 0, &above) != nil {
		return false
	}
	return st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 || st.Dev_major != above.Dev_major || st.Dev_minor != above.Dev_minor
}
