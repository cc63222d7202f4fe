package module

import (
	"net/url"
	"strconv"
	"strings"
)

// Listed names things in a summary, and counts those beyond the first 20.
func Listed(names []string) string {
	const most = 20
	if len(names) > most {
		return strings.Join(names[:most], ", ") + " and " + strconv.Itoa(len(names)-most) + " more"
	}
	return strings.Join(names, ", ")
}

// Count gives "1 package" or "2 packages".
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

// HostOf returns the part of a URL that a plan may show.
func HostOf(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return ""
	}
	return u.Host
}

// Expand replaces $NAME and ${NAME} where lookup knows the name, and leaves
// every other dollar sign as it is.
func Expand(text string, lookup func(name string) (string, bool)) string {
	pieces := strings.Split(text, "$")
	for i, piece := range pieces[1:] {
		body, braced := strings.CutPrefix(piece, "{")
		rest := strings.TrimLeftFunc(body, func(r rune) bool { return IsAlnum(r) || r == '_' })
		name, closed := body[:len(body)-len(rest)], true
		if braced {
			rest, closed = strings.CutPrefix(rest, "}")
		}
		if with, ok := lookup(name); ok && closed {
			pieces[i+1] = with + rest
		} else {
			pieces[i+1] = "$" + piece
		}
	}
	return strings.Join(pieces, "")
}

// IsAlnum reports whether r is an ASCII letter or digit.
func IsAlnum(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

// IsDigits reports whether s is one or more ASCII digits.
func IsDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
