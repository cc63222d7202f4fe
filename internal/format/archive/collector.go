package archive

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	maxPath     = 4095 // Linux's PATH_MAX, less the NUL
	maxWarnings = 20
)

// A collector takes members from a format's reader, and applies the rules that
// all formats share: limits, names, repeats and hard links.
type collector struct {
	opt       Options
	mediaType string
	// lastWins is set by the reader of a format that can be appended to.
	// Otherwise a repeated name is an error.
	lastWins bool

	bytes   int64
	entries int

	slots           []slot
	byName          map[string]int // the latest slot of each name
	warnings        []string
	omittedWarnings int
	decoders        decoders
}

type slot struct {
	Member
	// source is the slot that holds this one's content: itself, what a hard
	// link leads to, or -1 for a hard link whose target has not come yet.
	source int
}

// checkRoom says whether n more bytes would fit the limit.
func (c *collector) checkRoom(n int64) error {
	if n < 0 || n > c.opt.MaxBytes-c.bytes {
		return ErrTooLarge
	}
	return nil
}

func (c *collector) spend(n int64) error {
	if err := c.checkRoom(n); err != nil {
		return err
	}
	c.bytes += n
	return nil
}

// count is called once for each member or record, before any work on it.
func (c *collector) count() error {
	if c.entries >= c.opt.MaxEntries {
		return ErrTooManyEntries
	}
	c.entries++
	return nil
}

func (c *collector) warn(format string, args ...any) {
	if len(c.warnings) == maxWarnings {
		c.omittedWarnings++
		return
	}
	c.warnings = append(c.warnings, fmt.Sprintf(format, args...))
}

// add takes a member whose names are as the archive spells them. The reader
// has already counted it and its content toward the limits.
func (c *collector) add(m Member) error {
	return inMember(m.Name, c.place(m))
}

func (c *collector) place(m Member) error {
	if m.Kind == Entry { // its name is a label, not a path to unpack
		c.slots = append(c.slots, slot{m, len(c.slots)})
		return nil
	}
	strip := c.opt.Strip
	name, err := cleanName(m.Name, strip)
	switch {
	case err != nil:
		return fmt.Errorf("its name %w", err)
	case name == "":
		return nil
	case name == "." && m.Kind != Dir:
		return errors.New("only a directory can have that name")
	}
	m.Name = name
	source := len(c.slots)
	switch m.Kind {
	case File:
		if m.Content == nil {
			m.Content = pieces(nil)
		}
	case Symlink:
		if m.Target == "" || len(m.Target) > maxPath || strings.Contains(m.Target, "\x00") {
			return errors.New("the link's target is empty, too long or holds a NUL")
		}
	case Hardlink:
		if m.Target, err = cleanName(m.Target, strip); err != nil {
			return errOutsideLink
		}
		source = c.sourceOf(m.Target)
	}
	if i, repeated := c.byName[name]; repeated && (m.Kind != Dir || c.slots[i].Kind != Dir) {
		if !c.lastWins {
			return errors.New("an earlier member unpacks to the same path; remove one")
		}
		c.warn("member %s is repeated; the last one is used", quote(name))
	}
	c.dropForeignXattrs(&m)
	c.byName[name] = len(c.slots)
	c.slots = append(c.slots, slot{m, source})
	return nil
}

var errOutsideLink = errors.New("it is a hard link to something that is not a file of this archive; pack the file itself")

func (c *collector) sourceOf(name string) int {
	if i, ok := c.byName[name]; ok {
		return c.slots[i].source
	}
	return -1
}

// dropForeignXattrs leaves out the attributes that Linux has no namespace
// for. macOS puts some on nearly every file.
func (c *collector) dropForeignXattrs(m *Member) {
	if m.Entry != nil {
		return // written for this agent, so a mistake there must be refused
	}
	before := len(m.Xattrs)
	maps.DeleteFunc(m.Xattrs, func(name, _ string) bool {
		space, _, _ := strings.Cut(name, ".")
		return !slices.Contains([]string{"user", "trusted", "security", "system"}, space)
	})
	if len(m.Xattrs) < before {
		c.warn("member %s: extended attributes of another operating system are left out", quote(m.Name))
	}
}

// cleanName returns name in the form of fs.ValidPath, less its first strip
// parts. The result is empty if that leaves nothing.
func cleanName(name string, strip int) (string, error) {
	switch {
	case name == "":
		return "", errors.New("is empty")
	case len(name) > maxPath:
		return "", fmt.Errorf("is longer than %d bytes", maxPath)
	case !utf8.ValidString(name) || strings.Contains(name, "\x00"):
		return "", errors.New("is not UTF-8 text; rename the file")
	case name[0] == '/':
		return "", errors.New("is absolute; make the archive with relative names")
	case strings.Contains("/"+name+"/", "/../"):
		return "", errors.New(`holds "..", which could leave the destination`)
	}
	for ; strip > 0 && name != ""; strip-- {
		_, name, _ = strings.Cut(name, "/")
		name = strings.TrimLeft(name, "/")
	}
	if name == "" || fs.ValidPath(name) {
		return name, nil
	}
	return path.Clean(name), nil
}

// Dest resolves the value of a dest= parameter under dir, whether it is
// written as absolute or not. Dir and the result are in the form of
// [io/fs.ValidPath].
func Dest(dir, value string) (string, error) {
	if value == "" {
		return "", errors.New("the parameter dest is empty; give a directory, or leave it out")
	}
	dest, err := cleanName("./"+strings.TrimLeft(value, "/"), 0)
	if err != nil {
		return "", fmt.Errorf("the parameter dest %w", err)
	}
	return path.Join(dir, dest), nil
}

// finish drops the members that later ones replaced. Of the names that are
// left for one file, the first becomes the File and the rest link to it, so a
// hard link keeps its content when its target is replaced, as it does on disk.
func (c *collector) finish() ([]Member, error) {
	members := make([]Member, 0, len(c.byName))
	first := make([]string, len(c.slots))
	for i, s := range c.slots {
		if s.Kind != Entry && c.byName[s.Name] != i {
			continue
		}
		if s.source < 0 {
			s.source = c.sourceOf(s.Target)
		}
		if s.source < 0 || s.Kind == Hardlink && c.slots[s.source].Kind == Dir {
			return nil, inMember(s.Name, errOutsideLink)
		}
		m := c.slots[s.source].Member
		m.Name = s.Name
		if name := first[s.source]; name == "" {
			first[s.source] = m.Name
		} else if m.Kind == File {
			m.Kind, m.Target = Hardlink, name
		}
		members = append(members, m)
	}
	if c.omittedWarnings > 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("and %d more warnings", c.omittedWarnings))
	}
	return members, nil
}
