package template

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

func isFactCharacter(r rune) bool { return facts.OnlyFactCharacters(string(r)) }

// safePart checks what was cut from a fact or a value, or changed in one, before it goes
// into the output. It has to keep the rule too. Otherwise the "a:" of "a:-b" would
// make a key of YAML, and an empty part would take a segment out of a path.
func safePart(v value, from origin) bool {
	switch v := v.(type) {
	case list: // join would make an empty text of an empty list
		return len(v) > 0 && !slices.ContainsFunc(v, func(item value) bool { return !safePart(item, from) })
	case string: // other characters are the template's own, put in by replace
		words := strings.FieldsFunc(v, func(r rune) bool { return !isFactCharacter(r) })
		return len(words) > 0 && !slices.ContainsFunc(words, func(word string) bool { return !facts.Valid(word) }) &&
			(!from.value || !vars.Keyword(v))
	}
	return true
}

// rule describes the parts that [safePart] accepts.
func (o origin) rule() string {
	if o.value {
		return new(vars.Declaration).Allowed()
	}
	return facts.Rule
}

// opensGap reports whether a call has removed a whole word from a text and left the
// punctuation around it, as in making "/srv/" of "/srv/eu-". [safePart] cannot see
// that, since the template's own words remain.
func opensGap(c call, result value) bool {
	subject, isText := c.args[0].(string)
	if !isText || !removesFactCharacters(c) {
		return false
	}
	parts, isList := result.(list)
	if !isList {
		parts = list{result}
	}
	before := gaps(subject)
	return slices.ContainsFunc(parts, func(part value) bool {
		text, _ := part.(string)
		for gap, count := range gaps(text) {
			if count > before[gap] {
				return true
			}
		}
		return false
	})
}

// removesFactCharacters reports whether a call that cuts may drop characters of a fact.
func removesFactCharacters(c call) bool {
	switch {
	case c.name == "slice":
		return true
	case c.name == "replace" && textOf(c.args[2]) != "":
		return false
	}
	return strings.ContainsFunc(textOf(c.argOr(1, "")), isFactCharacter)
}

// A gap is two marks with no word between them. A mark is an end of the text, or a
// character that no fact has.
type gap [2]rune

// gaps counts the gaps of a text. An empty text has none: that is for [safePart] to judge.
func gaps(text string) map[gap]int {
	const end = -1
	counts, last := map[gap]int{}, rune(end)
	for _, r := range text {
		if !isFactCharacter(last) && !isFactCharacter(r) {
			counts[gap{last, r}]++
		}
		last = r
	}
	if last != end && !isFactCharacter(last) {
		counts[gap{last, end}]++
	}
	return counts
}
