//go:build linux

package state

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// reserveExtra is how much the state may grow from one write to the next.
const reserveExtra = 16 << 10

// A replica is one open directory that holds the state's files.
type replica struct {
	path    string // for messages
	root    *os.Root
	dir     *os.File
	journal *os.File // the one that the saved state names, if this process began it
}

func makeDir(path string) error {
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	if err == nil {
		err = os.Mkdir(path, 0o700)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("make the state directory: %w", err)
	}
	return nil
}

func openReplica(path string) (*replica, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, fmt.Errorf("open the state directory: %w", err)
	}
	r := &replica{path: path, root: root}
	if r.dir, err = root.Open("."); err != nil {
		root.Close()
		return nil, fmt.Errorf("open the state directory %s: %w", path, err)
	}
	return r, nil
}

func (r *replica) close() {
	r.closeJournal()
	r.dir.Close()
	r.root.Close()
}

func (r *replica) closeJournal() {
	if r.journal != nil {
		r.journal.Close()
		r.journal = nil
	}
}

// isAt reports whether a path leads to this very directory.
func (r *replica) isAt(path string) bool {
	here, err := r.dir.Stat()
	there, pathErr := os.Stat(path)
	return err == nil && pathErr == nil && os.SameFile(here, there)
}

// lockReplica opens a directory, and waits for its lock as [Lock] does.
func lockReplica(ctx context.Context, path string, waiting func()) (*replica, error) {
	r, err := openReplica(path)
	if err != nil {
		return nil, err
	}
	if err := flock(ctx, r.dir, waiting); err != nil {
		r.close()
		return nil, fmt.Errorf("wait for the state directory %s: %w", path, err)
	}
	return r, nil
}

// flock waits for the lock on a file. If it has to wait, it calls waiting, unless that is nil.
func flock(ctx context.Context, f *os.File, waiting func()) error {
	for {
		err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
		if waiting != nil {
			waiting()
			waiting = nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// save replaces the state. Given a name, it also begins that journal. The new
// journal is made first and the old one removed last, so the state on the disk
// always has its own.
func (r *replica) save(s *State, journal string) (err error) {
	r.closeJournal()
	saved := *s
	if saved.Version, saved.Journal = versionAtRest, journal; journal != "" {
		saved.Version = versionWithJournal
		if r.journal, err = r.root.OpenFile(journal, os.O_WRONLY|os.O_APPEND|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return r.writeError(stateName, err)
		}
	}
	if err := writeJSON(r, stateName, &saved); err != nil {
		// If only the last flush failed, the new state is there and needs its journal.
		if data, readErr := r.root.ReadFile(stateName); journal != "" && (readErr == nil && !bytes.Contains(data, []byte(journal)) || errors.Is(readErr, fs.ErrNotExist)) {
			_ = r.root.Remove(journal)
		}
		return err
	}
	_ = r.removeAll(isJournalName, journal) // nothing reads one that the state does not name
	return nil
}

// appendRecord adds a record to the journal, durably.
func (r *replica) appendRecord(record []byte) error {
	_ = r.root.Remove(tempName) // gives back the room that was reserved, if any was
	_, err := r.journal.Write(record)
	if err == nil {
		err = r.journal.Sync()
	}
	if err != nil {
		return r.writeError(filepath.Base(r.journal.Name()), err)
	}
	return nil
}

// reserve holds room for the next write.
func (r *replica) reserve() error {
	size := int64(reserveExtra)
	if info, err := r.root.Lstat(stateName); err == nil {
		size += info.Size()
	}
	f, err := r.root.OpenFile(tempName, os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		defer f.Close()
		err = unix.Fallocate(int(f.Fd()), 0, 0, size)
	}
	for _, full := range []error{unix.ENOSPC, unix.EDQUOT} {
		if errors.Is(err, full) {
			return fmt.Errorf("keep room for the state in %s: %w", r.path, full)
		}
	}
	return nil // not every filesystem can
}

func writeJSON[T State | Boot](r *replica, name string, doc *T) error {
	data, err := json.Marshal(doc)
	if err != nil {
		return r.writeError(name, err)
	}
	return r.writeFile(name, append(data, '\n'))
}

func (r *replica) writeError(name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("write %s: %w", filepath.Join(r.path, name), err)
}

// writeFile replaces a file atomically and durably.
func (r *replica) writeFile(name string, data []byte) error {
	if err := r.replace(name, data); err != nil {
		_ = r.root.Remove(tempName)
		return r.writeError(name, err)
	}
	return nil
}

func (r *replica) replace(name string, data []byte) error {
	_ = r.root.Remove(tempName) // left by reserve or a crash, if it is there
	f, err := r.root.OpenFile(tempName, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Write(data); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	if err := r.root.Rename(tempName, name); err != nil {
		return err
	}
	return r.dir.Sync()
}
