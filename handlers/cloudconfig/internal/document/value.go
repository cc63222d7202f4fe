package document

import (
	"cmp"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A Value is a place in the document, together with the shape that is expected
// there. It may be absent. Its methods belong to reading: Fail and Warn are
// for what is wrong whatever the root.
type Value struct {
	yamldoc.Value
	r     *reader
	Shape *shape.Shape
	// earlier is what the parts before this one state at the same place.
	earlier *Value
}

// Values are the items of a list, or what each part states at one place.
type Values []Value

// Map returns what read makes of each value.
func (all Values) Map[T any](read func(Value) T) (results []T) {
	for _, v := range all {
		results = append(results, read(v))
	}
	return results
}

// Warn gives a warning about the value.
func (v Value) Warn(format string, args ...any) {
	v.r.warn(v.Position(), v.Describe(format, args...))
}

// Position returns the value's place in its part.
func (v Value) Position() dispatch.Position { return dispatch.Position{Line: v.Line, Column: v.Column} }

// Limits returns what the policy leaves for unpacking.
func (v Value) Limits() Budget { return v.r.req }

// PolicyUser returns the policy's handlers.default_user.
func (v Value) PolicyUser() string { return v.r.defaultUser }

// Items returns the items of a list, from every part.
func (v Value) Items() (items Values) {
	for _, layer := range v.Layers() {
		for _, item := range layer.List() {
			items = append(items, Value{Value: item, r: layer.r, Shape: orText(layer).Item})
			checkLoss(items[len(items)-1], "")
		}
	}
	return items
}

// orText returns the value's shape. Below a place that should have held a
// scalar there is none, and text stands in.
func orText(v Value) *shape.Shape { return cmp.Or(v.Shape, shape.Text) }

// OneOrMore returns the items of a list that are not null. A scalar is a list of one.
func (v Value) OneOrMore() (items Values) {
	for _, layer := range v.Layers() {
		if layer.IsScalar() {
			items = append(items, layer)
		} else {
			items = append(items, layer.Items()...)
		}
	}
	return slices.DeleteFunc(items, func(item Value) bool { return !item.Given() })
}

// Words reads each of [Value.OneOrMore] as a word, which may hold the characters of extra.
func (v Value) Words(what, extra string) []string {
	return v.OneOrMore().Map(func(item Value) string { return item.Word(what, extra) })
}

// Piece returns a piece of a scalar as a value of its own.
func (v Value) Piece(text string) Value {
	v.Value, v.earlier = v.Part(text), nil
	return v
}

// CountName reports whether one more piece is within maxNames.
func (v Value) CountName() bool {
	v.r.names++
	if v.r.names == maxNames+1 {
		v.Fail("the cloud-config lists over %d users and groups; split it into several entries", maxNames)
	}
	return v.r.names <= maxNames
}

// CommaList is OneOrMore, with each scalar split at its commas.
func (v Value) CommaList() (parts Values) {
	for _, item := range v.OneOrMore() {
		for text := range strings.SplitSeq(item.OneLine(), ",") {
			if !item.CountName() {
				return nil
			}
			text = strings.TrimSpace(text)
			if text != "" {
				parts = append(parts, item.Piece(text))
			}
		}
	}
	return parts
}

// Chosen returns the value if it is one of the words of its shape.
func (v Value) Chosen() string { return v.Choice(orText(v).Words...) }

// IfTrue returns a boolean key that is true, and otherwise an absent value.
func (v Value) IfTrue() Value {
	if v.Bool(false) {
		return v
	}
	return Value{}
}

// RootPath returns a path in the form of [dispatch.File.Path]. A relative one
// starts at the root, which is where cloud-init runs.
func (v Value) RootPath() string {
	before := v.Problems()
	s := v.OneLine()
	if !v.Given() || v.Problems() > before {
		return ""
	}
	name := path.Clean("/" + s)[1:]
	if !fs.ValidPath(name) || strings.HasPrefix(s, "~") || slices.Contains(strings.Split(s, "/"), "..") {
		v.Fail(`must be a path below /, with no ".." or "~"`)
		return ""
	}
	return name
}
