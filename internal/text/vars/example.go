package vars

import (
	"regexp/syntax"
	"strconv"
	"strings"
)

// Choices returns every value that passes, if the declaration lists them.
func (d *Declaration) Choices() []string {
	if d.OneOf == nil && d.Type == Bool {
		return []string{"false", "true"}
	}
	return d.OneOf
}

// Example makes up a value, for checking a bundle away from its machines. With an
// unusual pattern, the value may not pass [Declaration.Check].
func (d *Declaration) Example() Value {
	text := map[Type]string{
		"": "example", IP: "192.0.2.1", CIDR: "192.0.2.10/24", Hostname: "host.example.org", Bool: "false",
		Int: strconv.FormatInt(min(max(d.min, 1), d.max), 10),
	}[d.Type]
	if d.whole != nil && !d.whole.MatchString(text) {
		parsed, _ := syntax.Parse(d.pattern, syntax.Perl) // It has compiled.
		if value, err := d.Check(shortMatch(parsed)); err == nil {
			return value
		}
	}
	return Value{text, d.Type}
}

// shortMatch returns a text that a regular expression is likely to match.
func shortMatch(re *syntax.Regexp) string {
	switch re.Op {
	case syntax.OpLiteral:
		return string(re.Rune)
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return "a"
	case syntax.OpCharClass:
		return memberOf(re.Rune)
	case syntax.OpCapture, syntax.OpAlternate, syntax.OpPlus, syntax.OpStar:
		return shortMatch(re.Sub[0])
	case syntax.OpRepeat:
		return strings.Repeat(shortMatch(re.Sub[0]), min(max(re.Min, 1), MaxLength))
	case syntax.OpConcat:
		var text strings.Builder
		for _, sub := range re.Sub {
			text.WriteString(shortMatch(sub))
		}
		return text.String()
	}
	return ""
}

// memberOf returns a character that may stand in a value, from a class's pairs of bounds.
func memberOf(bounds []rune) string {
	for _, r := range "abcdefghijklmnopqrstuvwxyz1234567890ABCDEFGHIJKLMNOPQRSTUVWXYZ-._:" {
		for i := 0; i < len(bounds); i += 2 {
			if bounds[i] <= r && r <= bounds[i+1] {
				return string(r)
			}
		}
	}
	return ""
}
