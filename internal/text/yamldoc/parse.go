// Package yamldoc reads YAML that people wrote, and reports every mistake in
// it with its place, its cause and a remedy.
//
// The YAML library's own decoding into structs cannot tell null from absent,
// gives no line for what is checked afterwards, and quotes values, which may be
// secret, in its errors. So a caller walks the document: [Parse] gives the top
// [Value], whose methods read it as a type or lead to the values inside it.
// A method that meets the wrong type reports a [Problem] and returns the zero
// value, and reading goes on. No message quotes a value.
package yamldoc

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

// A Problem is a mistake in a document. Line and Column count from 1, and are
// 0 where they are not known.
type Problem struct {
	Line, Column int
	// Message starts with the path of the value, if it has one.
	Message string
}

// Limits bound the time and memory that one document can cost. The caller
// bounds its size.
type Limits struct {
	// Indicators is the most characters that can start a node. The parser builds
	// about 200 bytes of tree for each, and has no limit of its own.
	Indicators int
	// Expansion is the most bytes that aliases may add.
	Expansion int
	// Unsigned is for a document that anyone may have written. It also bounds the
	// nesting, since to merge, walk or print a tree costs its size times its depth.
	Unsigned bool
	// Plain is for a document with no secrets that must be simple to review. It
	// refuses merge keys (<<), and every tag but !!str.
	Plain bool
	// Lax is for another program's document, of which only a few keys are read. It
	// passes over unknown tags, and over all that follows the first document.
	Lax bool
}

// maxUnsignedDepth is about twice what any platform's document needs.
const maxUnsignedDepth = 16

// nodeCost is what a node counts toward [Limits.Expansion], beside its text.
const nodeCost = 32

// A document is what the values of one file share.
type document struct {
	report   func(Problem)
	problems int
	plain    bool
	// aliased holds the anchors that are used, and banged the scalars after a lone !.
	aliased, banged map[*yaml.Node]bool
}

// Parse returns the top value of a document, and hands each problem to report,
// now and as the values are read. The value is absent if the document is empty
// or cannot be read. UTF-16, a byte order mark and CRLF are accepted.
func Parse(data []byte, limits Limits, report func(Problem)) Value {
	none := Value{doc: &document{report: report, plain: limits.Plain, aliased: map[*yaml.Node]bool{}, banged: map[*yaml.Node]bool{}}}
	text := savedtext.UTF8(data)
	if !bytes.HasSuffix(text, []byte("\n")) {
		text = append(slices.Clip(text), '\n')
	}
	if line, cause := unreadable(text); cause != "" {
		none.atLine(line).Fail("%s", cause)
		return none
	}
	if indicators(text) > limits.Indicators {
		none.Fail("the document has over %d items and punctuation marks; move large parts to files of their own", limits.Indicators)
		return none
	}

	var top *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); top == nil || !limits.Lax; {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			bad := explain(err, text)
			none.atLine(bad.line).Fail("not valid YAML: %s; %s", bad.cause, bad.remedy)
			return none
		}
		if len(doc.Content) == 0 || isNull(doc.Content[0]) {
			continue
		}
		if top != nil {
			none.atLine(doc.Line).Fail("a second YAML document starts here; remove the ---, or move the rest to a file of its own")
			return none
		}
		top = doc.Content[0]
	}
	if top == nil {
		return none
	}
	if limits.Unsigned && deeperThan(top, maxUnsignedDepth) {
		none.child(top, "", top).Fail("the document is nested more than %d deep", maxUnsignedDepth)
		return none
	}
	check := treeCheck{top: none, limit: limits.Expansion, lax: limits.Lax, sizes: map[*yaml.Node]int{}, cursor: cursor{text, 1, 1}}
	check.size(top)
	if none.Problems() > 0 {
		return none
	}
	return none.child(top, "", top)
}

func deeperThan(n *yaml.Node, depth int) bool {
	return depth < 0 || slices.ContainsFunc(n.Content, func(child *yaml.Node) bool { return deeperThan(child, depth-1) })
}

func (v Value) atLine(line int) Value {
	v.Line = line
	return v
}

func indicators(text []byte) (n int) {
	for i, c := range text {
		switch c {
		case ',', ':', '[', '{', '?':
			n++
		case '-':
			// This is a list item, unlike a hyphen in a word. The text ends in a newline.
			if next := text[i+1]; next <= ' ' || next >= 0x80 {
				n++
			}
		}
	}
	return n
}

// A treeCheck makes a tree safe to walk with its aliases followed.
type treeCheck struct {
	top             Value
	sizes           map[*yaml.Node]int // of the anchors whose end has been reached
	expanded, limit int
	cursor          cursor
	lax             bool
}

func (c *treeCheck) fail(n *yaml.Node, format string, args ...any) {
	c.top.child(n, "", n).Fail(format, args...)
}

// size returns the size of n with its aliases expanded.
func (c *treeCheck) size(n *yaml.Node) int {
	if c.expanded > c.limit {
		return 0
	}
	if n.Kind == yaml.AliasNode {
		c.top.doc.aliased[n.Alias] = true
		size, closed := c.sizes[n.Alias]
		if !closed {
			c.fail(n, "an alias stands inside its own anchor; move it out")
		}
		c.expanded += size
		if c.expanded > c.limit {
			c.fail(n, "aliases expand to over %d MiB; use fewer of them", c.limit>>20)
		}
		return size
	}
	if n.Kind == yaml.ScalarNode && n.Style == 0 && bytes.HasPrefix(c.cursor.at(n), []byte("!")) {
		c.top.doc.banged[n] = true
	}
	if tagged := n.Style&yaml.TaggedStyle != 0; tagged && c.top.doc.plain && n.Tag != "!!str" {
		c.fail(n, "YAML tags are not supported; put a value that starts with ! in quotes")
	} else if tagged && !c.lax {
		switch n.Tag {
		case "!!str", "!!int", "!!float", "!!bool", "!!null", "!!binary", "!!timestamp", "!!map", "!!seq", "!!merge":
		default:
			c.fail(n, "unknown YAML tag; put quotes around a value that starts with !")
		}
	}
	size := nodeCost + len(n.Value)
	for _, child := range n.Content {
		size += c.size(child)
	}
	if n.Anchor != "" {
		c.sizes[n] = size
	}
	return size
}
