//go:build linux

package state

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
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
