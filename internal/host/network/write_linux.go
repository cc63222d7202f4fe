package network

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

type content []byte

func (c content) Size() int64     { return int64(len(c)) }
func (c content) Open() io.Reader { return bytes.NewReader(c) }

// Write brings the plan's files into line under the root at dir, as one
// transaction, and reports whether that changed anything.
func (p *Plan) Write(dir string) (changed bool, err error) {
	if len(p.Files) == 0 {
		return false, nil
	}
	root, err := rootfs.Open(dir)
	if err != nil {
		return false, err
	}
	defer root.Close()
	tree := root.Tree()
	defer tree.Close()
	var changes []*rootfs.Change
	for _, f := range p.Files {
		landing, err := tree.Resolve(f.Path, false)
		if err != nil {
			return false, fmt.Errorf("/%s: %w", f.Path, err)
		}
		change := &rootfs.Change{Place: landing.Place}
		switch {
		case f.Remove:
			change.Kind = rootfs.Absent
		case f.Target != "":
			change.Kind, change.Target = rootfs.Symlink, f.Target
		default:
			change.Content, change.Mode, change.HasMode = content(f.Content), f.Mode, true
		}
		changes = append(changes, change)
	}
	batch := rootfs.NewBatch(tree, changes)
	for _, c := range batch.Changes {
		if c.Err != nil {
			return false, fmt.Errorf("/%s: %w", c.Place.Path(), c.Err)
		}
	}
	if !slices.ContainsFunc(batch.Changes, func(c *rootfs.Change) bool { return c.Op != rootfs.Unchanged }) {
		return false, nil
	}
	if err := batch.Commit(context.Background(), rootfs.Hooks{}); err != nil {
		return false, err
	}
	return true, nil
}
