package pack

import (
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/archive"
	"github.com/textaragent/textar-agent/textar"
)

// maxMembers is ten times what a policy allows by default.
const maxMembers = 1_000_000

// AddArchive gathers the members of an archive of any format that the agent
// unpacks, in their order, and warns of what a bundle cannot hold.
func (p *Packer) AddArchive(data []byte) error {
	a, err := archive.Read(data, archive.Options{MaxBytes: MaxSize, MaxEntries: maxMembers})
	if err != nil {
		return err
	}
	p.warnings = append(p.warnings, a.Warnings...)
	if a.MediaType == "application/x-textar" {
		p.warnings = append(p.warnings, "the old bundle's signatures, date, expiry and audience are not carried over")
	}
	var items []item
	dated := false
	for _, m := range a.Members {
		if it, ok := p.convert(m); ok {
			items = append(items, it)
			dated = dated || !m.ModTime.IsZero()
		}
	}
	if dated {
		p.warnings = append(p.warnings, "a bundle holds no modification times, so the archive's are left out")
	}
	return p.addTree(items)
}

func (p *Packer) convert(m archive.Member) (it item, keep bool) {
	if m.Entry != nil {
		return convertEntry(m.Entry), m.Name != "."
	}
	switch {
	case m.Name == ".":
		return item{}, false // the machine's root is not the archive's to change
	case slices.Contains(strings.Split(m.Name, "/"), ".git"):
		p.warn(m.Name, "left out, as .git always is")
		return item{}, false
	case m.Kind == archive.Special:
		p.warn(m.Name, "left out, as a bundle cannot hold a device, FIFO or socket")
		return item{}, false
	}
	it = item{origin: m.Name, Header: textar.Header{Name: m.Name}}
	if p.Owners {
		it.Owner, it.Group = m.Owner, m.Group
	} else if !isUsualDir(textar.Header{Owner: m.Owner, Group: m.Group}) {
		p.warn(m.Name, "the owner is left out; pass --owners to keep it")
	}
	switch m.Kind {
	case archive.Symlink:
		it.Type, it.Target = textar.TypeSymlink, m.Target
		return it, true
	case archive.Dir:
		it.Type = textar.TypeDir
	default:
		if m.Kind == archive.Hardlink {
			p.warn(m.Name, "a bundle holds no hard links, so this becomes a copy")
		}
		it.Type, it.size = textar.TypeFile, m.Content.Size()
		it.load = func() ([]byte, error) {
			content := make([]byte, m.Content.Size())
			_, err := io.ReadFull(m.Content.Open(), content)
			return content, err
		}
	}
	it.Mode, it.HasMode = m.Mode, m.HasMode
	it.ACLPosix, it.ACLNFSv4, it.Xattrs = m.ACLPosix, m.ACLNFSv4, maps.Clone(m.Xattrs)
	maps.DeleteFunc(it.Xattrs, func(name, value string) bool { return !utf8.ValidString(name) || !utf8.ValidString(value) })
	if len(it.Xattrs) < len(m.Xattrs) {
		p.warn(m.Name, "extended attributes that are not text are left out")
	}
	if len(it.Xattrs) > 0 && !fitsHeader(it.Header) {
		it.Xattrs = nil
		p.warn(m.Name, "extended attributes too large for a header line are left out")
	}
	return it, true
}

// convertEntry keeps all of a textar entry, which someone wrote for this agent.
func convertEntry(e *textar.Entry) item {
	it := item{origin: e.Name, Header: e.Header}
	it.Encoding, it.Prefix = textar.Prefixed, "" // the writer picks again
	if e.Type != textar.TypeDir && e.Type != textar.TypeSymlink {
		it.size, it.load = e.Size(), func() ([]byte, error) { return e.Bytes(), nil }
	}
	return it
}

func fitsHeader(h textar.Header) bool {
	// Content with no last newline needs the longest header.
	var content []byte
	if h.Type == textar.TypeFile {
		content = []byte{0}
	}
	w := textar.NewWriter(io.Discard, textar.Control{})
	return errors.Join(w.WriteEntry(&h, content), w.Close()) == nil
}
