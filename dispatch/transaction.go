//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// layOut returns a transaction's files in the root as earlier steps have left
// it. By now every owner has to exist, and a problem is a failure.
func (r *run) layOut(s *step) (*layout.Layout, error) {
	if s.layout != nil {
		return s.layout, nil
	}
	_ = r.target.root.TakeFault() // one that an action met was that action's to handle
	l := r.target.newLayout(nil)
	defer l.Close()
	for _, f := range s.files {
		l.Add(f)
	}
	l.Finish(func(string, bool) bool { return false })

	found := &findings{bundle: r.plan.Bundle}
	problems, _ := l.Findings()
	for _, p := range problems {
		if originOf(p.File).IsJob() {
			return nil, fmt.Errorf("%s: %w", p.File.Path, p.Err)
		}
		found.failFile(p.File, p.Err)
	}
	if err := r.target.fault(found); err != nil {
		return nil, err
	}
	if err := found.err(); err != nil {
		// Problems would promise that nothing has run, so this is a plain error.
		return nil, &placedError{text: err.Error()}
	}
	return l, nil
}

// writeFor commits the files that a running action hands in.
func (r *run) writeFor(ctx context.Context, action *step, files []File) error {
	var s step
	for i := range files {
		s.files = append(s.files, files[i].from(action.origin))
	}
	l, err := r.layOut(&s)
	if err != nil {
		return err
	}
	return r.commit(ctx, action, l, nil)
}

// commit writes the files of a step's layout, and labels them.
func (r *run) commit(ctx context.Context, s *step, l *layout.Layout, progress func(done, total int64)) error {
	staging := func(name string, dirs []string) error {
		if err := r.recordStaging(name, dirs); s.job() == nil {
			return err
		}
		return nil // a job goes on without the journal
	}
	if err := r.keep(ctx, s, l); err != nil {
		return r.commitError(nil, err)
	}
	r.noteFiles(s, l)
	if err := r.commitError(l.Commit(ctx, rootfs.Hooks{Staging: staging, Progress: progress})); err != nil {
		return err
	}
	return r.relabel(ctx, l)
}

// recordStaging comes before a transaction's first write. The temporary
// directories stay on record after the commit has removed them, because that
// removal is not flushed, and a power cut may bring them back.
func (r *run) recordStaging(name string, dirs []string) error {
	if len(dirs) > 0 {
		r.journal.Add(state.Change{Staging: &state.Staging{Name: name, Dirs: dirs}})
	}
	if err := r.asJournalError(r.journal.Flush()); err != nil {
		return err
	}
	return r.journal.Reserve()
}

// commitError puts a failed commit in the bundle's terms.
func (r *run) commitError(file *layout.File, err error) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, rootfs.ErrIncomplete) {
		err = fmt.Errorf("%w; no file was changed", err)
	}
	if file == nil {
		return r.errorAt(0, "", err)
	}
	o := originOf(file)
	if o.IsJob() {
		return err
	}
	if e, ok := errors.AsType[*rootfs.Error](err); ok && e.Change.Place.Path() == o.Label() {
		return r.errorAt(o.bundleLine(file.Line), "", err) // the error starts with the name
	}
	return r.errorAt(o.bundleLine(file.Line), o.Label(), err)
}
