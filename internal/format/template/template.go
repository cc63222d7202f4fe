// Package template renders the Jinja templates that cloud-init users write,
// with facts as their only input.
//
// A template is scanned into pieces, parsed into a tree, and evaluated. Parsing
// refuses every name that it does not know, which leaves a template nothing to
// read or to run. It also marks the values that may be cut from a fact, so that
// evaluation can check them. Evaluation counts its work, and stops at a limit.
package template

import (
	"bytes"
	"fmt"
	"io"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

// MaxSize bounds a template, and what it renders.
const MaxSize = 8 << 20

// An Error is a mistake in a template, or a fact that does not suit it.
type Error struct {
	Line    int // from 1, where the header is
	Message string
	// Fact is set if the template is in order, and a fact is to blame.
	Fact bool
	// ByValue is set if other facts might have rendered without the error.
	ByValue bool
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

func errorf(line int, format string, args ...any) *Error {
	return &Error{Line: line, Message: fmt.Sprintf(format, args...)}
}

// Is reports whether a text starts with the line "## template: jinja".
func Is(text io.Reader) bool {
	head := make([]byte, 128)
	n, _ := io.ReadFull(text, head)
	line, _, _ := bytes.Cut(savedtext.UTF8(head[:n]), []byte("\n"))
	return strings.EqualFold(strings.Join(strings.Fields(string(line)), ""), "##template:jinja")
}

// A Template is ready to render.
type Template struct {
	// Facts lists the facts that it names, each once.
	Facts []string

	steps []step
}

// Parse reads a text for which [Is] holds. It checks every name, in whichever
// branch it stands.
func Parse(text []byte) (*Template, *Error) {
	if len(text) > MaxSize {
		return nil, errorf(1, "the template is over %d MiB; put large files in the bundle as entries of their own", MaxSize>>20)
	}
	_, body, _ := strings.Cut(strings.ReplaceAll(string(savedtext.UTF8(text)), "\r\n", "\n"), "\n")
	pieces, err := scan(body, 2)
	if err != nil {
		return nil, err
	}
	return parse(pieces)
}

// Rendered is a template's output, without the header.
type Rendered struct {
	Text []byte
	// Lines holds the template's line for each line of Text.
	Lines []int
	// Defaulted lists the facts that were missing where the template allows for that.
	Defaulted []string
}
