//go:build linux

package layout

import (
	"bytes"
	"io"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

const maxDiffSize = 1 << 20

// Diff compares a change's content with the root's, or says why it will not.
func (l *Layout) Diff(change Change, sealed bool) (diff, whyNot string) {
	c, p := change.Change, change.Place
	if c.Op == rootfs.Unchanged || c.Kind != rootfs.Regular && (c.Kind != rootfs.Absent || !p.IsRegular()) {
		return "", ""
	}
	switch {
	case sealed:
		return "", "the bundle is sealed"
	case change.File.Secret, !l.public(c):
		return "", "not everyone may read it"
	case c.Size() > maxDiffSize || p.IsRegular() && p.Size > maxDiffSize:
		return "", "it is too large to compare"
	}
	name := safetext.Escape(change.File.Path)
	from, to := "/dev/null", "/dev/null"
	var before, after []byte
	var err error
	if p.IsRegular() {
		from = "a/" + name
		if before, err = l.contentAt(p, nil); err != nil {
			return "", "the file that is there cannot be read"
		}
	}
	if c.Kind == rootfs.Regular {
		if to = "b/" + name; c.Content != nil {
			after, _ = io.ReadAll(c.Content.Open()) // writing it would report the error
		}
	}
	if bytes.Equal(before, after) {
		return "", ""
	}
	for _, data := range [][]byte{before, after} {
		if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
			return "", "it is binary"
		}
	}
	return udiff.Unified(from, to, string(before), string(after)), ""
}

// public reports whether anyone may read a file, both before and after a change.
func (l *Layout) public(c *rootfs.Change) bool {
	if c.Place.IsRegular() && c.Place.Mode&0o004 == 0 || c.Kind == rootfs.Regular && c.Mode&0o004 == 0 {
		return false
	}
	// The root's own mode says nothing about the machine that it will become.
	for dir := c.Place.Parent(); dir.Parent() != nil; dir = dir.Parent() {
		if planned := l.byPlace[dir]; dir.Exists && dir.Mode&0o001 == 0 || planned != nil && planned.change.Mode&0o001 == 0 {
			return false
		}
	}
	return true
}
