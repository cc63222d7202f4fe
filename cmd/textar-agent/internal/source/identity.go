//go:build linux

package source

import (
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/text/platform"
)

// Identity returns what tells the machine from its clones.
func (m *Machine) Identity() platform.Identity {
	return platform.Identify(func(name string) string { return m.text("/" + name) })
}

// cleanID checks an id that came from outside. It goes into logs and the
// environment of scripts, and an error page must not pass for a new instance.
func cleanID(id string) (string, error) {
	id = strings.TrimSpace(id)
	odd := func(r rune) bool { return !unicode.IsPrint(r) || r == '<' }
	switch {
	case id == "":
		return "", errors.New("the instance id is empty")
	case len(id) > 255 || !utf8.ValidString(id) || strings.ContainsFunc(id, odd):
		return "", errors.New("the instance id is not one line of plain text of at most 255 bytes")
	}
	return id, nil
}
