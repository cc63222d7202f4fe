//go:build linux

package layout

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"math"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/host/accounts"
)

// futureID stands in a plan for an account that an action has yet to make.
// To chown it would mean "no change", so no real account has it.
const futureID = math.MaxUint32

// owners turns a file's names into a change's numbers.
type owners struct {
	*Layout
	willExist func(name string, group bool) bool
}

func (o owners) settle(name string, group bool, id uint32, err error) (uint32, error) {
	if errors.Is(err, accounts.ErrUnknown) && o.willExist(name, group) {
		return futureID, nil
	}
	return id, err
}

func (o owners) UserID(name string) (uint32, error) {
	id, err := o.accounts.UserID(name)
	return o.settle(name, false, id, err)
}

func (o owners) GroupID(name string) (uint32, error) {
	id, err := o.accounts.GroupID(name)
	return o.settle(name, true, id, err)
}

// fill describes a node's change.
func (o owners) fill(n *node) error {
	c := &n.change
	c.Kind = n.Kind
	if n.Kind == rootfs.Metadata && c.Place.IsDir() {
		c.Kind = rootfs.Directory
	}
	switch n.Kind {
	case rootfs.Absent:
		return nil
	case rootfs.Hardlink:
		target := o.hardlinkTarget(n)
		if target == nil {
			c.Kind = rootfs.Regular
			return malformedf("it is a hard link to %s, which is not a file that this bundle writes", n.Target)
		}
		c.Link = &target.change
		return n.Source.Grant().Path(target.real)
	case rootfs.Regular:
		c.Content, c.Anew = n.Content, c.Anew || n.Exact
	case rootfs.Symlink:
		c.Target = n.Target
	}
	c.Mode, c.HasMode, c.Xattrs, c.ModTime = n.Mode&rootfs.ModeBits, n.HasMode, n.Xattrs, n.ModTime
	if err := o.fillOwner(n); err != nil {
		return err
	}
	return o.fillACLs(n)
}

func (o owners) fillOwner(n *node) (err error) {
	c := &n.change
	if c.HasUID = n.Owner != ""; c.HasUID {
		if c.UID, err = o.UserID(n.Owner); err != nil {
			return err
		}
	}
	if c.HasGID = n.Group != ""; n.Group == ":" && c.HasUID {
		gid, lookupErr := o.accounts.PrimaryGroup(n.Owner)
		c.GID, err = o.settle(n.Owner, false, gid, lookupErr)
	} else if c.HasGID {
		c.GID, err = o.GroupID(n.Group)
	}
	// Without privileges, the caller stands in for root.
	if o.root.UID() != 0 && !o.preview {
		if c.UID == 0 {
			c.UID = o.root.UID()
		}
		if c.GID == 0 {
			c.GID = o.root.GID()
		}
	}
	return err
}

func (o owners) fillACLs(n *node) error {
	c := &n.change
	posix, nfs, err := n.parseACLs(c.Type() == fs.ModeSymlink, c.Type() == fs.ModeDir)
	if err != nil {
		return malformedError{err}
	}
	if posix != nil {
		c.ACL = func(mode fs.FileMode) (access, def []byte, newMode fs.FileMode, err error) {
			return posix.Encode(mode, o)
		}
	}
	if nfs != nil {
		c.Xattrs = map[string]string{rootfs.NFSv4ACL: string(nfs.Encode(c.Type() == fs.ModeDir))}
		maps.Copy(c.Xattrs, n.Xattrs)
	}
	return nil
}

// OwnerNames returns the names of the owner and group that a change gives its place.
func (l *Layout) OwnerNames(c Change) (owner, group string) {
	owner, group = l.AccountNames(c.UID, c.GID)
	if c.UID == futureID {
		owner = c.File.Owner
	}
	if c.GID == futureID {
		group = cmp.Or(strings.TrimPrefix(c.File.Group, ":"), c.File.Owner)
	}
	return owner, group
}

// AccountNames returns the names of a user and a group, or else their numbers.
func (l *Layout) AccountNames(uid, gid uint32) (user, group string) {
	return l.accounts.UserName(uid), l.accounts.GroupName(gid)
}
