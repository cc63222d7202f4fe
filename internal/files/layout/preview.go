//go:build linux

package layout

import (
	"errors"
	"io"
	"io/fs"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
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
