package template

import (
	"regexp"
	"strings"
	"sync"
	"unicode"
)

const (
	maxTags   = 10_000
	maxTokens = 2_000 // of one tag
)

// A piece is a run of text, or one tag.
type piece struct {
	line   int
	kind   pieceKind
	text   string
	tokens []string
}

type pieceKind byte

// A tag's kind is the second character of its opening mark.
const (
	plainText pieceKind = 0
	output    pieceKind = '{'
	statement pieceKind = '%'
	comment   pieceKind = '#'
)

// A scanner splits a template into pieces.
type scanner struct {
	rest   string
	line   int
	pieces []piece
}

// scan reads a template whose first line has the given number. White space
// around tags is treated as under cloud-init, which sets trim_blocks.
func scan(source string, line int) ([]piece, *Error) {
	s := &scanner{rest: source, line: line}
	for tags := 0; ; tags++ {
		s.text(nextTag(s.rest))
		if s.rest == "" {
			return s.pieces, nil
		}
		if tags == maxTags {
			return nil, errorf(s.line, "the template has over %d tags; split it", maxTags)
		}
		tag, err := s.tag()
		switch {
		case err != nil:
			return nil, err
		case tag.kind == statement && len(tag.tokens) == 1 && tag.tokens[0] == "raw":
			if !s.raw() {
				return nil, errorf(tag.line, "raw is never closed; add {%% endraw %%}")
			}
		case tag.kind != comment:
			s.pieces = append(s.pieces, tag)
		}
	}
}

// nextTag returns where the next tag opens, or else the length of the text.
func nextTag(text string) int {
	for i := 0; i+1 < len(text); i++ {
		if text[i] == '{' && strings.ContainsAny(text[i+1:i+2], "{%#") {
			return i
		}
	}
	return len(text)
}

func (s *scanner) take(n int) string {
	taken := s.rest[:n]
	s.rest, s.line = s.rest[n:], s.line+strings.Count(taken, "\n")
	return taken
}

func (s *scanner) skipSpace() {
	s.take(len(s.rest) - len(strings.TrimLeftFunc(s.rest, unicode.IsSpace)))
}

// text takes n bytes as they are, less the white space that a "-" in the next tag removes.
func (s *scanner) text(n int) {
	p := piece{line: s.line}
	p.text = s.take(n)
	if len(s.rest) > 2 && s.rest[2] == '-' {
		p.text = strings.TrimRightFunc(p.text, unicode.IsSpace)
	}
	if p.text != "" {
		s.pieces = append(s.pieces, p)
	}
}

// raw takes everything up to endraw as text, and reports whether there is one.
func (s *scanner) raw() bool {
	for at := 0; ; at += 2 {
		next := strings.Index(s.rest[at:], "{%")
		if next < 0 {
			return false
		}
		at += next
		if word, ok := strings.CutPrefix(strings.TrimLeft(s.rest[at+2:], "-+ \t\n"), "endraw"); ok && strings.HasPrefix(strings.TrimLeft(word, "-+ \t\n"), "%}") {
			s.text(at)
			_, err := s.tag()
			return err == nil
		}
	}
}

func (s *scanner) tag() (piece, *Error) {
	p := piece{line: s.line, kind: pieceKind(s.take(2)[1])}
	closer := map[pieceKind]string{output: "}}", statement: "%}", comment: "#}"}[p.kind]
	unclosed := errorf(p.line, "{%c is never closed by %s; close it, or put {%% raw %%} and {%% endraw %%} around text that is no tag", p.kind, closer)
	if strings.HasPrefix(s.rest, "-") || strings.HasPrefix(s.rest, "+") {
		s.take(1)
	}
	if p.kind == comment {
		end := strings.Index(s.rest, closer)
		if end < 0 {
			return p, unclosed
		}
		s.take(len(strings.TrimSuffix(s.rest[:end], "-")))
	}
	for braces := 0; ; {
		s.skipSpace()
		if braces == 0 && s.closes(p.kind, closer) {
			return p, nil
		}
		n := tokenLength(s.rest)
		if n == 0 || len(p.tokens) == maxTokens {
			return p, unclosed
		}
		token := s.take(n)
		braces += map[string]int{"{": 1, "}": -1}[token]
		p.tokens = append(p.tokens, token)
	}
}

// closes takes a tag's closing mark if that comes next, and the white space that goes with it.
func (s *scanner) closes(kind pieceKind, closer string) bool {
	switch {
	case strings.HasPrefix(s.rest, "-"+closer):
		s.take(3)
		s.skipSpace()
	case strings.HasPrefix(s.rest, "+"+closer):
		s.take(3)
	case strings.HasPrefix(s.rest, closer+"\n") && kind != output:
		s.take(3)
	case strings.HasPrefix(s.rest, closer):
		s.take(2)
	default:
		return false
	}
	return true
}

// longToken matches a string, a number, a name, or an operator of two characters.
var longToken = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`(?s)^(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\d+(?:\.\d+)?|\w+|[=!<>]=|//|\*\*)`)
})

// tokenLength measures the name, number, string or operator that a text starts
// with. It is 0 at the end, and for a string that is never closed.
func tokenLength(text string) int {
	token := longToken().FindString(text)
	if token == "" && text != "" && !isString(text) {
		return 1
	}
	return len(token)
}

func isLetter(r rune) bool { return r == '_' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' }

func isNumeral(token string) bool { return token != "" && '0' <= token[0] && token[0] <= '9' }
func isName(token string) bool    { return token != "" && isLetter(rune(token[0])) }
func isString(token string) bool  { return token != "" && (token[0] == '"' || token[0] == '\'') }
