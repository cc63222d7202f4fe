package pack

import (
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/textaragent/textar-agent/internal/archive"
	"github.com/textaragent/textar-agent/textar"
)

// A tree is a directory or an archive whose files are being gathered.
type tree struct {
	*Packer
	items     []item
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

// finish gives the items their attributes, and hands them to the Packer.
func (t *tree) finish() error {
	parents := parentsOf(t.items)
	var problems []error
	for _, it := range t.items {
		if it.verbatim {
			it.private = it.Type == textar.TypeFile && it.HasMode && isPrivate(it.Mode)
		} else {
			t.setAttributes(&it)
		}
		if err := checkItem(it, parents); err != nil {
			problems = append(problems, problem(it.origin, err))
		}
		// An entry for a directory needs a key that may sign it, so it is
		// dropped where the files below it say as much.
		if it.Type == textar.TypeDir && parents[it.Name] && !it.modeGiven && !it.ownerGiven && isOrdinaryDir(it.Header) && (!it.HasMode || it.Mode == 0o755) {
			continue
		}
		t.warnOfAttributes(it)
		t.Packer.items = append(t.Packer.items, it)
	}
	for _, r := range t.rules {
		if !r.used && !r.ignore {
			t.warnings = append(t.warnings, fmt.Sprintf("%s:%d: this line applies to no file; correct its glob, or remove it", t.rulesFile, r.line))
		}
	}
	return joinProblems(problems)
}

func (t *tree) setAttributes(it *item) {
	for _, r := range t.rules {
		r.apply(it)
	}
	if t.rulesFile != "" && it.HasMode && !it.modeGiven {
		t.useGitMode(it)
	}
	it.private = it.load != nil && it.HasMode && isPrivate(it.Mode)
	switch {
	case it.Type.IsMIME():
		// A script has no mode or owner of its own, whatever a wide glob says.
		isUnit, isArchive := isType(it.Type, typeUnit), slices.Contains(archive.MediaTypes(), it.Type.MediaType())
		if !it.modeGiven || !isUnit {
			it.Mode, it.HasMode = 0, false
		}
		if !it.ownerGiven || !isUnit && !isArchive {
			it.Owner, it.Group = "", ""
		}
		if isUnit {
			it.Name = entryName(it.Type, it.Name)
		}
	case it.Type == textar.TypeDir && !it.modeGiven:
		t.dropIncidentalAttributes(it)
	}
}

// useGitMode gives an item the mode that any checkout would agree on. One that
// was made private or special on purpose keeps that, with a warning.
func (t *tree) useGitMode(it *item) {
	inheritsGroup := fs.FileMode(0)
	if it.Type == textar.TypeDir {
		inheritsGroup = fs.ModeSetgid
	}
	switch {
	case it.Mode&t.readable != t.readable || it.Mode&^(fs.ModePerm|inheritsGroup) != 0:
		t.warn(it.origin, "Git does not keep such a mode, so another checkout would pack it differently; give it a mode= in "+attributesFile)
	case it.Mode&0o100 != 0:
		it.Mode = 0o755
	default:
		it.Mode = 0o644
	}
}

// dropIncidentalAttributes takes from a directory the mode and owner that
// nobody chose. It is then made if it is missing, and otherwise left alone.
func (t *tree) dropIncidentalAttributes(it *item) {
	usual, standard := archive.StandardDir(it.Name)
	if standard && t.isArchive {
		if it.Mode != usual {
			it.Mode, it.HasMode = 0, false
		}
		if !it.ownerGiven {
			it.Owner, it.Group = "", ""
		}
	}
	switch {
	case it.ownerGiven && isOrdinaryMode(it.Mode):
		it.Mode, it.HasMode = 0, false
	case !it.ownerGiven && isOrdinaryDir(it.Header):
		it.Mode, it.HasMode, it.Owner, it.Group = 0, false, "", ""
	case standard && isOrdinaryMode(it.Mode):
		it.Mode, it.HasMode = 0, false
	}
}

func (t *tree) warnOfAttributes(it item) {
	usual, standard := archive.StandardDir(it.Name)
	standard = standard && it.Type == textar.TypeDir
	switch {
	case standard && it.HasMode && !it.modeGiven && it.Mode != usual:
		t.warn(it.Name, "the system's own directory would get this one's unusual mode; chmod 755 it to leave that alone, or give it a mode= in "+attributesFile)
	case standard && !it.ownerGiven && !ownedByRoot(it.Header):
		t.warn(it.Name, "the system's own directory would get this one's owner; in place of --owners, give owner= to the right paths in "+attributesFile)
	case it.Type == textar.TypeFile && it.Mode&(fs.ModeSetuid|fs.ModeSetgid) != 0:
		t.warn(it.Name, "a set-id bit is refused unless the policy has files.setuid: true")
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
