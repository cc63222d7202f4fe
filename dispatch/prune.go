//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

// errGone says that a leftover is no longer there.
var errGone = errors.New("it is gone")

// planLeftovers lists what is on record and not in the bundle, and plans to prune what may be.
func (p *planner) planLeftovers(ctx context.Context, r *router) {
	made, o := p.readMade(p.target), undoOrigin("prune")
	var removals []Leftover
	for _, key := range p.lacking(r) {
		kind, name, _ := strings.Cut(key, " ")
		record := made[key]
		effects, err := p.judgeLeftover(r, o, Asset{Kind: kind, Name: name, Detail: record.Detail}, record.Origin)
		// What the image had is listed once, and is then the machine's own business.
		if errors.Is(err, errGone) || record.Origin == state.OfImage || kind == FileAsset && record.Origin == state.Unproven {
			p.setMade(key, state.Asset{})
		}
		switch {
		case errors.Is(err, errGone):
		case err != nil:
			p.plan.Leftovers = append(p.plan.Leftovers, Leftover{Kind: kind, Name: name, Reason: err.Error()})
		case kind == FileAsset:
			removals = append(removals, Leftover{Kind: kind, Name: name, Pruned: true})
		default:
			p.plan.Leftovers = append(p.plan.Leftovers, Leftover{Kind: kind, Name: name, Pruned: true})
			record.Pruned = true
			p.setMade(key, record)
			r.take(ctx, o, effects)
		}
	}

	// A unit that stays because someone has edited it must keep the links that enable it.
	stays := map[string]bool{}
	for _, l := range p.plan.Leftovers {
		stays[l.Name] = l.Kind == FileAsset && made[assetKey(l.Kind, l.Name)].Origin == state.OfBundle
	}
	for _, l := range removals {
		if stays[p.main.RealPath(l.Name, true)] {
			l.Pruned, l.Reason = false, "it is a link to a file that stays"
		} else {
			r.addOwn(&layout.File{Source: o, Path: l.Name, Kind: rootfs.Absent})
		}
		p.plan.Leftovers = append(p.plan.Leftovers, l)
	}
}

// lacking returns the keys of the assets on record that the bundle does not ask for, in order.
func (p *planner) lacking(r *router) []string {
	lacks := maps.Clone(p.readMade(p.target))
	var paths []string
	for _, a := range r.assets {
		if delete(lacks, assetKey(a.Kind, a.Name)); a.Kind == FileAsset {
			paths = append(paths, a.Name)
		}
	}
	for _, f := range r.allFiles() {
		paths = append(paths, f.Path)
	}
	for _, a := range r.actions {
		paths = append(paths, a.Creates...)
	}
	for _, name := range paths {
		key := assetKey(FileAsset, name)
		if _, recorded := lacks[key]; !recorded { // the record has real paths
			key = assetKey(FileAsset, p.main.RealPath(name, false))
		}
		delete(lacks, key)
	}
	// Once the main transaction is done, it is too late for files.
	maps.DeleteFunc(lacks, func(key string, a state.Asset) bool {
		return a.Origin == "" || !p.schedule.writesFiles() && strings.HasPrefix(key, assetKey(FileAsset, ""))
	})
	return slices.Sorted(maps.Keys(lacks))
}

// judgeLeftover returns what pruning an asset takes, or else why it stays.
func (p *planner) judgeLeftover(r *router, o *origin, a Asset, origin state.Origin) (Effects, error) {
	if origin == state.OfUpdate {
		return Effects{}, errGone
	}
	effects, err := p.askPruner(r, o, a)
	switch {
	case errors.Is(err, errGone):
	case origin == state.OfImage:
		err = errors.New("it was there before a bundle asked for it")
	case origin != state.OfBundle:
		err = errors.New("the agent that ran the last bundle kept no record of whether the image had it")
	case err != nil:
	case !p.boot.Prune:
		err = errors.New("pruning is off; use --prune, or updates.prune in the policy")
	case p.agent.Policy.Signatures.Require != policy.RequireNone && !layout.Unlimited(p.agent.Policy, p.bundle.sigs.BundleSigners(nil)):
		err = errors.New("keys with paths or types cannot prune")
	}
	return effects, err
}

// askPruner returns what it would take to remove an asset, whoever has made it.
func (p *planner) askPruner(r *router, o *origin, a Asset) (effects Effects, err error) {
	req := r.newRequest(o)
	if pruner := p.agent.Handlers.orEmpty().pruners[a.Kind]; pruner != nil {
		effects, err = pruner(req, a)
	} else if a.Kind != FileAsset {
		err = errors.New("nothing here knows how to remove it")
	}
	if a.Kind == FileAsset {
		effects.Files = []File{{Path: a.Name}}
		if why := p.judgeFile(a); why != nil {
			return effects, why
		}
	}
	if err == nil && len(effects.Files)+len(effects.Actions) == 0 {
		return effects, errGone
	}
	for _, f := range effects.Files {
		// The asset may have moved into a file or a text of the bundle's own.
		if a.Kind != FileAsset && slices.ContainsFunc(r.allFiles(), func(own *layout.File) bool { return own.Path == f.Path && (own.Edit == nil || own.Append != nil) }) {
			return effects, fmt.Errorf("the bundle has its own text for %s", f.Path)
		}
		if !req.MayWrite(f.Path) || p.main.Guards(f.Path) {
			return effects, fmt.Errorf("the policy keeps bundles from changing %s", f.Path)
		}
	}
	return effects, err
}

// judgeFile returns nil if a file is as a bundle has left it.
func (p *planner) judgeFile(a Asset) error {
	_, err := fs.Lstat(p.target.root.FS(), a.Name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errGone
	case a.Detail == networkFile:
		return errors.New("the network stays as it is until a bundle describes another")
	case a.Detail == "" || a.Detail != p.main.Fingerprint(a.Name):
		return errors.New("it has been changed since")
	}
	return nil
}

// take adds a pruner's effects to the plan.
func (r *router) take(ctx context.Context, o *origin, effects Effects) {
	t := &task{origin: o}
	r.call(ctx, HandlerFunc(func(context.Context, *Request) (Effects, error) { return effects, nil }), r.newRequest(o), []*task{t})
	r.release(t)
}
