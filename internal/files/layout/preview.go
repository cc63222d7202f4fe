//go:build linux

package layout

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"strings"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// final follows a name to its end, through planned links as well as the root's.
func (l *Layout) final(name string) (*rootfs.Place, *node, error) {
	for range 40 {
		landing, err := l.tree.Resolve(name, false)
		if err != nil {
			return nil, nil, err
		}
		p, n := landing.Place, l.byPlace[landing.Place]
		switch {
		case n != nil && n.Kind == rootfs.Hardlink:
			name = n.Target
		case n != nil && n.Kind == rootfs.Symlink && strings.HasPrefix(n.Target, "/"):
			name = n.Target
		case n != nil && n.Kind == rootfs.Symlink:
			name = p.Parent().Path() + "/" + n.Target
		case p.IsLink() && (n == nil || n.Kind == rootfs.Metadata):
			landing, err = l.tree.Resolve(name, true)
			return landing.Place, l.byPlace[landing.Place], err
		default:
			return p, n, nil
		}
	}
	return nil, nil, errors.New("too many links")
}

// ReadFile returns a file as it will be after the files added so far.
func (l *Layout) ReadFile(name string) ([]byte, error) {
	p, n, err := l.final(name)
	var data []byte
	if err == nil {
		data, err = l.contentAt(p, n)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "read", Path: name, Err: err}
	}
	return data, nil
}

func (l *Layout) contentAt(p *rootfs.Place, n *node) ([]byte, error) {
	switch {
	case n == nil || n.Kind == rootfs.Metadata:
		if err := p.CheckOwnName(); err != nil {
			return nil, err
		}
		return l.tree.ReadFile(p, l.policy.Limits.BundleSize)
	case n.Kind == rootfs.Absent:
		return nil, fs.ErrNotExist
	case n.Kind != rootfs.Regular:
		return nil, errors.New("this bundle makes it a link or a directory")
	case n.Content == nil:
		return nil, nil
	}
	return io.ReadAll(n.Content.Open())
}

// Executable reports whether name will be a program after the files added so far.
func (l *Layout) Executable(name string) bool {
	p, n, err := l.final(name)
	switch {
	case err != nil, n != nil && n.Kind != rootfs.Regular && n.Kind != rootfs.Metadata:
		return false
	case n != nil && n.HasMode:
		return n.Mode&0o111 != 0
	}
	return p.IsRegular() && p.Mode&0o111 != 0
}

// Attributes returns the permissions, owner and group of what a name leads to in
// the root, with none of the layout's files written.
func (l *Layout) Attributes(name string) (mode fs.FileMode, owner, group string, ok bool) {
	landing, err := l.tree.Resolve(name, true)
	if err != nil || !landing.Place.Exists {
		return 0, "", "", false
	}
	owner, group = l.AccountNames(landing.Place.UID, landing.Place.GID)
	return landing.Place.Mode.Perm(), owner, group, true
}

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
