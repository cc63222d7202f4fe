//go:build linux

package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
)

// A Batch is a set of changes that are made together or not at all.
type Batch struct {
	// Changes holds those given and the parents that they need, each
	// directory before its content.
	Changes []*Change

	root    *Root
	tree    *Tree
	byPlace map[*Place]*Change
}

// NewBatch works out what each change takes, and changes nothing. The places
// must be distinct, and from t. A batch in which a change has an Err must not
// be committed.
func NewBatch(t *Tree, changes []*Change) *Batch {
	b := &Batch{root: t.root, tree: t, byPlace: make(map[*Place]*Change, len(changes)), Changes: make([]*Change, 0, len(changes))}
	for _, c := range changes {
		b.byPlace[c.Place] = c
	}
	// A missing parent may take the owner of the change that needs it, so the
	// changes that name an owner claim their parents first.
	for _, owned := range []bool{true, false} {
		for _, c := range changes {
			if c.HasUID == owned && c.Kind != Absent {
				b.addParents(c)
			}
		}
	}
	for _, c := range changes {
		b.settle(c)
	}
	b.compare()
	b.findObstacles()
	return b
}

// addParents adds a change for each missing directory above c.
func (b *Batch) addParents(c *Change) {
	for p := c.Place.parent; p != nil && p.parent != nil && !p.Exists; p = p.parent {
		if parent := b.byPlace[p]; parent == nil {
			b.byPlace[p] = &Change{Place: p, Kind: Directory, For: c}
		} else if parent.For != nil {
			return
		}
	}
}

// settle fills in c's attributes, after those of the directories above it.
func (b *Batch) settle(c *Change) {
	if c.settled {
		return
	}
	c.settled = true
	parent := b.settleParent(c)
	b.Changes = append(b.Changes, c)
	if c.Err == nil {
		c.Err = c.conflict()
	}

	uid, gid, mode := b.root.uid, b.root.gid, 0o666&^b.root.umask
	if c.Kind == Directory {
		mode = 0o777&^b.root.umask | parent.Mode&fs.ModeSetgid
	}
	if c.For != nil && c.For.HasUID && c.For.UID == parent.UID && c.For.UID != b.root.uid {
		uid, gid = parent.UID, parent.GID
		if c.For.HasGID {
			gid = c.For.GID
		}
	}
	if parent.Mode&fs.ModeSetgid != 0 {
		gid = parent.GID
	}
	if c.inherits() {
		uid, gid, mode = c.Place.UID, c.Place.GID, c.Place.Mode&ModeBits
	}
	if !c.HasUID {
		c.UID = uid
	}
	if !c.HasGID {
		c.GID = gid
	}
	if !c.HasMode {
		c.Mode = mode
	}
	if c.Type() == fs.ModeSymlink {
		c.Mode = fs.ModePerm
	}
	if c.ACL != nil && c.Err == nil {
		c.Err = b.encodeACL(c)
	}
}

// settleParent returns the attributes that c's directory will have.
func (b *Batch) settleParent(c *Change) Attrs {
	dir := c.Place.parent
	if dir == nil {
		return Attrs{}
	}
	for p := dir; p != nil; p = p.parent {
		if above := b.byPlace[p]; above != nil {
			b.settle(above)
			if above.Kind != Directory && c.Kind != Absent {
				c.Err = fmt.Errorf("its path passes through %s, which this bundle makes %s; name the real path", p.Path(), Describe(above.Type()))
			} else if p == dir {
				return above.Attrs
			}
			break
		}
	}
	return Attrs{Mode: dir.Mode & ModeBits, UID: dir.UID, GID: dir.GID}
}

// conflict says why c cannot take the place of what is there.
func (c *Change) conflict() error {
	p := c.Place
	switch {
	case !p.Exists && c.Kind == Metadata:
		return errors.New("nothing is there, and this bundle does not make it")
	case !p.Exists, p.IsDir() && c.Kind == Directory:
		return nil
	case c.Kind != Directory && (p.IsRegular() || p.IsLink()):
		return nil
	case c.Kind == Absent || c.Kind == Metadata:
		return fmt.Errorf("%s stands there, which is left to a script", Describe(p.Mode))
	default:
		return fmt.Errorf("%s stands where %s should go; remove it, or use another path", Describe(p.Mode), Describe(c.Type()))
	}
}

func (b *Batch) encodeACL(c *Change) error {
	// Under an ACL the group's bits show the mask, which may allow more.
	if c.inherits() {
		var group fs.FileMode
		if group, c.hadACL = b.tree.groupEntry(c.Place); c.hadACL && !c.HasMode {
			c.Mode = c.Mode&^0o070 | group<<3
		}
	}
	access, def, mode, err := c.ACL(c.Mode | c.Type())
	if err != nil {
		return err
	}
	xattrs := map[string]string{accessACL: string(access)} // empty: it must have none
	maps.Copy(xattrs, c.Xattrs)
	if def != nil {
		xattrs[defaultACL] = string(def)
	}
	c.Xattrs, c.Mode = xattrs, mode&ModeBits
	return nil
}

// Touches reports whether the batch makes p or a directory above it.
func (b *Batch) Touches(p *Place) bool {
	for ; p != nil && !p.Exists; p = p.parent {
		if b.byPlace[p] != nil {
			return true
		}
	}
	return false
}
