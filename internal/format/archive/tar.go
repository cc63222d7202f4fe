package archive

import (
	"archive/tar"
	"bytes"
	"cmp"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

const tarBlock = 512

// isTar goes by the first header's checksum, since old archives have no magic
// number. An empty archive is all zeros.
func isTar(head []byte) bool {
	if len(head) < tarBlock {
		return false
	}
	var sum int64
	for i, b := range head[:tarBlock] {
		if 148 <= i && i < 156 {
			b = ' '
		}
		sum += int64(b)
	}
	stated, err := strconv.ParseInt(strings.Trim(string(head[148:156]), " \x00"), 8, 64)
	return err == nil && stated == sum || allZero(head[:tarBlock])
}

func readTar(c *collector, data []byte) error {
	return (&tarReader{c: c, data: data, src: bytes.NewReader(data)}).members()
}

func streamTar(c *collector, r io.Reader) error {
	return (&tarReader{c: c, src: r}).members()
}

// A tarReader stands between archive/tar and its input, to know the position.
type tarReader struct {
	c    *collector
	src  io.Reader
	data []byte // all of src, unless it is being inflated
	pos  int64
	// marked is whether the last read was of an end marker, a block of zeros.
	marked bool
}

func (t *tarReader) Read(p []byte) (int, error) {
	n, err := io.ReadFull(t.src, p)
	if n == 0 {
		return 0, err
	}
	t.pos += int64(n)
	t.marked = n == tarBlock && allZero(p[:n])
	return n, nil // any error comes again
}

func (t *tarReader) members() error {
	t.c.lastWins = true
	tr := tar.NewReader(t)
	for previous := ""; ; {
		end := t.pos + -t.pos&(tarBlock-1)
		h, err := tr.Next()
		switch {
		case errors.Is(err, io.EOF) && t.pos > end && t.marked:
			return afterMember(previous, t.trailer())
		case errors.Is(err, io.EOF) && t.pos == end && previous != "":
			// Some programs write no end marker, and GNU tar does not ask for one.
			t.c.warn("the tar archive has no end marker after member %s; check that it was not cut short there", quote(previous))
			return nil
		case errors.Is(err, tar.ErrHeader) && previous == "":
			return errors.New("not a tar archive, or its first header is damaged")
		case errors.Is(err, tar.ErrHeader):
			return afterMember(previous, errors.New("a header is damaged"))
		case err != nil && !errors.Is(err, tar.ErrInsecurePath):
			return afterMember(previous, cutShort(err))
		}
		previous = h.Name
		content, err := t.content(tr, h)
		if err != nil {
			return inMember(h.Name, err)
		}
		const volumeLabel = 'V'
		if h.Typeflag == tar.TypeXGlobalHeader || h.Typeflag == volumeLabel {
			continue
		}
		m, err := tarMember(h, content)
		if err != nil {
			return inMember(h.Name, err)
		}
		if err := t.c.add(m); err != nil {
			return err
		}
	}
}

func (t *tarReader) content(tr *tar.Reader, h *tar.Header) (pieces, error) {
	if err := t.c.count(); err != nil {
		return nil, err
	}
	if tar.TypeLink <= h.Typeflag && h.Typeflag <= tar.TypeFifo {
		return nil, nil // these have no content, whatever size they state
	}
	if err := t.c.checkRoom(h.Size); err != nil {
		return nil, err
	}
	start, counted := t.pos, t.c.bytes
	var content pieces
	var err error
	if t.data == nil || isSparse(h) {
		content, err = readN(tr, h.Size)
	} else if _, err = io.Copy(io.Discard, tr); err == nil {
		content = pieces{t.data[start:t.pos:t.pos]}
	}
	if err != nil {
		return nil, cutShort(err)
	}
	// The inflater has counted its own output. Stored bytes and holes are counted here.
	return content, t.c.spend(max(0, h.Size-(t.c.bytes-counted)))
}

func isSparse(h *tar.Header) bool {
	for key := range h.PAXRecords {
		if strings.HasPrefix(key, "GNU.sparse.") {
			return true
		}
	}
	return h.Typeflag == tar.TypeGNUSparse
}

// trailer reads on to the end, where a compression keeps its checksum.
func (t *tarReader) trailer() error {
	buf := make([]byte, 32<<10)
	for clean := true; ; {
		n, err := t.src.Read(buf)
		if clean && !allZero(buf[:n]) {
			clean = false
			t.c.warn("data after the end of the tar archive is ignored; join archives with tar --concatenate")
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func tarMember(h *tar.Header, content pieces) (Member, error) {
	const dumpDir = 'D' // a directory in an incremental archive
	m := Member{
		Name: h.Name, Mode: unixmode.FileMode(uint32(h.Mode)), HasMode: true, ModTime: h.ModTime,
		Owner: cmp.Or(h.Uname, strconv.Itoa(h.Uid)), Group: cmp.Or(h.Gname, strconv.Itoa(h.Gid)),
	}
	switch h.Typeflag {
	case tar.TypeReg, tar.TypeCont, tar.TypeGNUSparse:
		if strings.HasSuffix(h.Name, "/") && h.Size == 0 {
			m.Kind = Dir
		} else {
			m.Content = content
		}
	case tar.TypeDir, dumpDir:
		m.Kind = Dir
	case tar.TypeSymlink:
		m.Kind, m.Target = Symlink, h.Linkname
	case tar.TypeLink:
		m.Kind, m.Target = Hardlink, h.Linkname
	case tar.TypeChar, tar.TypeBlock, tar.TypeFifo:
		m.Kind = Special
	default:
		return m, errors.New("its tar type is unknown, or it continues another volume")
	}
	for key, value := range h.PAXRecords {
		if name, ok := strings.CutPrefix(key, "SCHILY.xattr."); ok {
			if m.Xattrs == nil {
				m.Xattrs = map[string]string{}
			}
			// These two are all that GNU tar escapes.
			m.Xattrs[strings.ReplaceAll(strings.ReplaceAll(name, "%3D", "="), "%25", "%")] = value
		}
	}
	m.ACLPosix = append(tarACL("", h.PAXRecords["SCHILY.acl.access"]), tarACL("default:", h.PAXRecords["SCHILY.acl.default"])...)
	if m.ACLPosix != nil {
		// The same again, in the builder's numeric ids.
		delete(m.Xattrs, "system.posix_acl_access")
		delete(m.Xattrs, "system.posix_acl_default")
	}
	return m, nil
}

// tarACL converts an ACL as GNU tar writes it, an entry a line, or as star and
// bsdtar do, with commas and a numeric id as a fourth field.
func tarACL(prefix, text string) []string {
	var entries []string
	for entry := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		entry, _, _ = strings.Cut(entry, "#")
		if strings.Count(entry, ":") == 3 {
			entry = entry[:strings.LastIndexByte(entry, ':')]
		}
		if entry = strings.TrimSpace(entry); entry != "" {
			entries = append(entries, prefix+entry)
		}
	}
	return entries
}
