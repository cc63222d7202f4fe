package pack

import (
	"errors"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/format/archive"
	"github.com/textaragent/textar-agent/textar"
)

// maxMembers is ten times what a policy allows by default.
const maxMembers = 1_000_000

// addArchive gathers the members of an archive, in their order, and warns of
// what a bundle cannot hold. If mediaType is empty, the content tells it.
func (p *Packer) addArchive(in input, mediaType string) error {
	a, err := archive.Read(in.data, archive.Options{MediaType: mediaType, MaxBytes: MaxSize, MaxEntries: maxMembers})
	if err != nil {
		return &ArchiveError{in.name, err}
	}
	p.warnings = append(p.warnings, a.Warnings...)
	t := tree{Packer: p, isArchive: true}
	if a.MediaType == "application/x-textar" {
		p.warnings = append(p.warnings, "the old bundle's signatures, date, expiry and audience are not carried over")
	} else if err := t.findRules(in, a.Members); err != nil {
		return err
	}
	dated, leftOut := false, map[string]bool{".": false}
	for _, m := range a.Members {
		// The machine's root is not the archive's to change.
		if m.Name == "." || t.leavesOutMember(m.Name, m.Kind == archive.Dir, m.Entry != nil, leftOut) {
			continue
		}
		if entry, ok := p.convert(m); ok {
			entry.origin = in.member(m.Name)
			t.pending = append(t.pending, entry)
			dated = dated || !m.ModTime.IsZero()
		}
	}
	if dated {
		p.notes = append(p.notes, "a bundle holds no modification times, so the archive's are left out")
	}
	return t.finish()
}

// An ArchiveError says why an input cannot be read as an archive.
type ArchiveError struct {
	Name string
	Err  error
}

func (e *ArchiveError) Error() string { return problem(e.Name, e.Err).Error() }
func (e *ArchiveError) Unwrap() error { return e.Err }

// findRules reads the attributes file, which git archive puts in its output.
func (t *tree) findRules(in input, members []archive.Member) error {
	i := slices.IndexFunc(members, func(m archive.Member) bool { return m.Name == attributesFile && m.Content != nil })
	if i < 0 {
		return nil
	}
	data, err := io.ReadAll(members[i].Content.Open())
	if err != nil {
		return err
	}
	return t.readRules(in.member(attributesFile), data, members[i].Mode)
}

// leavesOutMember is leavesOut for a member, whose parents the archive need not
// list. The map remembers what was decided for each path. The entries of a
// bundle were chosen by its author, so only --exclude leaves one out.
func (t *tree) leavesOutMember(name string, isDir, isEntry bool, decided map[string]bool) bool {
	out, ok := decided[name]
	if !ok {
		out = t.leavesOutMember(path.Dir(name), true, isEntry, decided) ||
			t.excludes(name, isDir) || !isEntry && t.leavesOut(name, name, isDir)
		decided[name] = out
	}
	return out
}

func (p *Packer) convert(m archive.Member) (entry pendingEntry, keep bool) {
	switch {
	case m.Entry != nil:
		return convertEntry(m.Entry), true
	case slices.Contains(strings.Split(m.Name, "/"), ".git"):
		p.warn(m.Name, "left out, as .git always is")
		return pendingEntry{}, false
	case m.Kind == archive.Special:
		p.warn(m.Name, "left out, as a bundle cannot hold a device, FIFO or socket")
		return pendingEntry{}, false
	}
	entry.Name = m.Name
	if p.Owners {
		entry.Owner, entry.Group = m.Owner, m.Group
	} else if !ownedByRoot(textar.Header{Owner: m.Owner, Group: m.Group}) {
		p.warn(m.Name, "the owner is left out; pass --owners to keep it")
	}
	switch m.Kind {
	case archive.Symlink:
		entry.Type, entry.Target = textar.TypeSymlink, m.Target
		return entry, true
	case archive.Dir:
		entry.Type = textar.TypeDir
	default:
		if m.Kind == archive.Hardlink {
			p.warn(m.Name, hardLinkWarning)
		}
		entry.Type, entry.size = textar.TypeFile, m.Content.Size()
		entry.load = func() ([]byte, error) {
			content := make([]byte, m.Content.Size())
			_, err := io.ReadFull(m.Content.Open(), content)
			return content, err
		}
	}
	entry.Mode, entry.HasMode = m.Mode, m.HasMode
	entry.ACLPosix, entry.ACLNFSv4, entry.Xattrs = m.ACLPosix, m.ACLNFSv4, maps.Clone(m.Xattrs)
	maps.DeleteFunc(entry.Xattrs, func(name, value string) bool { return !utf8.ValidString(name) || !utf8.ValidString(value) })
	if len(entry.Xattrs) < len(m.Xattrs) {
		p.warn(m.Name, "extended attributes that are not text are left out")
	}
	if len(entry.Xattrs) > 0 && !fitsHeader(entry.Header) {
		entry.Xattrs = nil
		p.warn(m.Name, "extended attributes too large for a header line are left out")
	}
	return entry, true
}

// convertEntry keeps all of a textar entry, which someone wrote for this agent.
func convertEntry(e *textar.Entry) pendingEntry {
	entry := pendingEntry{Header: e.Header, verbatim: true}
	entry.Encoding, entry.Prefix = textar.Prefixed, "" // the writer picks again
	if e.Type != textar.TypeDir && e.Type != textar.TypeSymlink {
		entry.size, entry.load = e.Size(), func() ([]byte, error) { return e.Bytes(), nil }
	}
	return entry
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
