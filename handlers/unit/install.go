package unit

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

// A link is a symbolic link that `systemctl enable` makes.
type link struct {
	path  string
	to    *definition
	alias bool
	line  int
}

// An installation is what enabling a unit comes to.
type installation struct {
	def   *definition
	links []link
	also  []name
	// unit is the name that it runs under: a template's default instance, if it has one.
	unit name
	// wanted says that the links would have it running on a machine that is up.
	wanted bool
}

// installation reads the [Install] section of a unit.
func (p *planner) installation(def *definition) (installation, error) {
	in := installation{def: def, unit: def.name}
	if s := last(def.settings, "Install", "DefaultInstance"); s.value != "" && def.name.isTemplate() {
		instance, err := p.expand(s, def.name)
		if err != nil {
			return in, err
		}
		if in.unit = def.name.with(instance); !in.unit.valid() {
			return in, errorAt(s.line, "DefaultInstance= of %s cannot be part of a unit's name; escape it with systemd-escape", def.name)
		}
	}
	for _, s := range installWords(def.settings) {
		word, err := p.expand(s, in.unit)
		if err != nil {
			return in, err
		}
		other := name(word)
		if !other.valid() {
			return in, errorAt(s.line, "%s= of %s lists what is not a unit's name; give whole names, such as multi-user.target, with spaces between", s.key, def.name)
		}
		switch s.key {
		case "Also":
			in.also = append(in.also, other)
		case "Alias":
			other = other.aliasFor(def.name)
			if !canAlias(other, def.name) {
				return in, errorAt(s.line, "Alias= does not fit %s; an alias has the same ending and the same instance, and a mount, swap or slice has none", def.name)
			}
			if other != def.name {
				in.links = append(in.links, link{configDir + "/" + string(other), def, true, s.line})
			}
		default:
			// A template takes its instance from the unit that wants it.
			if in.unit.isTemplate() && other.isPlain() {
				continue
			}
			suffix := map[string]string{"WantedBy": ".wants", "RequiredBy": ".requires", "UpheldBy": ".upholds"}[s.key]
			dir := configDir + "/" + string(other) + suffix
			in.links = append(in.links, link{dir + "/" + string(in.unit), def, false, s.line})
			in.wanted = in.wanted || !in.unit.isTemplate() && !isEventTarget(other)
		}
	}
	return in, nil
}

// installWords returns the lists of [Install], one setting a word. An empty
// assignment clears its list, except in Also=.
func installWords(settings []setting) []setting {
	var words []setting
	for _, key := range []string{"Alias", "WantedBy", "RequiredBy", "UpheldBy", "Also"} {
		start := len(words)
		for _, s := range settings {
			if s.section != "Install" || s.key != key {
				continue
			}
			if s.value == "" && key != "Also" {
				words = words[:start]
			}
			for word := range strings.FieldsSeq(s.value) {
				s.value = strings.Trim(word, `"'`)
				words = append(words, s)
			}
		}
	}
	return words
}

// last returns the assignment that counts for a key, or the zero setting.
func last(settings []setting, section, key string) setting {
	for _, s := range slices.Backward(settings) {
		if s.section == section && s.key == key {
			return s
		}
	}
	return setting{}
}

func canAlias(alias, n name) bool {
	switch {
	case alias.kind() != n.kind(), slices.Contains([]string{"mount", "automount", "swap", "slice"}, n.kind()):
		return false
	case n.isTemplate():
		return !alias.isPlain()
	}
	return alias.isPlain() == n.isPlain() && alias.instance() == n.instance()
}

// isEventTarget reports whether a target is reached only when the machine
// stops, sleeps or is being repaired. The units that it wants are not started now.
func isEventTarget(n name) bool {
	return n.kind() == "target" && slices.Contains([]string{
		"shutdown", "halt", "poweroff", "reboot", "soft-reboot", "kexec", "umount", "final",
		"sleep", "suspend", "hibernate", "hybrid-sleep", "suspend-then-hibernate",
		"rescue", "emergency", "system-update", "factory-reset",
	}, n.stem())
}

// expand replaces the specifiers in a value of [Install], for the unit n.
func (p *planner) expand(s setting, n name) (string, error) {
	var out strings.Builder
	rest := s.value
	// Past the longest name, the result can only be refused.
	for out.Len() <= 255 {
		before, after, _ := strings.Cut(rest, "%")
		if after == "" {
			break
		}
		value, ok := p.specifier(after[0], n)
		if !ok {
			return "", errorAt(s.line, "%s= of %s has a specifier that is unknown, or has no value in the root; write its value out", s.key, n)
		}
		out.WriteString(before + value)
		rest = after[1:]
	}
	return out.String() + rest, nil
}

// specifier takes facts about the machine from the root, never from the host,
// which may be building an image for another.
func (p *planner) specifier(letter byte, n name) (string, bool) {
	if p.req.NoRoot && strings.IndexByte("owWBmHl", letter) >= 0 {
		return "unknown", true // only the machine can tell
	}
	switch letter {
	case 'o', 'w', 'W', 'B':
		variables, err := facts.OSRelease(p.req.ReadFile)
		key := map[byte]string{'o': "ID", 'w': "VERSION_ID", 'W': "VARIANT_ID", 'B': "BUILD_ID"}[letter]
		return variables[key], err == nil
	case 'm':
		id := p.firstLine("etc/machine-id")
		return id, len(id) == 32
	case 'H':
		host := p.firstLine("etc/hostname")
		return host, host != ""
	case 'l':
		host, _, _ := strings.Cut(p.firstLine("etc/hostname"), ".")
		return host, host != ""
	}
	// The others are the same on every machine.
	value, known := map[byte]string{
		'n': string(n), 'N': n.stem(), 'p': n.prefix(), 'i': n.instance(), 'j': n.prefix()[strings.LastIndexByte(n.prefix(), '-')+1:],
		'u': "root", 'g': "root", 'U': "0", 'G': "0", '%': "%",
	}[letter]
	return value, known
}

func (p *planner) firstLine(file string) string {
	data, _ := p.req.ReadFile(file) // the caller reports an empty result
	for _, line := range logicalLines(string(data)) {
		return line
	}
	return ""
}
