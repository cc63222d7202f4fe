package textar

import (
	"bytes"
	"encoding/json"
	"encoding/json/jsontext"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// This file scans JSON itself because encoding/json refuses trailing commas,
// lets repeated keys through, repairs broken text, and quotes its input in errors.

// value is the text of one well-formed JSON value.
type value []byte

// member is one element of an object, or, with no key, of an array.
type member struct {
	key []byte
	val value
}

// parseObject appends the members of the object in text to buf.
func parseObject(text []byte, buf []member) ([]member, error) {
	if err := scanObject(text, &buf); err != nil {
		return nil, err
	}
	if key, ok := repeatedKey(buf); ok {
		return nil, fmt.Errorf("the key %s is repeated; keep one", quoteKey(key))
	}
	return buf, nil
}

// scanObject checks that text is one JSON object. Its members go to out, if not nil.
func scanObject(text []byte, out *[]member) error {
	if !utf8.Valid(text) {
		return errors.New(`the JSON is not valid UTF-8; save the file as UTF-8, or declare its "encoding" in the first line`)
	}
	s := scanner{text: text}
	if s.peek() != '{' {
		return s.expected(`"{"`)
	}
	if err := s.container(1, out); err != nil {
		return err
	}
	if s.peek(); s.pos < len(text) {
		return s.expected("the end of the line")
	}
	return nil
}

func repeatedKey(members []member) ([]byte, bool) {
	// A header has a handful of keys, and comparing them all beats a map.
	if len(members) <= 16 {
		for i, m := range members {
			for _, earlier := range members[:i] {
				if bytes.Equal(m.key, earlier.key) {
					return m.key, true
				}
			}
		}
		return nil, false
	}
	seen := make(map[string]bool, len(members))
	for _, m := range members {
		if seen[string(m.key)] {
			return m.key, true
		}
		seen[string(m.key)] = true
	}
	return nil, false
}

func (v value) isNull() bool   { return v[0] == 'n' }
func (v value) isNumber() bool { return v[0] == '-' || isDigit(v[0]) }

func (v value) asString() (string, bool) {
	if v[0] != '"' {
		return "", false
	}
	return string(unquote(v)), true
}

func (v value) asArray() (items []member, ok bool) {
	s := scanner{text: v}
	ok = v[0] == '[' && s.container(1, &items) == nil
	return items, ok
}

// unquote returns the text of a string that the scanner has accepted.
func unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	text, _ := jsontext.AppendUnquote(nil, quoted) // The scanner has checked it.
	return text
}

type scanner struct {
	text []byte
	pos  int
}

func (s *scanner) expected(what string) error {
	if s.pos >= len(s.text) {
		return fmt.Errorf("the JSON ends early, where it needs %s", what)
	}
	return fmt.Errorf("bad JSON at byte %d: expected %s", s.pos+1, what)
}

// peek skips whitespace and returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	for ; s.pos < len(s.text); s.pos++ {
		if c := s.text[s.pos]; !isSpace(c) {
			return c
		}
	}
	return 0
}

// container scans the object or array that starts at s.pos.
func (s *scanner) container(depth int, out *[]member) error {
	if depth > maxDepth {
		return fmt.Errorf("the JSON is nested more than %d deep", maxDepth)
	}
	end := byte(']')
	if s.text[s.pos] == '{' {
		end = '}'
	}
	s.pos++
	for s.peek() != end {
		var key []byte
		if end == '}' {
			start := s.pos
			if s.peek() != '"' {
				return s.expected("a key in straight double quotes")
			}
			if err := s.quoted(); err != nil {
				return err
			}
			if out != nil {
				key = unquote(s.text[start:s.pos])
			}
			if s.peek() != ':' {
				return s.expected(`":"`)
			}
			s.pos++
			s.peek()
		}
		start := s.pos
		if err := s.value(depth); err != nil {
			return err
		}
		if out != nil {
			*out = append(*out, member{key, s.text[start:s.pos]})
		}
		if c := s.peek(); c == ',' {
			s.pos++
		} else if c != end {
			return s.expected(`"," or "` + string(end) + `"`)
		}
	}
	s.pos++
	return nil
}

func (s *scanner) value(depth int) error {
	switch c := s.peek(); {
	case c == '"':
		return s.quoted()
	case c == '{' || c == '[':
		return s.container(depth+1, nil)
	case c == '-' || isDigit(c):
		return s.number()
	}
	for _, word := range [...]string{"true", "false", "null"} {
		if hasPrefix(s.text[s.pos:], word) {
			s.pos += len(word)
			return nil
		}
	}
	return s.expected("a value")
}

func (s *scanner) number() error {
	start := s.pos
	for s.pos < len(s.text) && bytes.IndexByte([]byte("0123456789+-.eE"), s.text[s.pos]) >= 0 {
		s.pos++
	}
	text := s.text[start:s.pos]
	if json.Valid(text) {
		return nil
	}
	if text[0] == '0' && len(text) > 1 && isDigit(text[1]) {
		return fmt.Errorf(`bad JSON at byte %d: JSON has no octal numbers; write a mode as a string, in quotes`, start+1)
	}
	s.pos = start
	return s.expected("a number")
}

func (s *scanner) quoted() error {
	for s.pos++; s.pos < len(s.text); {
		switch c := s.text[s.pos]; {
		case c == '"':
			s.pos++
			return nil
		case c == '\\':
			if err := s.escape(); err != nil {
				return err
			}
		case c < ' ':
			return s.expected("a closing quote, or an escape in place of a control character")
		default:
			s.pos++
		}
	}
	return s.expected("a closing quote")
}

func (s *scanner) escape() error {
	rest := s.text[s.pos:]
	if len(rest) > 1 && bytes.IndexByte([]byte(`"\/bfnrt`), rest[1]) >= 0 {
		s.pos += 2
		return nil
	}
	r, ok := codeUnit(rest)
	if !ok {
		return s.expected(`a valid escape; write a backslash as \\`)
	}
	if utf16.IsSurrogate(r) {
		if low, _ := codeUnit(rest[6:]); utf16.DecodeRune(r, low) == utf8.RuneError {
			return s.expected("a whole character, not half of a surrogate pair")
		}
		s.pos += 6
	}
	s.pos += 6
	return nil
}

// codeUnit reads a \uXXXX escape at the start of b.
func codeUnit(b []byte) (rune, bool) {
	if len(b) < 6 || !hasPrefix(b, `\u`) {
		return 0, false
	}
	n, err := strconv.ParseUint(string(b[2:6]), 16, 16)
	return rune(n), err == nil
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }

func hasPrefix(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}
