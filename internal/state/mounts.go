//go:build linux

package state

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// hiddenStates yields each directory with a state that a mount at or above path
// hides: a path that leads there during the loop's turn, and the mount point.
// Without privileges, or before Linux 5.2, it finds none.
func hiddenStates(path string) iter.Seq2[string, string] {
	return func(yield func(hidden, mountPoint string) bool) {
		for dir, more := path, true; more && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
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
			more = !holdsState(hidden) || yield(hidden, dir)
			unix.Close(fd)
		}
	}
}

// withState calls use with the directory that has the state of path. That is
// path itself, unless it has none and a mount hides one, as when a bundle's
// fstab line first takes effect at the next boot.
func withState(path string, use func(dir string)) {
	root, inRoot := strings.CutSuffix(path, "/"+DefaultDir)
	if inRoot && !holdsState(path) {
		for hidden, mountPoint := range hiddenStates(path) {
			// Under a mount of the whole root lies another machine.
			if len(mountPoint) > len(root) {
				use(hidden)
				return
			}
		}
	}
	use(path)
}

// adopt copies a state that a mount hides into the directory on top, if that has none.
func (r *replica) adopt() (err error) {
	withState(r.path, func(dir string) {
		if dir != r.path {
			err = r.copyFrom(dir)
		}
	})
	return err
}

func (r *replica) copyFrom(dir string) error {
	s, err := read(dir)
	if err != nil {
		return fmt.Errorf("under the mount over %s: %w", r.path, err)
	}
	hidden, err := openReplica(dir)
	if err != nil {
		return err
	}
	defer hidden.close()
	if err := r.takeOver(); err != nil {
		return err
	}
	if err := r.save(s, ""); err != nil {
		return err
	}
	return copyBoot(hidden, r)
}

// findCovered opens the hidden directories that hold the same state as path does.
func findCovered(path string) (covered []*replica) {
	for hidden, mountPoint := range hiddenStates(path) {
		if salt := saltOf(path); salt == "" || salt != saltOf(hidden) {
			continue
		}
		if r, err := openReplica(hidden); err == nil && !r.isAt(path) {
			r.path = path + " (under the mount at " + mountPoint + ")"
			covered = append(covered, r)
		} else if err == nil {
			r.close()
		}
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
	if err := j.makeWay(next); err != nil {
		next.close()
		return err
	}
	d.visible = next
	if _, err := old.root.Lstat(stateName); err == nil {
		d.covered = append(d.covered, old)
	} else {
		defer old.close() // it was removed, not covered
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
	return lockReplica(ctx, path, waiting)
}

// makeWay deals with a state that the new filesystem holds already. Ours takes
// its place, as ours tells what was done to this root. The other is kept beside
// it, and where it speaks of the same instance, its later dates still count.
func (j *Journal) makeWay(next *replica) error {
	if !holdsState(next.path) {
		return next.takeOver()
	}
	other, err := read(next.path)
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
	if err := writeJSON(next, oldStateName, other); err != nil {
		return err
	}
	return next.takeOver()
}

// takeOver readies a directory that holds no state of this machine's. A boot
// record in it would have the next boot run a bundle that was never accepted here.
func (r *replica) takeOver() error {
	// Not every filesystem has owners and modes.
	_ = r.dir.Chown(unix.Geteuid(), unix.Getegid())
	_ = r.dir.Chmod(0o700)
	return r.forgetBoot()
}

// copyBoot brings over the attachments and the boot record, if there are any.
func copyBoot(from, to *replica) error {
	names, _ := from.list() // none, if it was removed
	for _, name := range names {
		// An attachment is named by its digest, so one that is there needs no copy.
		if _, err := to.root.Lstat(name); err == nil || !isBundleName(name) && !isOfState(name) {
			continue
		}
		data, err := from.root.ReadFile(name)
		if err == nil {
			err = to.writeFile(name, data)
		}
		if err != nil {
			return err
		}
	}
	record, err := from.root.ReadFile(bootName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("read the state in %s: %w", from.path, err)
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
