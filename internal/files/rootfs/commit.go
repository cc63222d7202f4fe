//go:build linux

package rootfs

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// An Error is a failure to make one change.
type Error struct {
	Change *Change
	Err    error
}

func (e *Error) Error() string { return e.Change.Place.Path() + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

func wrap(c *Change, err error) error {
	if err == nil {
		return nil
	}
	return &Error{c, err}
}

// ErrIncomplete marks a failure after which the tree is not as it was.
var ErrIncomplete = errors.New("some changes stand; run again to finish")

// spareDescriptors is what two cursors need, one of them in mid-step.
const spareDescriptors = 3

const tempPrefix = ".textar-"

// TempName returns a fresh name for a temporary directory of the agent's.
func TempName() string { return tempPrefix + rand.Text()[:12] }

// IsTempName reports whether name could have come from [TempName].
func IsTempName(name string) bool {
	return strings.HasPrefix(name, tempPrefix) && !strings.Contains(name, "/")
}

// Hooks connect a commit to its caller. Either may be nil.
type Hooks struct {
	// Staging is called before the first write. It is told the name of the
	// temporary directories and where they will be, if there are any, which is
	// what [Root.Sweep] needs after a crash.
	Staging func(name string, dirs []string) error
	// Progress is told the bytes written so far, from several goroutines.
	Progress func(done, total int64)
}

type transaction struct {
	*Batch
	worker
	root  *Root
	outer cursor // for the far side of a rename
	hooks Hooks

	name        string // of every staging directory
	stagings    []*Place
	filesystems map[uint64]int // an open directory on each
	spares      []int
	undo        []func() error
	total       int64
	written     atomic.Int64
}

// Commit makes the changes: it stages them, flushes, renames them into place
// and flushes again. On an error the tree is as it was, unless the error is
// [ErrIncomplete]. Once the renames have begun, ctx no longer stops it.
//
// What is already right is flushed too, since whoever wrote it, such as a run
// that was killed, may not have.
func (b *Batch) Commit(ctx context.Context, hooks Hooks) error {
	tx := &transaction{Batch: b, root: b.root, outer: cursor{root: b.root}, hooks: hooks, name: TempName(), filesystems: map[uint64]int{}}
	tx.worker = worker{cursor{root: b.root}, make([]byte, bufferSize)}
	defer tx.release()
	if err := tx.watchFilesystems(); err != nil {
		return err
	}
	if !slices.ContainsFunc(b.Changes, func(c *Change) bool { return c.Op != Unchanged }) {
		return tx.flush()
	}
	tx.layOut()
	if hooks.Staging != nil {
		dirs := make([]string, len(tx.stagings))
		for i, staging := range tx.stagings {
			dirs[i] = staging.parent.Path()
		}
		if err := hooks.Staging(tx.name, dirs); err != nil {
			return err
		}
	}
	if err := tx.run(ctx); err != nil {
		return tx.rollBack(err)
	}
	err := tx.removeStagings()
	if err == nil {
		err = tx.finishDirectories()
	}
	if err != nil {
		return fmt.Errorf("%w; %w", err, ErrIncomplete)
	}
	return nil
}

func (tx *transaction) run(ctx context.Context) error {
	if err := tx.holdSpares(); err != nil {
		return err
	}
	if err := tx.prepareDirectories(); err != nil {
		return err
	}
	if err := tx.stage(ctx); err != nil {
		return err
	}
	if err := tx.flush(); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := tx.publish(); err != nil {
		return err
	}
	if err := tx.updateInPlace(); err != nil {
		return err
	}
	return tx.flush()
}

func (tx *transaction) rollBack(cause error) error {
	tx.releaseSpares()
	var failures []error
	for _, undo := range slices.Backward(tx.undo) {
		if err := undo(); err != nil {
			failures = append(failures, err)
		}
	}
	if len(failures) > 0 {
		// The staging directories stay, as they hold the old files.
		return fmt.Errorf("%w; rolling back failed too (%w); %w", cause, failures[0], ErrIncomplete)
	}
	// What cannot be removed now is on record, and the next run sweeps it.
	if err := tx.removeStagings(); err != nil {
		cause = fmt.Errorf("%w; the next run removes the temporary files, as this one could not (%w)", cause, err)
	}
	for _, fd := range tx.filesystems {
		_ = unix.Syncfs(fd)
	}
	return cause
}

func (tx *transaction) release() {
	tx.close()
	tx.outer.close()
	for _, fd := range tx.filesystems {
		unix.Close(fd)
	}
}

// step runs one system call's worth of the commit.
func (tx *transaction) step(name string, f func() error) error {
	if tx.root.fault != nil {
		if err := tx.root.fault(name); err != nil {
			return err
		}
	}
	return f()
}

func (tx *transaction) report(n int) {
	if tx.hooks.Progress != nil {
		tx.hooks.Progress(tx.written.Add(int64(n)), tx.total)
	}
}

// watchFilesystems opens a directory on each filesystem of the batch.
// It comes first because syncfs reports only the errors since the open.
func (tx *transaction) watchFilesystems() error {
	for _, c := range tx.Changes {
		dir := c.Place
		if !dir.IsDir() {
			dir = dir.parent
		}
		if _, seen := tx.filesystems[dir.dev]; seen || !dir.Exists {
			continue
		}
		if fd, err := tx.open(dir); err == nil {
			tx.filesystems[dir.dev] = fd
		} else if c.Op != Unchanged || !errors.Is(err, fs.ErrPermission) {
			return &Error{c, fmt.Errorf("open %s: %w", dir.Path(), err)}
		}
	}
	return nil
}

func (tx *transaction) flush() error {
	for _, fd := range tx.filesystems {
		if err := tx.step("flush", func() error { return unix.Syncfs(fd) }); err != nil {
			return fmt.Errorf("flush to disk: %w", err)
		}
	}
	return nil
}

// removeStagings removes as many as it can, and returns the first failure.
func (tx *transaction) removeStagings() (failure error) {
	remove := func(w *worker, staging *Place) error {
		if err := tx.step("remove", func() error { return w.removeAll(staging) }); err != nil && !gone(err) {
			return fmt.Errorf("remove %s: %w", staging.Path(), err)
		}
		return nil
	}
	tx.releaseSpares()
	if inParallel(tx.root, tx.stagings, remove) == nil {
		return nil
	}
	// One at a time takes fewer descriptors.
	for _, staging := range tx.stagings {
		failure = cmp.Or(failure, remove(&tx.worker, staging))
	}
	return failure
}

// holdSpares sets descriptors aside, so that running out still leaves enough to roll back.
func (tx *transaction) holdSpares() error {
	for range spareDescriptors {
		fd, err := unix.FcntlInt(uintptr(tx.root.fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("open the root: %w", err)
		}
		tx.spares = append(tx.spares, fd)
	}
	return nil
}

func (tx *transaction) releaseSpares() {
	for _, fd := range tx.spares {
		unix.Close(fd)
	}
	tx.spares = nil
}
