package yamldoc

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"gopkg.in/yaml.v3"
)

// Raw returns a scalar as it is written, even ~ or null, and "" for anything
// else. It reports nothing.
func (v Value) Raw() string {
	if v.node == nil {
		return ""
	}
	return v.node.Value
}

// Is reports whether the value is written as word.
func (v Value) Is(word string) bool { return v.IsScalar() && v.node.Value == word }

// Unquoted reports whether YAML would guess the value's type.
func (v Value) Unquoted() bool { return v.IsScalar() && v.node.Style == 0 }

// IsBlock reports whether the value is written after | or >.
func (v Value) IsBlock() bool {
	return v.IsScalar() && v.node.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0
}

// Text returns a scalar as it is written, so 1.10, 0640 and yes stay as they are.
func (v Value) Text() string {
	switch {
	case !v.Given():
		return ""
	case !v.IsScalar():
		v.Mismatch("text")
		return ""
	case v.node.Tag == "!!binary":
		data, err := DecodeBase64(v.node.Value)
		if err != nil {
			v.Fail("is tagged !!binary but is not base64; encode it again")
		}
		return string(data)
	}
	return v.node.Value
}

// DecodeBase64 accepts base64 as documents hold it: folded, and padded or not.
func DecodeBase64(text string) ([]byte, error) {
	text = strings.TrimRight(strings.Join(strings.Fields(text), ""), "=")
	return base64.RawStdEncoding.DecodeString(text)
}

// OneLine returns text that is safe as part of a line of a config file. The
// newline that ends a block scalar does not count, nor do blanks before it,
// which nobody can see.
func (v Value) OneLine() string {
	s := strings.TrimRight(v.Text(), "\n")
	if v.IsBlock() {
		s = strings.TrimRight(s, " \t\n")
	}
	if strings.ContainsFunc(s, IsControl) {
		v.Fail("holds a newline or another control character; write it on one line")
		return ""
	}
	return s
}

// IsControl reports whether r is a control character or breaks a line.
func IsControl(r rune) bool { return unicode.IsControl(r) || r == '\u2028' || r == '\u2029' }

// Word returns text that passes [IsWord]. What says what the text should be,
// as in "a host name".
func (v Value) Word(what, extra string) string {
	if !v.Given() {
		return ""
	}
	before := v.Problems()
	s := v.OneLine()
	if !IsWord(s, extra) {
		if v.Problems() == before {
			v.Fail("is not %s; use letters, digits and %q, and do not start with a hyphen", what, extra)
		}
		return ""
	}
	return s
}

// IsWord reports whether s is one or more ASCII letters, digits and characters
// of extra. It may not start with a hyphen, so no program takes it for an option.
func IsWord(s, extra string) bool {
	return s != "" && s[0] != '-' && !strings.ContainsFunc(s, func(r rune) bool {
		alnum := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
		return !alnum && !strings.ContainsRune(extra, r)
	})
}

// Choice returns the value if it is one of options.
func (v Value) Choice(options ...string) string {
	if v.Given() && !slices.ContainsFunc(options, v.Is) {
		v.Mismatch("one of " + strings.Join(options, ", "))
		return ""
	}
	return v.Text()
}

// AsBool reads YAML 1.1's booleans, and reports nothing. Like cloud-init, it
// takes them in quotes too, and 1 and 0.
func (v Value) AsBool() (b, ok bool) {
	if v.IsScalar() {
		switch strings.ToLower(v.node.Value) {
		case "true", "yes", "on", "1":
			return true, true
		case "false", "no", "off", "0":
			return false, true
		}
	}
	return false, false
}

// IsFalse reports whether the value is given as false.
func (v Value) IsFalse() bool {
	b, ok := v.AsBool()
	return ok && !b
}

// Bool returns a boolean, or absent if none is given.
func (v Value) Bool(absent bool) bool {
	b, ok := v.AsBool()
	if ok {
		return b
	}
	if v.Given() {
		v.Mismatch("true or false")
	}
	return absent
}

// Int returns a number from lo to hi. Unquoted, it follows YAML 1.1, where a
// leading 0 means octal.
func (v Value) Int(lo, hi int64) int64 {
	if v.IsScalar() {
		base := 10
		if v.Unquoted() {
			base = 0
		}
		if n, err := strconv.ParseInt(v.node.Value, base, 64); err == nil && lo <= n && n <= hi {
			return n
		}
	}
	if v.Given() {
		v.Mismatch(fmt.Sprintf("a whole number from %d to %d", lo, hi))
	}
	return 0
}
