//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// This file keeps what an update replaces, and plans to put it back.

// keep saves what a transaction of an update is about to change.
func (r *run) keep(ctx context.Context, s *step, l *layout.Layout) error {
	if !r.boot.updating(r.state) {
		return nil
	}
	var home unix.Stat_t
	if err := unix.Stat(r.target.stateDir, &home); err != nil {
		return err
	}
	archives, err := l.Keep(uint64(home.Dev)) //nolint:unconvert // its width differs by architecture
	if err != nil {
		return err
	}
	for _, top := range slices.Sorted(maps.Keys(archives)) {
		kept := state.Kept{Digest: state.Digest(archives[top]), Step: s.key}
		if err := r.keepArchive(ctx, kept, top, archives[top]); err != nil {
			return fmt.Errorf("keep the files for a rollback: %w", err)
		}
	}
	return nil
}

// keepArchive writes an archive to the state directory or, given the top of
// another filesystem, to a private directory there.
func (r *run) keepArchive(ctx context.Context, kept state.Kept, top string, archive []byte) error {
	if top == "" {
		// A run that is cut short before the record is saved leaves an archive for the next one to remove.
		if err := r.dir.Keep(kept, archive); err != nil {
			return err
		}
		r.journal.Add(state.Change{Kept: &kept}) // the transaction flushes the journal before its first write
		return nil
	}

	// Nothing else would find this one, so its record goes first.
	kept.Dir = path.Join(top, ".textar-kept-"+r.boot.Updated.UTC().Format("20060102T150405.000000000"))
	r.journal.Add(state.Change{Kept: &kept})
	l, o := r.target.newLayout(nil), undoOrigin("update")
	defer l.Close()
	l.Add(&layout.File{Source: o, Path: kept.Dir, Kind: rootfs.Directory, Mode: 0o700, HasMode: true, Owner: "0", Exact: true})
	l.Add(&layout.File{Source: o, Path: path.Join(kept.Dir, kept.Name()), Content: Bytes(archive), Mode: 0o600, HasMode: true, Exact: true})
	l.Finish(func(string, bool) bool { return false })
	if problems, _ := l.Findings(); len(problems) > 0 {
		return problems[0].Err
	}
	_, err := l.Commit(ctx, rootfs.Hooks{Staging: r.recordStaging})
	return err
}

// readKept returns what the state's update has replaced. It warns of an archive that is lost.
func (p *planner) readKept() []layout.Former {
	var archives [][]byte
	for _, kept := range p.state.Update.Kept {
		archive, err := p.readArchive(kept)
		if err != nil {
			p.found.warn(0, "", "some files cannot be put back: "+err.Error())
			continue
		}
		archives = append(archives, archive)
	}
	formers, err := layout.ReadKept(archives...)
	if err != nil {
		p.found.refuse(0, "", fmt.Errorf("read what was kept for a rollback: %w", err))
	}
	return formers
}

func (p *planner) readArchive(kept state.Kept) ([]byte, error) {
	if kept.Dir == "" {
		return kept.Read(p.target.stateDir)
	}
	name := path.Join(kept.Dir, kept.Name())
	archive, err := fs.ReadFile(p.target.root.FS(), name)
	// The top of a filesystem may belong to a user.
	if err == nil && state.Digest(archive) != kept.Digest {
		err = fmt.Errorf("%s has been changed", name)
	}
	return archive, err
}

// planUndo plans to put back the files that the state's update has replaced, and to remove
// the assets that it has made. That takes no bundle, so it works with no network and no key.
func (p *planner) planUndo(ctx context.Context, r *router) {
	update, o := p.state.Update, undoOrigin("rollback")
	if update == nil {
		p.found.refuse(0, "", errors.New("there is no update to take back"))
		return
	}
	mayOverwrite := p.agent.Force || update.Stage == state.Undoing
	for _, former := range p.readKept() {
		f := former.File
		f.Source = o
		switch {
		case !p.main.CanRestore(f):
			p.found.warnOf(o, f.Path+" is not put back, since something else stands in its way")
		case !mayOverwrite && former.Left != "" && !slices.Contains([]string{former.Left, former.Was}, p.main.Fingerprint(f.Path)):
			p.found.failFile(f, errors.New("it has been changed since the update; save what you need of it, and use --force"))
		default:
			r.addOwn(f)
		}
	}
	update.Stage = state.Undoing

	before, err := update.Before.Made.Read(p.target.stateDir)
	if err != nil {
		p.found.warnOf(o, "the update's accounts and the like stay: "+err.Error())
		return
	}
	made := p.readMade(p.target)
	for _, key := range slices.Sorted(maps.Keys(made)) {
		kind, name, _ := strings.Cut(key, " ")
		record := made[key]
		wasThere := before[key].Origin != "" && !before[key].Pruned
		if kind == FileAsset || wasThere || record.Origin != state.OfBundle && record.Origin != state.OfUpdate {
			continue
		}
		effects, err := p.askPruner(r, o, Asset{Kind: kind, Name: name, Detail: record.Detail})
		if err == nil {
			r.take(ctx, o, effects)
		} else if !errors.Is(err, errGone) {
			p.found.warnOf(o, fmt.Sprintf("the %s %s stays: %v", kind, name, err))
		}
	}
}
