package yamldoc

import (
	"fmt"
	"slices"
	"strconv"

	"gopkg.in/yaml.v3"
)

// A Value is a place in a document. The zero Value is an absent one: it reads
// as the zero of every type, as null does, but it cannot report a problem.
type Value struct {
	// Path names the value in messages: users[2].name.
	Path string
	// Line and Column are where it stands. The value of a key stands at the key.
	Line, Column int

	doc  *document
	node *yaml.Node // never an alias
	// keyComment is the comment that follows the colon of the value's key.
	keyComment string
}

// Describe puts the value's path before a message.
func (v Value) Describe(format string, args ...any) string {
	if v.Path == "" {
		return fmt.Sprintf(format, args...)
	}
	return v.Path + ": " + fmt.Sprintf(format, args...)
}

// Fail reports a problem with the value.
func (v Value) Fail(format string, args ...any) {
	v.doc.problems++
	v.doc.report(Problem{v.Line, v.Column, v.Describe(format, args...)})
}

// Problems counts the problems of the whole document so far. By comparing two
// counts, a caller can avoid reporting one mistake twice.
func (v Value) Problems() int {
	if v.doc == nil {
		return 0
	}
	return v.doc.problems
}

// Mismatch reports that the value is not of the type that want describes.
func (v Value) Mismatch(want string) {
	switch {
	case v.IsMap() && want == "text":
		v.Fail(`is a mapping, but must be text; put quotes around text that holds ": " or starts with {`)
	case v.IsMap():
		v.Fail("is a mapping, but must be %s", want)
	case v.IsList():
		v.Fail("is a list, but must be %s", want)
	default:
		v.Fail("must be %s", want)
	}
}

// child returns the value of n, placed where the node at stands.
func (v Value) child(n *yaml.Node, path string, at *yaml.Node) Value {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	return Value{Path: path, Line: at.Line, Column: at.Column, doc: v.doc, node: n}
}

// Part returns a piece of a scalar as a value of its own, in the same place.
func (v Value) Part(text string) Value {
	v.node = &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Style: yaml.DoubleQuotedStyle, Value: text}
	return v
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// Present reports whether the value is in the document, even as null.
func (v Value) Present() bool { return v.node != nil }

// Given reports whether the value is in the document and is not null.
func (v Value) Given() bool { return v.node != nil && !isNull(v.node) }

// IsList reports whether the value is a list.
func (v Value) IsList() bool { return v.Given() && v.node.Kind == yaml.SequenceNode }

// IsMap reports whether the value is a mapping.
func (v Value) IsMap() bool { return v.Given() && v.node.Kind == yaml.MappingNode }

// IsScalar reports whether the value is text, a number or a boolean.
func (v Value) IsScalar() bool { return v.Given() && v.node.Kind == yaml.ScalarNode }

// Tag returns the type that YAML 1.2 gives the value, such as "!!int".
func (v Value) Tag() string {
	if v.node == nil {
		return "!!null"
	}
	return v.node.ShortTag()
}

// List returns the items of a list.
func (v Value) List() []Value {
	if !v.IsList() {
		if v.Given() {
			v.Mismatch("a list")
		}
		return nil
	}
	items := make([]Value, len(v.node.Content))
	for i, n := range v.node.Content {
		items[i] = v.child(n, v.Path+"["+strconv.Itoa(i)+"]", n)
	}
	return items
}

// A Pair is one key of a mapping, with its value.
type Pair struct{ Key, Value Value }

// Pairs returns a mapping's own keys in order, then those that it merges with
// <<. It reports a key that is given twice, and keeps the first.
func (v Value) Pairs() []Pair {
	return v.PairsFunc(func(first, again Pair) {
		again.Key.Fail("is given twice, here and on line %d; keep one", first.Key.Line)
	})
}

// PairsFunc is like [Value.Pairs], but leaves a repeated key to the caller.
func (v Value) PairsFunc(repeated func(first, again Pair)) []Pair {
	if !v.IsMap() {
		if v.Given() {
			v.Mismatch("a mapping of keys to values")
		}
		return nil
	}
	var all []Pair
	var merges []Value
	index := map[string]int{}
	for kv := range slices.Chunk(v.node.Content, 2) {
		key := v.child(kv[0], v.Path, kv[0])
		if !key.IsScalar() {
			key.Fail("has a key that is not text; put quotes around it")
			continue
		}
		key.Path = v.keyPath(key.Raw(), kv[1])
		val := v.child(kv[1], key.Path, kv[0])
		val.keyComment = kv[0].LineComment
		switch first, seen := index[key.Raw()]; {
		case key.node.Tag == "!!merge" && v.doc.plain:
			key.Path = v.Path
			key.Fail("merge keys (<<) are not supported; write the keys out, or use an alias for each value")
		case key.node.Tag == "!!merge" && val.IsList():
			merges = append(merges, val.List()...)
		case key.node.Tag == "!!merge":
			merges = append(merges, val)
		case seen:
			repeated(all[first], Pair{key, val})
		default:
			index[key.Raw()] = len(all)
			all = append(all, Pair{key, val})
		}
	}
	for _, merge := range merges {
		merge.Path = v.Path
		for _, p := range merge.PairsFunc(repeated) {
			if _, seen := index[p.Key.Raw()]; !seen {
				index[p.Key.Raw()] = len(all)
				all = append(all, p)
			}
		}
	}
	return all
}

// Map returns a mapping's values by their keys. It is for documents that other
// programs read too, so the last of a repeated key wins, as it does for them.
func (v Value) Map() map[string]Value {
	m := map[string]Value{}
	for _, pair := range v.PairsFunc(func(_, again Pair) { m[again.Key.Raw()] = again.Value }) {
		if key := pair.Key.Raw(); !m[key].Present() {
			m[key] = pair.Value
		}
	}
	return m
}

// HiddenKey stands in a path for a key that may be part of a secret. A slip in
// punctuation makes a key of a value, as in {passwd:secret} or {passwd: sec,ret}.
const HiddenKey = "(key)"

func (v Value) keyPath(key string, val *yaml.Node) string {
	stray := v.node.Style&yaml.FlowStyle != 0 && isNull(val) && val.Value == ""
	if stray && !v.doc.plain || len(key) > 48 || !IsWord(key, "_.-") {
		key = HiddenKey
	}
	if v.Path == "" {
		return key
	}
	return v.Path + "." + key
}

// Equal reports whether two values say the same, however they are quoted and laid out.
func (v Value) Equal(other Value) bool {
	switch {
	case !v.Given() || !other.Given():
		return v.Given() == other.Given()
	case v.node.Kind != other.node.Kind || v.node.Value != other.node.Value:
		return false
	}
	return slices.EqualFunc(v.node.Content, other.node.Content, func(a, b *yaml.Node) bool {
		return v.child(a, "", a).Equal(other.child(b, "", b))
	})
}
