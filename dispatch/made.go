//go:build linux

package dispatch

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// This file keeps the record of what the machine's bundles have made.

// networkFile stands in for the fingerprint of a file that the network stage has written.
const networkFile = "network"

func assetKey(kind, name string) string { return kind + " " + name }

// readMade returns the record, which it reads at the first call. One that is damaged
// must not stop a boot, so it is given up. What it held then counts as the image's.
func (a *agenda) readMade(t *target) state.Assets {
	if a.made == nil {
		a.startReadingMade(t)
		var err error
		if a.made, err = a.madeAhead(); err != nil {
			a.state.Warn("what earlier bundles made can no longer be pruned: " + err.Error())
			a.state.Made, a.made = state.Made{}, state.Assets{}
		}
	}
	return a.made
}

// startReadingMade reads the record in the background. Nothing changes it before [agenda.readMade].
func (a *agenda) startReadingMade(t *target) {
	if a.madeAhead == nil {
		record, dir := state.Made{File: a.state.Made.File, Recent: maps.Clone(a.state.Made.Recent)}, t.stateDir
		read := sync.OnceValues(func() (state.Assets, error) { return record.Read(dir) })
		go func() { _, _ = read() }()
		a.madeAhead = read
	}
}

// recordOf returns the record of an asset that a bundle asks for. Whoever made it first stays its origin.
func recordOf(last state.Asset, existing bool, detail string) state.Asset {
	if !existing {
		return state.Asset{Origin: state.OfBundle, Detail: detail}
	}
	return state.Asset{Origin: cmp.Or(last.Origin, state.OfImage), Detail: detail}
}

// noteAssets puts the handlers' assets on record. The run saves that before its first change.
func (p *planner) noteAssets(assets []Asset) {
	for _, a := range assets {
		key := assetKey(a.Kind, a.Name)
		switch {
		case a.Kind == FileAsset:
		case a.Transient:
			p.setMade(key, state.Asset{Origin: state.OfUpdate, Detail: a.Detail})
		default:
			p.setMade(key, recordOf(p.readMade(p.target)[key], a.Existing, a.Detail))
		}
	}
}

func (p *planner) setMade(key string, asset state.Asset) {
	if made := p.readMade(p.target); made[key] != asset {
		made[key] = asset
		p.state.Made.Add(state.Assets{key: asset})
	}
}

// noteFiles puts a transaction's files on record before they are written. Only now is it
// sure which are new, since an earlier step may have installed a package or mounted a disk.
func (r *run) noteFiles(s *step, l *layout.Layout) {
	if r.agent.Boot == nil || s.job() != nil || r.boot.Undo {
		return
	}
	made, changes := r.readMade(r.target), state.Assets{}
	for c := range l.Changes() {
		// A later plan knows of an action's files only by its Creates.
		if !isWhole(c.File) || c.For != nil || !s.isTransaction() && !slices.Contains(s.Creates, c.File.Path) {
			continue
		}
		key := assetKey(FileAsset, c.RealPath)
		last, known := made[key]
		if known && last.Origin != "" && c.Op == rootfs.Unchanged {
			continue
		}
		detail := networkFile
		if s.Phase != Network {
			detail = c.Fingerprint()
		}
		made[key] = recordOf(last, c.Op != rootfs.Create, detail)
		changes[key] = made[key]
	}
	if len(changes) > 0 {
		r.journal.Add(state.Change{Made: changes})
	}
}

// isWhole reports whether a file or a link is wholly the bundle's, so that pruning may remove it.
func isWhole(f *layout.File) bool {
	isFile := f.Kind == rootfs.Regular || f.Kind == rootfs.Symlink || f.Kind == rootfs.Hardlink
	return isFile && f.Edit == nil && !f.Shared && !f.Rotation
}

// noteOlderAgentsWork puts on record what the last bundle asks for, if an agent that kept
// no record has run it. Nothing tells which of that the image had, so none of it is ever pruned.
func (p *planner) noteOlderAgentsWork(ctx context.Context, request Request) {
	last, _ := state.ReadBoot(p.target.stateDir) // a damaged record stops every boot and update
	if last != nil && last.Updated.Equal(p.boot.Updated) {
		last = last.Previous // this update has stored its bundle, and was then cut short
	}
	if last == nil {
		return
	}
	data, _ := last.ReadBundle(p.target.stateDir) // with no bundle, there is nothing to list
	bundle := admit(p.agent.Policy, "", data, last.Accepted)
	if bundle.archive == nil {
		return
	}
	r := newRouter(p.agent.Policy, p.agent.Handlers, bundle.found, request)
	r.addFile, r.handlerErrors = func(*layout.File) {}, &findings{}
	r.facts = factSource{values: p.state.Update.Before.Progress.Facts}
	r.values = p.values.newSet(bundle, r.facts.values)
	r.route(ctx, bundle)
	for _, f := range r.allFiles() {
		if isWhole(f) {
			r.assets = append(r.assets, Asset{Kind: FileAsset, Name: p.main.RealPath(f.Path, false)})
		}
	}
	for _, a := range r.assets {
		if key := assetKey(a.Kind, a.Name); !a.Transient && p.readMade(p.target)[key].Origin == "" {
			p.setMade(key, state.Asset{Origin: state.Unproven, Detail: a.Detail})
		}
	}
}

// allFiles returns the files of the main transaction and of the actions that are still with the router.
func (r *router) allFiles() []*layout.File {
	files := slices.Clip(r.soFar.files)
	for _, a := range r.actions {
		files = append(files, a.files...)
	}
	return files
}
