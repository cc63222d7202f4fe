package pack

import (
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/textaragent/textar-agent/internal/format/archive"
	"github.com/textaragent/textar-agent/textar"
)

// A tree is a directory or an archive whose files are being gathered.
type tree struct {
	*Packer
	pending   []pendingEntry
	isArchive bool

	// rulesFile names the tree's attributes file, and is empty if it has none.
	rulesFile string
	rules     []*rule
	// readable holds the read bits that the attributes file has for group and
	// others. That shows what the umask of the checkout lets through.
	readable fs.FileMode
}

func (t *tree) readRules(origin string, data []byte, mode fs.FileMode) (err error) {
	t.rulesFile, t.readable = origin, mode&0o044
	t.rules, err = parseRules(origin, data)
	return err
}

func (t *tree) excludes(name string, isDir bool) bool {
	return slices.ContainsFunc(t.Exclude, func(g Glob) bool { return g.matches(name, isDir) })
}

// leavesOut reports whether a path stays out of the bundle, with all beneath it.
func (t *tree) leavesOut(name, origin string, isDir bool) bool {
	base := path.Base(name)
	if name == attributesFile || t.excludes(name, isDir) {
		return true
	}
	// The last line that says anything about it decides.
	for _, r := range slices.Backward(t.rules) {
		if (r.ignore || r.spellsName()) && r.matches(name, isDir) {
			return r.ignore
		}
	}
	switch {
	case base == attributesFile:
		t.warn(origin, "left out and not read, as only the one at the top of the tree counts")
	case isClutter(base):
		t.clutter = append(t.clutter, origin)
	default:
		return false
	}
	return true
}

// finish gives the entries their attributes, and hands them to the Packer.
func (t *tree) finish() error {
	parents := parentsOf(t.pending)
	var problems []error
	for _, entry := range t.pending {
		if entry.verbatim {
			entry.private = entry.Type == textar.TypeFile && entry.HasMode && isPrivate(entry.Mode)
		} else {
			t.setAttributes(&entry)
		}
		if err := checkEntry(entry, parents); err != nil {
			problems = append(problems, problem(entry.origin, err))
		}
		// An entry for a directory needs a key that may sign it, so it is
		// dropped where the files below it say as much.
		if entry.Type == textar.TypeDir && parents[entry.Name] && !entry.modeGiven && !entry.ownerGiven && isOrdinaryDir(entry.Header) && (!entry.HasMode || entry.Mode == 0o755) {
			continue
		}
		t.warnOfAttributes(entry)
		t.Packer.pending = append(t.Packer.pending, entry)
	}
	for _, r := range t.rules {
		if !r.used && !r.ignore {
			t.warnings = append(t.warnings, fmt.Sprintf("%s:%d: this line applies to no file; correct its glob, or remove it", t.rulesFile, r.line))
		}
	}
	return joinProblems(problems)
}

func (t *tree) setAttributes(entry *pendingEntry) {
	for _, r := range t.rules {
		r.apply(entry)
	}
	if t.rulesFile != "" && entry.HasMode && !entry.modeGiven {
		t.useGitMode(entry)
	}
	entry.private = entry.load != nil && entry.HasMode && isPrivate(entry.Mode)
	switch {
	case entry.Type.IsMIME():
		// A script has no mode or owner of its own, whatever a wide glob says.
		isUnit, isArchive := isType(entry.Type, typeUnit), slices.Contains(archive.MediaTypes(), entry.Type.MediaType())
		if !entry.modeGiven || !isUnit {
			entry.Mode, entry.HasMode = 0, false
		}
		if !entry.ownerGiven || !isUnit && !isArchive {
			entry.Owner, entry.Group = "", ""
		}
		if isUnit {
			entry.Name = entryName(entry.Type, entry.Name)
		}
	case entry.Type == textar.TypeDir && !entry.modeGiven:
		t.dropIncidentalAttributes(entry)
	}
}

// useGitMode gives an entry the mode that any checkout would agree on. One that
// was made private or special on purpose keeps that, with a warning.
func (t *tree) useGitMode(entry *pendingEntry) {
	inheritsGroup := fs.FileMode(0)
	if entry.Type == textar.TypeDir {
		inheritsGroup = fs.ModeSetgid
	}
	switch {
	case entry.Mode&t.readable != t.readable || entry.Mode&^(fs.ModePerm|inheritsGroup) != 0:
		t.warn(entry.origin, "Git does not keep such a mode, so another checkout would pack it differently; give it a mode= in "+attributesFile)
	case entry.Mode&0o100 != 0:
		entry.Mode = 0o755
	default:
		entry.Mode = 0o644
	}
}

// dropIncidentalAttributes takes from a directory the mode and owner that
// nobody chose. It is then made if it is missing, and otherwise left alone.
func (t *tree) dropIncidentalAttributes(entry *pendingEntry) {
	usual, standard := archive.StandardDir(entry.Name)
	if standard && t.isArchive {
		if entry.Mode != usual {
			entry.Mode, entry.HasMode = 0, false
		}
		if !entry.ownerGiven {
			entry.Owner, entry.Group = "", ""
		}
	}
	switch {
	case !entry.ownerGiven && isOrdinaryDir(entry.Header):
		entry.Mode, entry.HasMode, entry.Owner, entry.Group = 0, false, "", ""
	case (standard || entry.ownerGiven) && isOrdinaryMode(entry.Mode):
		entry.Mode, entry.HasMode = 0, false
	}
}

func (t *tree) warnOfAttributes(entry pendingEntry) {
	usual, standard := archive.StandardDir(entry.Name)
	standard = standard && entry.Type == textar.TypeDir
	switch {
	case standard && entry.HasMode && !entry.modeGiven && entry.Mode != usual:
		t.warn(entry.Name, "the system's own directory would get this one's unusual mode; chmod 755 it to leave that alone, or give it a mode= in "+attributesFile)
	case standard && !entry.ownerGiven && !ownedByRoot(entry.Header):
		t.warn(entry.Name, "the system's own directory would get this one's owner; in place of --owners, give owner= to the right paths in "+attributesFile)
	case entry.Type == textar.TypeFile && entry.Mode&(fs.ModeSetuid|fs.ModeSetgid) != 0:
		t.warn(entry.Name, "a set-id bit is refused unless the policy has files.setuid: true")
	}
}

// isOrdinaryMode reports whether a directory has what mkdir gives it under the
// umask 022 or 002.
func isOrdinaryMode(mode fs.FileMode) bool { return mode == 0o755 || mode == 0o775 }

func isOrdinaryDir(h textar.Header) bool {
	return (!h.HasMode || isOrdinaryMode(h.Mode)) && ownedByRoot(h) && len(h.ACLPosix)+len(h.ACLNFSv4)+len(h.Xattrs) == 0
}

func ownedByRoot(h textar.Header) bool {
	isRoot := func(id string) bool { return id == "" || id == "root" || id == "0" }
	return isRoot(h.Owner) && isRoot(h.Group)
}

func isPrivate(mode fs.FileMode) bool { return mode&0o004 == 0 }
