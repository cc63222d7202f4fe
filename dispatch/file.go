package dispatch

import (
	"bytes"
	"io"
	"io/fs"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// Kind says what a [File] puts at its path.
type Kind int

// The kinds of [File].
const (
	Regular   Kind = iota // a file, from Content or Edit
	Directory             // made if missing
	Symlink               // a link to Target
	Hardlink              // another name for the planned Regular file whose Path is Target
	Metadata              // new attributes for what is there already, or is planned
	Absent                // removes the file or link, if there is one
)

// Content is the bytes of a file. Open may be called more than once, and from
// several goroutines. A [*textar.Entry] is a Content.
type Content interface {
	Size() int64
	Open() io.Reader
}

// Bytes is a [Content] held in memory.
type Bytes []byte

// Size returns the length of b.
func (b Bytes) Size() int64 { return int64(len(b)) }

// Open returns a reader of b.
func (b Bytes) Open() io.Reader { return bytes.NewReader(b) }

// A File is one path that should be brought into line. An attribute that is
// left out keeps its present value; on a new file it follows the umask, and
// the owner is root.
type File struct {
	// Path is relative to the root, in the form of [fs.ValidPath].
	Path string
	Kind Kind

	// Content is what a Regular file holds; nil is empty.
	Content Content
	// Edit, in place of Content, derives the content from what the path
	// holds: an earlier File's content, else the file in the root, else nil.
	// It follows a link at Path. It is called at planning, and again when the
	// file is written if an action may have changed it. It must not modify
	// old, and given its own result it must return that result.
	Edit func(old []byte) ([]byte, error)
	// Append, if it is not empty, takes the place of Content and Edit. It is text
	// to add at the end of what the path holds, on a line of its own, and only
	// once however often the bundle is applied. Otherwise it acts as an Edit.
	Append []byte
	// Target is for a Symlink or a Hardlink.
	Target string
	// Expect, for Metadata, is the type that the path must have: 0 for a
	// regular file, or one of the bits of [fs.ModeType].
	Expect fs.FileMode

	// Mode holds the permission, set-id and sticky bits, if HasMode is set.
	Mode    fs.FileMode
	HasMode bool
	// Owner and Group are names in the target root, or decimal numbers. With
	// an Owner, the Group ":" stands for that user's primary group.
	Owner, Group string
	ACLPosix     []string // in setfacl syntax
	ACLNFSv4     []string // in nfs4_setfacl syntax
	Xattrs       map[string]string
	ModTime      time.Time // zero leaves it to the system

	// Override lets this File take the place of an earlier one at the same
	// path. Without it that is a clash, unless both are directories, or this
	// one is an Edit or Metadata.
	Override bool
	// Secret keeps the content out of diffs, whatever its mode.
	Secret bool
	// Line is the line of the entry's content that asked for the file,
	// from 1, for messages. Zero means the entry as a whole.
	Line int
	// Part is that entry's index in [Request.Parts].
	Part int
}

// from returns the file as the layout takes it, with the entry that asked for it.
func (f *File) from(o *origin) *layout.File {
	file := &layout.File{
		Source: o, Line: f.Line, Path: f.Path, Kind: rootfs.Kind(f.Kind),
		Content: f.Content, Edit: f.Edit, Target: f.Target, Expect: f.Expect,
		Mode: f.Mode, HasMode: f.HasMode, Owner: f.Owner, Group: f.Group,
		ACLPosix: f.ACLPosix, ACLNFSv4: f.ACLNFSv4, Xattrs: f.Xattrs, ModTime: f.ModTime,
		Override: f.Override, Secret: f.Secret,
	}
	if len(f.Append) > 0 {
		// This will do for the handlers' view. Planning refines it once all files are known.
		file.Content, file.Append, file.Edit = nil, f.Append, (&appending{text: f.Append}).edit
	}
	return file
}
