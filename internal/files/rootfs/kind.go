package rootfs

import (
	"io"
	"io/fs"
)

// Kind says what a change puts at its place. Kind and [Content] are all of this
// package that builds on other systems than Linux.
type Kind int

// The kinds of change, in the order that package dispatch has them.
const (
	Regular   Kind = iota
	Directory      // made if missing, else changed in place
	Symlink
	Hardlink
	Metadata // the attributes of a file or link that is there, changed in place
	Absent
)

// Type returns the type bits of what a change of this kind makes.
func (k Kind) Type() fs.FileMode {
	switch k {
	case Directory:
		return fs.ModeDir
	case Symlink:
		return fs.ModeSymlink
	default:
		return 0
	}
}

// Content is the bytes of a regular file.
type Content interface {
	Size() int64
	Open() io.Reader
}
