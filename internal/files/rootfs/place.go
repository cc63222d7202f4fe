//go:build linux

package rootfs

import (
	"cmp"
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// A Place is a path in the root that passes through no link, and what stood
// there when its [Tree] looked. One tree has one Place a path.
type Place struct {
	Info
	parent   *Place
	name     string
	children map[string]*Place
	// userAbove is the nearest unprivileged owner of this directory or one above, or 0.
	userAbove uint32
	// unseen marks what lies at or under a mount that is still to come.
	unseen bool
	// private marks a staging directory, which must be ours alone.
	private bool
}

// Info is what stands at a place.
type Info struct {
	Exists   bool
	Mode     fs.FileMode
	UID, GID uint32
	Size     int64
	ModTime  time.Time
	Target   string // of a link

	dev, ino uint64
	links    uint64
}

// IsDir reports whether a directory stands there.
func (i *Info) IsDir() bool { return i.Exists && i.Mode.IsDir() }

// IsLink reports whether a symbolic link stands there.
func (i *Info) IsLink() bool { return i.Exists && i.Mode.Type() == fs.ModeSymlink }

// IsRegular reports whether a regular file stands there.
func (i *Info) IsRegular() bool { return i.Exists && i.Mode.IsRegular() }

// HasOtherNames reports whether a regular file with hard links stands there.
func (i *Info) HasOtherNames() bool { return i.IsRegular() && i.links > 1 }

// Parent returns the enclosing place, or nil for the root.
func (p *Place) Parent() *Place { return p.parent }

// Unseen reports whether the place lies under a mount that [Tree.ExpectMount]
// was told of, so that nothing is known of what will stand there.
func (p *Place) Unseen() bool { return p.parent != nil && p.parent.unseen }

// Path returns the place's name relative to the root, "." for the root.
func (p *Place) Path() string {
	if p.parent == nil {
		return "."
	}
	parts := make([]string, 0, 8)
	for ; p.parent != nil; p = p.parent {
		parts = append(parts, p.name)
	}
	slices.Reverse(parts)
	return strings.Join(parts, "/")
}

// existing returns p, or else the nearest place above it that exists.
func (p *Place) existing() *Place {
	for !p.Exists && p.parent != nil {
		p = p.parent
	}
	return p
}

// Filesystem returns the device number of the filesystem that holds p, and its topmost directory in the root.
func (p *Place) Filesystem() (device uint64, top *Place) {
	top = cmp.Or(p.parent, p).existing()
	for top.parent != nil && top.parent.dev == top.dev {
		top = top.parent
	}
	return top.dev, top
}

// shared reports whether others than its owner and root may add to a directory.
func (p *Place) shared() bool {
	return p.Mode&0o002 != 0 || p.Mode&0o020 != 0 && p.GID != 0
}

// ModeBits are the bits of a mode that chmod sets.
const ModeBits = fs.ModePerm | fs.ModeSetuid | fs.ModeSetgid | fs.ModeSticky

func infoOf(st *unix.Stat_t) Info {
	kind, _ := unixmode.Type(st.Mode) // the kernel gives no unknown type
	return Info{
		Exists: true, Mode: kind | unixmode.FileMode(st.Mode), UID: st.Uid, GID: st.Gid, Size: st.Size,
		ModTime: time.Unix(st.Mtim.Unix()),
		dev:     uint64(st.Dev), ino: st.Ino, links: uint64(st.Nlink), //nolint:unconvert // their widths differ by architecture
	}
}

// Describe names the type of a mode, with its article.
func Describe(mode fs.FileMode) string {
	switch mode.Type() {
	case 0:
		return "a file"
	case fs.ModeDir:
		return "a directory"
	case fs.ModeSymlink:
		return "a link"
	default:
		return "a device, pipe or socket"
	}
}
