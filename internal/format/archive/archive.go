// Package archive reads the archive formats that a bundle may carry, and
// gives their members one shape.
//
// [Read] checks a whole archive before it returns, and holds the members in
// memory, within the caller's limits. To add a format, write one function
// that hands each member to a collector, and list it in formats.
package archive

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

// Kind says what a [Member] is.
type Kind int

// The kinds of [Member].
const (
	File     Kind = iota
	Dir           // named "." when it is the archive's own top
	Symlink       // points to Target, as stored
	Hardlink      // another name for the earlier File whose Name is Target
	Special       // a device, FIFO or socket
	Entry         // a MIME, skip or unknown entry of a textar archive
)

// Content is the bytes of a member. Open is safe for concurrent use.
type Content interface {
	Size() int64
	Open() io.Reader
}

// A Member is one thing in an archive.
type Member struct {
	// Name is in the form of [fs.ValidPath], and, but for an Entry, unique.
	Name string
	Kind Kind
	// Content is set for a File, and for a Hardlink, which repeats the
	// content and attributes of its File.
	Content Content
	Target  string

	// Mode holds the permission, set-id and sticky bits, if HasMode is set.
	Mode    fs.FileMode
	HasMode bool
	// Owner and Group are names where the archive has them, else decimal
	// numbers, else empty.
	Owner, Group string
	ModTime      time.Time // zero when the archive has none
	ACLPosix     []string  // in setfacl syntax
	ACLNFSv4     []string  // in nfs4_setfacl syntax
	Xattrs       map[string]string

	// Entry is where a member of a textar archive came from.
	Entry *textar.Entry
}

// withBody completes a member of a format that stores a link's target as its content.
func (m Member) withBody(body pieces) (Member, error) {
	switch {
	case m.Kind == File:
		m.Content = body
	case m.Kind == Symlink:
		m.Target = body.linkTarget()
	case m.Kind == Dir && body.Size() > 0:
		return m, errDirContent
	}
	return m, nil
}

// An Archive is the result of [Read].
type Archive struct {
	MediaType string
	Members   []Member // in the archive's order
	Warnings  []string
	// Bytes and Entries are how much of the limits it took.
	Bytes   int64
	Entries int
}

// Options says how to read an archive.
type Options struct {
	// MediaType is one of [MediaTypes]. If empty, it is told from the content.
	MediaType string
	// Strip drops that many leading parts from each name, and the members
	// that have no more. As in GNU tar, a leading "." is a part.
	Strip int
	// MaxBytes bounds the members and all else that is inflated, and
	// MaxEntries the count of members, kept or not. Zero allows none.
	MaxBytes   int64
	MaxEntries int
}

// Errors that [Read] may wrap.
var (
	ErrFormat         = errors.New("not an archive in a known format")
	ErrTooLarge       = errors.New("unpacks to more than the size limit")
	ErrTooManyEntries = errors.New("holds more members than the limit")
)

var (
	errCutShort   = errors.New("the archive is cut short; copy it again")
	errDirContent = errors.New("it is a directory or link that has content")
	errChecksum   = errors.New("the checksum does not match; the archive is damaged")
)

// A format is one row of the table of formats.
type format struct {
	name      string
	mediaType string
	// match looks at the first headSize bytes, or all if there are fewer.
	match func(head []byte) bool
	// read is given the whole archive. Members may share its memory.
	read func(c *collector, data []byte) error
	// stream, if set, reads a compressed archive while it is inflated.
	stream func(c *collector, r io.Reader) error
}

const headSize = 4096

// formats lists the formats in the order they are tried. tar is first because
// it starts with a file name, which can look like any other's magic number.
func formats() []format {
	return []format{
		{"tar", "application/x-tar", isTar, readTar, streamTar},
		{"zip", "application/zip", isZip, readZip, nil},
		{"Ponzu", "application/x-ponzu", isPonzu, readPonzu, nil},
		{"cimabafiaw", "application/x-cimabafiaw", isCimabafiaw, readCimabafiaw, nil},
		{"textar", "application/x-textar", isTextar, readTextar, nil},
		{"car", "application/x-core-archive", isCar, readCar, nil},
	}
}

// MediaTypes lists the types that [Read] reads.
func MediaTypes() []string {
	var types []string
	for _, f := range formats() {
		types = append(types, f.mediaType)
	}
	return types
}

// Read reads an archive, which may be compressed as a whole with gzip, zstd,
// xz or bzip2. The members may refer to data, so it must not change later.
//
// With an error, the Archive says only how much of the limits was taken, so
// that a caller with many archives can bound the work wasted on bad ones.
func Read(data []byte, opt Options) (*Archive, error) {
	c := &collector{opt: opt, byName: map[string]int{}}
	read := c.readPlain
	if compressionOf(data) != nil && !isTar(data) {
		read = c.readCompressed
	}
	var members []Member
	err := read(data)
	if err == nil {
		members, err = c.finish()
	}
	a := &Archive{Bytes: c.bytes, Entries: c.entries}
	if err == nil {
		a.MediaType, a.Members, a.Warnings = c.mediaType, members, c.warnings
	}
	return a, err
}

func (c *collector) readPlain(data []byte) error {
	f, err := c.choose(data[:min(len(data), headSize)])
	if err != nil {
		return err
	}
	return f.read(c, data)
}

func (c *collector) readCompressed(data []byte) error {
	r, err := c.inflate(compressionOf(data), data)
	if err != nil {
		return err
	}
	defer r.Close()
	head, err := r.head()
	if err != nil {
		return err
	}
	f, err := c.choose(head)
	if err != nil {
		return err
	}
	if f.stream != nil {
		return f.stream(c, r)
	}
	content, err := readAll(r)
	if err != nil {
		return err
	}
	// Joining the pieces needs as much memory again.
	if err := c.checkRoom(content.Size()); err != nil {
		return err
	}
	return f.read(c, content.join())
}

// choose picks the format that was asked for, or else the one that head fits.
func (c *collector) choose(head []byte) (format, error) {
	var asked, found format
	for _, f := range formats() {
		if f.mediaType == c.opt.MediaType {
			asked = f
		}
		if found.read == nil && f.match(head) {
			found = f
		}
	}
	switch {
	case c.opt.MediaType == "" && found.read != nil:
		asked = found
	case asked.read == nil:
		return format{}, ErrFormat
	case found.read != nil && !asked.match(head):
		return format{}, fmt.Errorf("the content is a %s archive, not %s; give it the type %s", found.name, asked.name, found.mediaType)
	}
	c.mediaType = asked.mediaType
	return asked, nil
}

// inMember puts a member's name before an error.
func inMember(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("member %s: %w", quote(name), err)
}

// afterMember places an error that lies between members.
func afterMember(previous string, err error) error {
	if previous == "" || err == nil {
		return err
	}
	return fmt.Errorf("after member %s: %w", quote(previous), err)
}

// quote makes a name safe and short enough for a message.
func quote(name string) string { return fmt.Sprintf("%.256q", name) }
