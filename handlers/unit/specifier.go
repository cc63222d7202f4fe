package unit

import (
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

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
	case '%':
		return "%", true
	case 'n':
		return string(n), true
	case 'N':
		return n.stem(), true
	case 'p':
		return n.prefix(), true
	case 'i':
		return n.instance(), true
	case 'j':
		return n.prefix()[strings.LastIndexByte(n.prefix(), '-')+1:], true
	case 'u', 'g':
		return "root", true
	case 'U', 'G':
		return "0", true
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
	return "", false
}

func (p *planner) firstLine(file string) string {
	data, _ := p.req.ReadFile(file) // the caller reports an empty result
	for _, line := range logicalLines(string(data)) {
		return line
	}
	return ""
}
