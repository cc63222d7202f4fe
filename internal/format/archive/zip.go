package archive

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

func isZip(head []byte) bool {
	return bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("PK\x05\x06"))
}

func readZip(c *collector, data []byte) error {
	c.lastWins = true
	// The search for the directory's end may see some headers a second time.
	const seenTwice = 1 << 15
	guard := &zipGuard{src: bytes.NewReader(data), seen: -seenTwice, limit: int64(c.opt.MaxEntries)}
	zr, err := zip.NewReader(guard, int64(len(data)))
	if errors.Is(err, ErrTooManyEntries) {
		return ErrTooManyEntries
	} else if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return errors.New("not a zip archive, or it is cut short or damaged")
	}
	guard.done = true
	for _, f := range zr.File {
		m := zipMember(c, f)
		content, err := zipContent(c, f, data)
		if err != nil {
			return inMember(m.Name, err)
		}
		switch m.Kind {
		case File:
			m.Content = content
		case Symlink:
			m.Target = content.linkTarget()
		}
		if err := c.add(m); err != nil {
			return err
		}
	}
	return nil
}

// A zipGuard stops archive/zip from loading a directory of far more members
// than the limit, which would take many times the archive's size in memory.
type zipGuard struct {
	src         *bytes.Reader
	seen, limit int64
	done        bool
}

func (g *zipGuard) ReadAt(p []byte, off int64) (int, error) {
	n, err := g.src.ReadAt(p, off)
	if !g.done {
		if g.seen += int64(bytes.Count(p[:n], []byte("PK\x01\x02"))); g.seen > g.limit {
			return 0, ErrTooManyEntries
		}
	}
	return n, err
}

var zipMethods = map[uint16]compression{zip.Store: nil, zip.Deflate: openDeflate, 12: openBzip2, 93: openZstd, 95: openXz}

func zipContent(c *collector, f *zip.File, data []byte) (pieces, error) {
	const encrypted = 1
	if err := c.count(); err != nil {
		return nil, err
	}
	if f.Flags&encrypted != 0 {
		return nil, errors.New("it is encrypted; zip it without a password, and seal the bundle")
	}
	open, supported := zipMethods[f.Method]
	if !supported {
		return nil, fmt.Errorf("zip compression method %d is not supported; use deflate", f.Method)
	}
	offset, err := f.DataOffset()
	if err != nil {
		return nil, errors.New("its header is damaged")
	}
	in := cursor{rest: data}
	in.take(uint64(offset))
	stored := in.take(f.CompressedSize64)
	if in.err != nil {
		return nil, in.err
	}
	if len(stored) == 0 {
		open = nil
	}
	size := int64(min(f.UncompressedSize64, 1<<62))
	// Members may overlap, so that the same input is decoded many times. Input
	// that yields little output must therefore count toward the limit too.
	slack := size/8 + 128 // what an honest compressor may add to incompressible data
	if err := c.spend(max(0, int64(len(stored))-size-slack)); err != nil {
		return nil, err
	}
	content, err := c.decompress(open, stored, size)
	if err != nil {
		return nil, err
	}
	if content.crc32() != f.CRC32 {
		return nil, errChecksum
	}
	return content, nil
}

// zipMember reads the name and attributes as Info-ZIP's unzip does.
func zipMember(c *collector, f *zip.File) Member {
	const dos, unix, macOS = 0, 3, 19
	const readOnly, directory = 0x01, 0x10
	host := f.CreatorVersion >> 8
	m := Member{Name: f.Name}
	if noDate := time.Date(1980, 0, 0, 0, 0, 0, 0, time.UTC); !f.Modified.Equal(noDate) {
		m.ModTime = f.Modified
	}
	if !utf8.ValidString(m.Name) {
		m.Name, _ = charmap.CodePage437.NewDecoder().String(m.Name)
	}
	zipExtras(&m, f)
	if host == dos && !strings.Contains(m.Name, "/") {
		m.Name = strings.ReplaceAll(m.Name, `\`, "/")
	}

	stMode := f.ExternalAttrs >> 16
	if host != unix && host != macOS {
		stMode = 0
	}
	switch kind := stMode >> 12; {
	case strings.HasSuffix(m.Name, "/"), kind == 0o04, kind == 0 && f.ExternalAttrs&directory != 0:
		m.Kind = Dir
	case kind == 0o12:
		m.Kind = Symlink
	case kind == 0o02, kind == 0o06, kind == 0o14:
		// Not a FIFO: that is how zip marks what it read from a pipe.
		m.Kind = Special
	}
	mode := unixmode.FileMode(stMode)
	switch {
	case stMode != 0:
		m.Mode, m.HasMode = mode.Perm(), true
		if mode&^fs.ModePerm != 0 {
			c.warn("member %s: set-id and sticky bits are dropped, as unzip drops them; use tar to keep them", quote(m.Name))
		}
	case f.ExternalAttrs&readOnly != 0 && m.Kind == File:
		m.Mode, m.HasMode = 0o444, true
	}
	return m
}

// zipExtras reads Info-ZIP's extra fields for the owner and the UTF-8 name.
func zipExtras(m *Member, f *zip.File) {
	const owner, unicodePath = 0x7875, 0x7075
	for extras := (cursor{rest: f.Extra}); len(extras.rest) > 0; {
		id := extras.littleEndian(2)
		field := cursor{rest: extras.take(extras.littleEndian(2))}
		if version := field.littleEndian(1); version != 1 {
			continue
		}
		switch id {
		case owner:
			uid := field.littleEndian(field.littleEndian(1))
			gid := field.littleEndian(field.littleEndian(1))
			if field.err == nil {
				m.Owner, m.Group = strconv.FormatUint(uid, 10), strconv.FormatUint(gid, 10)
			}
		case unicodePath:
			if field.littleEndian(4) == uint64(crc32.ChecksumIEEE([]byte(f.Name))) && len(field.rest) > 0 {
				m.Name = string(field.rest)
			}
		}
	}
}
