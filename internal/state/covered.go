//go:build linux

package state

import (
	"fmt"
	"iter"
	"path/filepath"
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
