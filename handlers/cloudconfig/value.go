package cloudconfig

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A value is a place in the document, together with the shape that is expected
// there. It may be absent. Its methods belong to reading: Fail and warn are
// for what is wrong whatever the root.
type value struct {
	yamldoc.Value
	r     *reader
	shape *shape
	// earlier is what the parts before this one state at the same place.
	earlier *value
}

func (v value) warn(format string, args ...any) {
	v.r.warn(v.position(), v.Describe(format, args...))
}

func (v value) position() dispatch.Position { return dispatch.Position{Line: v.Line, Column: v.Column} }

// list returns the items of a list, from every part.
func (v value) list() (items []value) {
	for _, layer := range v.layers() {
		for _, item := range layer.List() {
			items = append(items, value{Value: item, r: layer.r, shape: layer.orText().item})
			items[len(items)-1].checkLoss("")
		}
	}
	return items
}

// orText returns the value's shape. Below a place that should have held a
// scalar there is none, and text stands in.
func (v value) orText() *shape {
	if v.shape == nil {
		return aText
	}
	return v.shape
}

// oneOrMore returns the items of a list that are not null. A scalar is a list of one.
func (v value) oneOrMore() (items []value) {
	for _, layer := range v.layers() {
		if layer.IsScalar() {
			items = append(items, layer)
		} else {
			items = append(items, layer.list()...)
		}
	}
	return slices.DeleteFunc(items, func(item value) bool { return !item.Given() })
}

// part returns a piece of a scalar as a value of its own.
func (v value) part(text string) value {
	v.Value, v.earlier = v.Part(text), nil
	return v
}

// countName reports whether one more piece is within maxNames.
func (v value) countName() bool {
	if v.r.names++; v.r.names == maxNames+1 {
		v.Fail("the cloud-config lists over %d users and groups; split it into several entries", maxNames)
	}
	return v.r.names <= maxNames
}

// commaList is oneOrMore, with each scalar split at its commas.
func (v value) commaList() []value {
	var parts []value
	for _, item := range v.oneOrMore() {
		for text := range strings.SplitSeq(item.OneLine(), ",") {
			if !item.countName() {
				return nil
			}
			if text = strings.TrimSpace(text); text != "" {
				parts = append(parts, item.part(text))
			}
		}
	}
	return parts
}

// choice returns the value if it is one of the words of its shape.
func (v value) choice() string { return v.Choice(v.orText().words...) }

// ifTrue returns a boolean key that is true, and otherwise an absent value.
func (v value) ifTrue() value {
	if v.Bool(false) {
		return v
	}
	return value{}
}

// rootPath returns a path in the form of [dispatch.File.Path]. A relative one
// starts at the root, which is where cloud-init runs.
func (v value) rootPath() string {
	if !v.Given() {
		return ""
	}
	before := v.Problems()
	s := v.OneLine()
	if v.Problems() > before {
		return ""
	}
	name := path.Clean("/" + s)[1:]
	if !fs.ValidPath(name) || strings.HasPrefix(s, "~") || slices.Contains(strings.Split(s, "/"), "..") {
		v.Fail(`must be a path below /, with no ".." or "~"`)
		return ""
	}
	return name
}

func isAlnum(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

func isLetter(c byte) bool { return 'a' <= c && c <= 'z' }

func isDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

// expand replaces $NAME and ${NAME} where lookup knows the name, and leaves
// every other dollar sign as it is.
func expand(text string, lookup func(name string) (string, bool)) string {
	pieces := strings.Split(text, "$")
	for i, piece := range pieces[1:] {
		body, braced := strings.CutPrefix(piece, "{")
		rest := strings.TrimLeftFunc(body, func(r rune) bool { return isAlnum(r) || r == '_' })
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
