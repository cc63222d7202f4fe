//go:build linux

package layout

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// merge brings a later node to the place of an earlier one.
func (l *Layout) merge(earlier, later *node, edited bool) error {
	if earlier.Rotation || later.Rotation {
		return errSamePath(earlier.File)
	}
	merged, afterwards := *later.File, later.transaction > earlier.transaction
	if afterwards {
		earlier.replaces = l.regularFile(earlier)
		cleared := earlier.Kind == rootfs.Absent || earlier.Kind == rootfs.Symlink && later.Kind == rootfs.Regular
		earlier.change.Anew = earlier.change.Anew || cleared
	}
	// Whoever signed the bundle could not know which files the policy's jobs write.
	overrides := later.Override || earlier.Source.IsJob() || later.Source.IsJob()
	switch {
	case later.Kind == rootfs.Metadata && earlier.Kind == rootfs.Hardlink:
		if later.Expect != 0 {
			return wrongType(0, later.Expect)
		}
		// The names of one file share its attributes.
		target := l.hardlinkTarget(earlier)
		if target == nil {
			return nil
		}
		if err := later.Source.Grant().Path(target.real); err != nil {
			return err
		}
		return l.merge(target, later, false)
	case later.Kind == rootfs.Metadata && earlier.Kind != rootfs.Absent:
		if earlier.Kind == rootfs.Metadata {
			if err := l.settleMetadata(later); err != nil {
				return err
			}
		}
		if planned := earlier.fileType(); planned != later.Expect {
			return wrongType(planned, later.Expect)
		}
		merged.Path, merged.Kind, merged.Content, merged.Target = earlier.Path, earlier.Kind, earlier.Content, earlier.Target
		merged.inherit(earlier.File)
	case later.Kind == rootfs.Directory && earlier.fileType().IsDir(), edited && earlier.Kind == rootfs.Regular && !afterwards:
		merged.inherit(earlier.File)
	case afterwards && earlier.fileType().IsDir() && later.Kind != rootfs.Metadata:
		return malformedf("the entry %s at line %d makes it a directory; use another path", earlier.Source.Label(), earlier.Source.Line())
	case overrides && later.Kind != rootfs.Metadata, edited, earlier.Kind == rootfs.Metadata:
		merged.Secret = merged.Secret || earlier.Secret
		if later.Kind == rootfs.Regular && earlier.replaces != nil {
			// A mode wins over a kept ACL's mask.
			if merged.inherit(earlier.replaces); later.HasMode {
				merged.ACLPosix = later.ACLPosix
			}
		}
	case earlier.Path == later.Path:
		return errSamePath(earlier.File)
	default:
		return fmt.Errorf("it clashes with %s at line %d, as both land at %s; remove one", earlier.Path, earlier.Source.Line(), later.real)
	}
	// An edit of a file that the bundle has written leaves it wholly the bundle's.
	if earlier.Kind == rootfs.Regular && (edited || later.Kind == rootfs.Metadata) {
		merged.Shared = earlier.Shared
	}
	earlier.File, earlier.transaction, earlier.via = &merged, later.transaction, append(earlier.via, later.via...)
	return nil
}

// regularFile returns the file that gives a node its attributes, if it is a regular file.
func (l *Layout) regularFile(n *node) *File {
	if n.Kind == rootfs.Hardlink {
		n = l.hardlinkTarget(n)
	}
	if n == nil || n.Kind == rootfs.Absent || n.fileType() != 0 {
		return nil
	}
	return n.File
}

// inherit fills in the attributes that f leaves out.
func (f *File) inherit(from *File) {
	if !f.HasMode {
		f.Mode, f.HasMode = from.Mode, from.HasMode
	}
	f.Owner, f.Group, f.Secret = cmp.Or(f.Owner, from.Owner), cmp.Or(f.Group, from.Group), f.Secret || from.Secret
	if f.ACLPosix == nil {
		f.ACLPosix = from.ACLPosix
	}
	if f.ACLNFSv4 == nil {
		f.ACLNFSv4 = from.ACLNFSv4
	}
	if len(from.Xattrs) > 0 {
		xattrs := maps.Clone(from.Xattrs)
		maps.Copy(xattrs, f.Xattrs)
		f.Xattrs = xattrs
	}
}

// fileType returns the type bits of what the node's place will hold.
func (n *node) fileType() fs.FileMode {
	if n.Kind == rootfs.Metadata {
		return n.change.Place.Mode.Type()
	}
	return n.Kind.Type()
}

func wrongType(is, expected fs.FileMode) error {
	return fmt.Errorf("it is %s, not %s as the entry says; correct the entry", rootfs.Describe(is), rootfs.Describe(expected))
}

// settleMetadata checks a Metadata node at a place that no file names.
func (l *Layout) settleMetadata(n *node) error {
	p := n.change.Place
	switch {
	case l.parents[p] && n.Expect != fs.ModeDir:
		return wrongType(fs.ModeDir, n.Expect)
	case l.parents[p]:
		made := *n.File
		made.Kind, n.File = rootfs.Directory, &made
	case p.Exists && p.Mode.Type() != n.Expect:
		return wrongType(p.Mode.Type(), n.Expect)
	case p.HasOtherNames() && l.limited(n.Source.Grant()):
		return errors.New("it has other names too, which may lie outside the key's paths; put the file itself in the bundle")
	}
	return p.CheckOwnName()
}

// findParents notes the missing directories that the nodes need.
func (l *Layout) findParents() {
	l.parents = map[*rootfs.Place]bool{}
	for _, n := range l.nodes {
		needsParents := n.Kind != rootfs.Absent && n.Kind != rootfs.Metadata
		for p := n.change.Place.Parent(); needsParents && p != nil && !p.Exists && !l.parents[p]; p = p.Parent() {
			l.parents[p] = true
		}
	}
}

func (l *Layout) hardlinkTarget(n *node) *node {
	landing, err := l.tree.Resolve(n.Target, false)
	if target := l.byPlace[landing.Place]; err == nil && target != nil && target.Kind == rootfs.Regular && !target.Rotation {
		return target
	}
	return nil
}
