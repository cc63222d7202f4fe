//go:build linux

package layout

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// place finds where a file lands, and puts it there or merges it with what is.
func (l *Layout) place(f *File) error {
	if l.tooMany {
		return nil
	}
	if err := check(l.policy, f); err != nil {
		return err
	}
	landing, err := l.land(f)
	if err != nil {
		return err
	}
	if l.tooMany = l.tree.Places() > l.maxPlaces; l.tooMany {
		return malformedf("with their directories, the paths are far more than the policy's limits.entries; raise that if it is meant")
	}
	n := &node{File: f, transaction: l.transaction, real: f.Path, via: landing.Via}
	n.change.Place = landing.Place
	if len(landing.Via) > 0 {
		n.real = landing.Place.Path()
	}
	if err := l.checkLanding(n); err != nil {
		return err
	}
	if f.Kind == rootfs.Directory && landing.Place.IsLink() {
		l.keepLink(n)
	}

	earlier := l.byPlace[landing.Place]
	if f.Edit != nil {
		if err := l.edit(n, earlier); err != nil {
			return err
		}
	}
	if earlier != nil {
		return l.merge(earlier, n, f.Edit != nil)
	}
	if f.Kind == rootfs.Metadata {
		if landing.Place.Unseen() && !l.parents[landing.Place] {
			return nil // only the run can tell what the mount holds
		}
		if err := l.settleMetadata(n); err != nil {
			return err
		}
	}
	l.nodes, l.byPlace[landing.Place] = append(l.nodes, n), n
	return nil
}

// land resolves a file's path. A link at the path itself is usually what the file
// replaces. An edit goes through it, and so does a directory if the link dangles.
func (l *Layout) land(f *File) (rootfs.Landing, error) {
	landing, err := l.tree.Resolve(f.Path, false)
	if err != nil || !landing.Place.IsLink() || f.Edit == nil && f.Kind != rootfs.Directory {
		return landing, err
	}
	if planned := l.byPlace[landing.Place]; planned != nil && planned.Kind != rootfs.Metadata {
		return landing, nil
	}
	end, err := l.tree.Resolve(f.Path, true)
	if err == nil && f.Kind == rootfs.Directory && end.Place.IsDir() {
		return landing, nil
	}
	return end, err
}

// keepLink deals with a directory whose path is a link to one, as lib often is.
// The link stays as it is.
func (l *Layout) keepLink(n *node) {
	if planned := l.byPlace[n.change.Place]; planned != nil && planned.Kind != rootfs.Metadata {
		return // merge reports the clash
	}
	if end, err := l.tree.Resolve(n.Path, true); err == nil && (n.Owner != "" || n.HasMode && n.Mode != end.Place.Mode&rootfs.ModeBits) {
		l.warnf(n, "%s is a link to a directory, so its mode and owner are left alone; name %s to set them", n.Path, end.Place.Path())
	}
	n.File = &File{Path: n.Path, Kind: rootfs.Metadata, Expect: fs.ModeSymlink, Line: n.Line, Source: n.Source}
}

// edit gives a node the content that its Edit makes.
func (l *Layout) edit(n, earlier *node) error {
	old, err := l.contentAt(n.change.Place, earlier)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("read it to edit it: %w", err)
	}
	data, err := n.Edit(old)
	if err != nil {
		return err
	}
	edited := *n.File
	edited.Content, edited.Edit, edited.Shared = inMemory(data), nil, true
	n.File = &edited
	return nil
}

type inMemory []byte

func (b inMemory) Size() int64     { return int64(len(b)) }
func (b inMemory) Open() io.Reader { return bytes.NewReader(b) }

// placeMetadata places the files that had to wait for the rest of their transaction.
func (l *Layout) placeMetadata() {
	if len(l.metadata) == 0 {
		return
	}
	l.findParents()
	for _, f := range l.metadata {
		l.reject(f, l.transaction, l.place(f))
	}
	l.metadata = nil
}
