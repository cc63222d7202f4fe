package unit

import (
	"errors"
	"path"
	"strings"
)

// A name is a unit's name, such as "getty@tty1.service".
type name string

// sectionOf returns the section that holds the settings of a kind of unit,
// which is "" for some, and whether a unit file can be of that kind.
func sectionOf(kind string) (string, bool) {
	switch kind {
	case "service", "socket", "timer", "path", "mount", "automount", "swap", "slice":
		return strings.ToUpper(kind[:1]) + kind[1:], true
	case "target", "device":
		return "", true
	}
	return "", false
}

const nameCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:-_.\\@"

func (n name) valid() bool {
	_, known := sectionOf(n.kind())
	return known && len(n) <= 255 && n.prefix() != "" && strings.Trim(string(n), nameCharacters) == ""
}

// kind returns "service" for "getty@tty1.service".
func (n name) kind() string { return strings.TrimPrefix(path.Ext(string(n)), ".") }

// stem returns "getty@tty1" for "getty@tty1.service".
func (n name) stem() string { return strings.TrimSuffix(string(n), path.Ext(string(n))) }

// prefix returns "getty" for "getty@tty1.service".
func (n name) prefix() string {
	prefix, _, _ := strings.Cut(n.stem(), "@")
	return prefix
}

// instance returns "tty1" for "getty@tty1.service".
func (n name) instance() string {
	_, instance, _ := strings.Cut(n.stem(), "@")
	return instance
}

func (n name) isPlain() bool    { return !strings.Contains(string(n), "@") }
func (n name) isTemplate() bool { return !n.isPlain() && n.instance() == "" }
func (n name) isInstance() bool { return n.instance() != "" }

// with returns the given instance of n's template, or for "" the template.
func (n name) with(instance string) name { return name(n.prefix() + "@" + instance + "." + n.kind()) }

// filenames returns the names under which n's files may stand: its own, and then its template's.
func (n name) filenames() []name {
	if n.isInstance() {
		return []name{n, n.with("")}
	}
	return []name{n}
}

// aliasFor returns n as another name of unit. A template takes the unit's instance.
func (n name) aliasFor(unit name) name {
	if n.isTemplate() && unit.isInstance() {
		return n.with(unit.instance())
	}
	return n
}

// A subject is what an entry's name refers to.
type subject struct {
	path   string // of its file, relative to the root
	kind   string
	dropIn bool
	// unit is empty for a drop-in that many units share: one in service.d, or
	// in a directory such as user-.slice.d.
	unit name
}

func parseSubject(entryName string) (subject, error) {
	rest := strings.TrimPrefix(entryName, configDir+"/")
	s := subject{path: configDir + "/" + rest}
	dir, file, nested := strings.Cut(rest, "/")
	owner, isDropInDir := strings.CutSuffix(dir, ".d")
	switch {
	case !nested:
		s.unit = name(rest)
	case !isDropInDir || strings.Contains(file, "/"):
		return s, errors.New("units are installed in " + configDir +
			"; name the entry like web.service or web.service.d/limits.conf, or make it a plain file to put it elsewhere")
	case !strings.HasSuffix(file, ".conf") || strings.HasPrefix(file, "."):
		return s, errors.New("systemd would ignore this drop-in; end its name in .conf, and do not start it with a dot")
	default:
		s.dropIn, s.unit = true, name(owner)
		if _, known := sectionOf(owner); known {
			s.kind, s.unit = owner, ""
			return s, nil
		}
	}
	if !s.unit.valid() {
		return s, errors.New(`not a unit's name; use letters, digits and :-_.\@, and an ending such as .service, .socket or .timer`)
	}
	s.kind = s.unit.kind()
	if s.dropIn && s.unit.isPlain() && len(s.unit.stem()) > 1 && strings.HasSuffix(s.unit.stem(), "-") {
		s.unit = ""
	}
	return s, nil
}
