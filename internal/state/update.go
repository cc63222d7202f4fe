//go:build linux

package state

import (
	"context"
	"maps"
	"os"
	"path"
	"slices"
	"time"
)

// Update is the last change from one bundle to another, with what it takes to undo it.
type Update struct {
	// Began is the [Boot.Updated] of the bundle that it has brought.
	Began time.Time `json:"began"`
	Stage Stage     `json:"stage"`
	// Boots counts the boots that have worked on it.
	Boots int `json:"boots,omitempty"`
	// Kept lists the archives of the files that it has replaced, oldest first.
	Kept []Kept `json:"kept,omitempty"`
	// Before holds the parts of the state that it has replaced.
	Before struct {
		Progress   Progress `json:"progress,omitzero"`
		Made       Made     `json:"made,omitzero"`
		Superseded string   `json:"superseded,omitempty"`
	} `json:"before"`
}

// Stage says how far an update has come.
type Stage string

// The stages, in order. An update may skip any of them.
const (
	Applying  Stage = "applying"
	Rebooting Stage = "rebooting" // its steps are done, and the next boot has to go well too
	Closed    Stage = "closed"
	Undoing   Stage = "undoing"
	Undone    Stage = "undone" // its files are put back, and the earlier bundle has yet to run
)

// IsOpen reports whether the update may still fail.
func (u *Update) IsOpen() bool { return u != nil && (u.Stage == Applying || u.Stage == Rebooting) }

// Kept is one archive of replaced files.
type Kept struct {
	Digest string `json:"sha256"`
	// Step is the key of the step that has replaced them.
	Step string `json:"step,omitempty"`
	// Dir is the private directory that holds it, relative to the root. It is empty for the state directory.
	Dir string `json:"dir,omitempty"`
}

// Name returns the name of the archive's file.
func (k Kept) Name() string { return keptPrefix + k.Digest }

// Read returns an archive that lies in the state directory.
func (k Kept) Read(dir string) ([]byte, error) { return readAttachment(dir, keptPrefix, k.Digest) }

// Keep puts an archive in the state directory.
func (d *Dir) Keep(k Kept, archive []byte) error { return d.attach(k.Name(), archive) }

// BeginUpdate notes how things stand before an update, and forgets the update before it.
func (s *State) BeginUpdate(began time.Time) {
	s.ForgetUpdate()
	s.Update = &Update{Began: began, Stage: Applying}
	before := &s.Update.Before
	before.Progress, before.Made, before.Superseded = s.Progress, s.Made, s.Superseded
	s.Made.Recent = maps.Clone(s.Made.Recent)
}

// EndUndo goes back to the earlier bundle, once an update is [Undone].
func (s *State) EndUndo() {
	before := s.Update.Before
	s.Progress, s.Made, s.Superseded = before.Progress, before.Made, before.Superseded
	s.Progress.Restored, s.Progress.Returning = true, true
	for _, kept := range s.Update.Kept {
		delete(s.Steps, kept.Step) // an action whose files are gone is no longer done
	}
	s.ForgetUpdate()
}

// ForgetUpdate gives up the means of a rollback. The next [State.Sweep] removes
// the archives that lie outside the state directory.
func (s *State) ForgetUpdate() {
	if s.Update == nil {
		return
	}
	for _, kept := range s.Update.Kept {
		if kept.Dir != "" {
			s.Staging = append(s.Staging, Staging{Name: path.Base(kept.Dir), Dirs: []string{path.Dir(kept.Dir)}})
		}
	}
	s.Update = nil
}

// Offer identifies a source's answer.
type Offer struct {
	// Digest is that of the user-data, and Version is what a conditional request for it takes.
	Digest  string `json:"sha256,omitempty"`
	Version string `json:"version,omitempty"`
}

const updateLockName = "update.lock"

// LockUpdates waits until no other process is updating the machine or taking an update
// back. Those take several runs, between which the lock on the directory is free.
func LockUpdates(ctx context.Context, dir string, waiting func()) (unlock func(), err error) {
	f, err := os.OpenFile(path.Join(dir, updateLockName), os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := flock(ctx, f, waiting); err != nil {
		f.Close()
		return nil, err
	}
	return func() { f.Close() }, nil
}

func (u *Update) keep(k Kept) {
	if u != nil && !slices.Contains(u.Kept, k) {
		u.Kept = append(u.Kept, k)
	}
}
