//go:build linux

package rootfs

import (
	"io/fs"
	"time"
)

// Op says what it takes to bring a place into line.
type Op int

// The operations.
const (
	Unchanged Op = iota
	Create
	Replace
	Update // attributes only, in place
	Remove
)

// Attrs are a file's attributes. In a [Change], each may be left out.
type Attrs struct {
	Mode           fs.FileMode
	UID, GID       uint32
	HasMode        bool
	HasUID, HasGID bool
	// Xattrs holds extended attributes, and ACLs under their system names.
	Xattrs  map[string]string
	ModTime time.Time
}

// The extended attributes that hold ACLs.
const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
	// NFSv4ACL is the name for an NFSv4 ACL in [Attrs.Xattrs].
	NFSv4ACL = "system.nfs4_acl"
)

// A Change is what one place should hold.
type Change struct {
	Place   *Place
	Kind    Kind
	Content Content // Regular; nil is empty
	Target  string  // Symlink
	Link    *Change // Hardlink: the Regular change that it names
	// Anew takes no attribute from what is at the place. In a plan, that may be gone by then.
	Anew bool

	// Attrs is what was asked for. [NewBatch] fills in the mode, owner and group that
	// the place will have, and leaves their Has fields alone.
	Attrs
	// ACL, if set, encodes a POSIX ACL for a file of the given mode, and
	// returns the mode that goes with it.
	ACL func(mode fs.FileMode) (access, def []byte, newMode fs.FileMode, err error)

	// Set by NewBatch.
	Op  Op
	For *Change // for a parent that no one asked for: a change that needs it
	Err error   // why the change cannot be made
	// Obstacle is why a commit would fail as things stand. It may yet be cleared.
	Obstacle error

	settled bool
	hadACL  bool // known only where ACL is set
	staged  *Place
}

// Size returns the length of a regular file's content.
func (c *Change) Size() int64 {
	if c.Content == nil {
		return 0
	}
	return c.Content.Size()
}

// Type returns the type bits of what the place will hold.
func (c *Change) Type() fs.FileMode {
	if c.Kind == Metadata || c.Kind == Absent {
		return c.Place.Mode.Type()
	}
	return c.Kind.Type()
}

// inherits reports whether what stands at the place passes on its attributes.
func (c *Change) inherits() bool {
	return !c.Anew && c.Place.Exists && c.Place.Mode.Type() == c.Type()
}
