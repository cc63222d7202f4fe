package yamldoc

import (
	"bytes"
	"strings"
	"unicode/utf8"

	"gopkg.in/yaml.v3"
)

// A Loss is a way in which YAML takes unquoted text for its own syntax, with no
// error. Whether that matters depends on what the value is for.
type Loss int

// The losses.
const (
	NoLoss Loss = iota
	// LostBang is a leading ! that was read as a tag: ! grep x f
	LostBang
	// LostToAnchor is a value that was all read as an anchor: &abc
	LostToAnchor
	// LostToComment is a value whose first line was read as a comment: #abc
	LostToComment
	// CutInQuotes is text that a comment ends between two quotes: echo "a #b"
	CutInQuotes
	// MaybeCut is text with an anchor that nothing uses, or with a comment that
	// has no space after its #: abc #def
	MaybeCut
)

// Loss tells how the value may have lost some of its text.
func (v Value) Loss() Loss {
	if v.node == nil || v.node.Kind != yaml.ScalarNode || v.node.Style != 0 {
		return NoLoss
	}
	unusedAnchor := v.node.Anchor != "" && !v.doc.aliased[v.node]
	switch text, after := v.node.Value, v.node.LineComment; {
	case v.doc.banged[v.node]:
		return LostBang
	case unusedAnchor && text == "":
		return LostToAnchor
	case text == "" && (isTight(v.keyComment) || isTight(after)), strings.HasPrefix(v.keyComment, "#!"):
		return LostToComment
	case after != "" && endsInQuotes(text) && !endsInQuotes(text+after):
		return CutInQuotes
	case unusedAnchor || isTight(after):
		return MaybeCut
	}
	return NoLoss
}

// isTight reports whether a comment has text right after its #, as few real ones do.
func isTight(comment string) bool { return len(comment) > 1 && comment[1] != ' ' && comment[1] != '\t' }

// endsInQuotes reports whether a shell would be inside quotes at the end of text.
func endsInQuotes(text string) bool {
	var quote byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && quote != '\'':
			i++
		case c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		}
	}
	return quote != 0
}

// A cursor finds the text of nodes, which must come in the document's order.
// The parser keeps no trace of a lone !, so only the text can tell of one.
type cursor struct {
	rest         []byte
	line, column int
}

// at returns the text from where n starts.
func (c *cursor) at(n *yaml.Node) []byte {
	for len(c.rest) > 0 && (c.line < n.Line || c.line == n.Line && c.column < n.Column) {
		r, size := utf8.DecodeRune(c.rest)
		if bytes.HasPrefix(c.rest, []byte("\r\n")) {
			size = 2
		}
		c.rest, c.column = c.rest[size:], c.column+1
		if r == '\n' || r == '\r' || r == '\u0085' || r == '\u2028' || r == '\u2029' {
			c.line, c.column = c.line+1, 1
		}
	}
	return c.rest
}
