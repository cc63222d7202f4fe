//go:build linux

package dispatch

import (
	"io/fs"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// A describer turns a layout's changes into the rows of a plan. The rows share
// their strings, since there may be very many.
type describer struct {
	layout       *layout.Layout
	diff, sealed bool
	parents      map[*rootfs.Place]string
	modes        map[fs.FileMode]string
}

func newDescriber(l *layout.Layout, diff, sealed bool) *describer {
	return &describer{l, diff, sealed, map[*rootfs.Place]string{}, map[fs.FileMode]string{}}
}

func (d *describer) describe(c layout.Change) PlannedFile {
	file, place := c.File, c.Place
	f := PlannedFile{
		Op: [...]Op{
			rootfs.Unchanged: Unchanged, rootfs.Create: Create, rootfs.Replace: Replace, rootfs.Update: Update, rootfs.Remove: Remove,
		}[c.Op],
		Type: typeName(c.Type()), Mode: d.mode(c.Mode), Entry: file.Source.Label(), Line: file.Source.Line(),
	}
	f.Owner, f.Group = d.layout.OwnerNames(c)
	if c.For != nil {
		f.Path = d.parentPath(c)
		return f
	}

	if f.Path, f.Size, f.Target = file.Path, c.Size(), file.Target; c.RealPath != file.Path {
		f.RealPath = c.RealPath
	}
	switch file.Kind {
	case rootfs.Hardlink:
		f.Type = "hardlink"
	case rootfs.Metadata:
		if f.Target = place.Target; place.IsRegular() {
			f.Size = place.Size
		}
	}
	if place.Exists && c.Op != rootfs.Remove && (place.Mode != c.Mode|c.Type() || place.UID != c.UID || place.GID != c.GID) {
		f.Was = &PathState{Type: typeName(place.Mode.Type()), Mode: d.mode(place.Mode), Target: place.Target}
		f.Was.Owner, f.Was.Group = d.layout.AccountNames(place.UID, place.GID)
	}
	f.Attributes = attributeNames(file)
	if d.diff {
		f.Diff, f.NoDiff = d.layout.Diff(c, d.sealed)
	}
	return f
}

// mode returns four octal digits.
func (d *describer) mode(mode fs.FileMode) string {
	if d.modes[mode] == "" {
		d.modes[mode] = octalMode(mode)
	}
	return d.modes[mode]
}

// parentPath returns the path of a directory that is made for something beneath
// it. The paths are slices of that one's, so a deep tree costs no more than its names did.
func (d *describer) parentPath(c layout.Change) string {
	name := c.RealPath
	for p := c.For.Place.Parent(); p.Parent() != nil && d.parents[c.Place] == ""; p = p.Parent() {
		name = name[:strings.LastIndexByte(name, '/')]
		d.parents[p] = name
	}
	return d.parents[c.Place]
}
