// Package template renders the Jinja templates that cloud-init users write,
// with a machine's facts and values as their only input.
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
	"github.com/textaragent/textar-agent/internal/text/vars"
)

// MaxSize bounds a template, and what it renders.
const MaxSize = 8 << 20

// An Error is a mistake in a template, or a fact that does not suit it.
type Error struct {
	Line    int // from 1, where the header is
	Message string
	// Fact is set if the template is in order, and a fact is to blame.
	Fact bool
	// ByGuess is set if the error may be due to something in [Input.Guessed].
	ByGuess bool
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
	// Values lists the values that it names, each once for either way to spell it.
	Values []Use
	// Tested holds the texts that it compares a fact or a value with, by [Key].
	// An empty one stands for a test of whether that is defined.
	Tested map[string][]string

	steps []step
}

// A Use is the first place where a template names a value.
type Use struct {
	Name string
	Line int
	// Declared is set for vars.NAME, which needs a declaration. ds.meta_data.NAME does not.
	Declared bool
}

// valuePrefix starts the name of a declared value in a template.
const valuePrefix = "vars."

// Key returns what a value is called among facts, which go by their bare names.
func Key(name string) string { return valuePrefix + name }

// Input is what a template is rendered with.
type Input struct {
	Facts  map[string]string
	Values map[string]vars.Value
	// Guessed holds the facts and the values that are only examples, by [Key].
	Guessed map[string]bool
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
	// Defaulted lists the facts and values that were missing where the template allows for that, by [Key].
	Defaulted []string
	// GuessedLines holds the template's lines that may have printed a value which is only an example.
	GuessedLines map[int]bool
}
