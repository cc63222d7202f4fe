package template

import (
	"cmp"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// A value is nil (Jinja's none), undefined, a bool, an int64, a float64, a
// string, a list or a mapping. No value is changed once it is made.
type value any

type (
	undefined struct{}
	list      []value
	mapping   struct {
		keys  []string // in the order in which they were written
		items map[string]value
	}
)

func listOf(texts []string) (items list) {
	for _, text := range texts {
		items = append(items, text)
	}
	return items
}

func is[T value](v value) bool {
	_, ok := v.(T)
	return ok
}

func isNumber(v value) bool { return is[int64](v) || is[float64](v) }

func isTrue(v value) bool {
	switch v := v.(type) {
	case list:
		return len(v) > 0
	case mapping:
		return len(v.keys) > 0
	}
	return !slices.Contains(list{nil, undefined{}, false, int64(0), 0.0, ""}, v)
}

// identical reports whether two values have the same type and content.
func identical(a, b value) bool {
	switch a := a.(type) {
	case list:
		b, ok := b.(list)
		return ok && slices.EqualFunc(a, b, identical)
	case mapping:
		b, ok := b.(mapping)
		return ok && maps.EqualFunc(a.items, b.items, identical)
	}
	return a == b
}

func toFloat(v value) float64 {
	f, _ := strconv.ParseFloat(strings.TrimSpace(textOf(v)), 64) // 0 if it is no number, as in Jinja
	return f
}

// textOf returns a value as an output tag prints it.
func textOf(v value) string {
	if text, ok := v.(string); ok {
		return text
	}
	return string(python.append(nil, v))
}

// stringOf is textOf for keys and for the filters on text, to which none is empty.
func stringOf(v value) string {
	if v == nil {
		return ""
	}
	return textOf(v)
}

// A notation is a way to write values down.
type notation struct {
	words map[value]string
	quote func(text string) string
}

var (
	python = notation{
		words: map[value]string{nil: "None", true: "True", false: "False"},
		quote: func(text string) string { return "'" + text + "'" },
	}
	jsonNotation = notation{
		words: map[value]string{nil: "null", true: "true", false: "false"},
		quote: func(text string) string {
			quoted, _ := json.Marshal(text, jsontext.EscapeForJS(true), jsontext.AllowInvalidUTF8(true)) // Every string has a form.
			return string(quoted)
		},
	}
)

func (n notation) append(out []byte, v value) []byte {
	switch v := v.(type) {
	case int64:
		return strconv.AppendInt(out, v, 10)
	case float64:
		return fmt.Appendf(out, "%g", v)
	case string:
		return append(out, n.quote(v)...)
	case list:
		out = append(out, '[')
		for i, item := range v {
			out = n.append(appendComma(out, i), item)
		}
		return append(out, ']')
	case mapping:
		out = append(out, '{')
		for i, key := range v.keys {
			out = append(appendComma(out, i), n.quote(key)+": "...)
			out = n.append(out, v.items[key])
		}
		return append(out, '}')
	}
	return append(out, n.words[v]...)
}

// appendComma starts the item with the given index.
func appendComma(out []byte, index int) []byte {
	if index == 0 {
		return out
	}
	return append(out, ", "...)
}

func makeList(c call) value { return c.args }

func makeMapping(c call) value {
	m := mapping{items: map[string]value{}}
	for i := range c.args {
		pair := c.arg[list](i)
		key := stringOf(pair[0])
		if _, repeated := m.items[key]; !repeated {
			m.keys = append(m.keys, key)
		}
		m.items[key] = pair[1]
	}
	return m
}

// calculate is the operators + - * // % and ~.
func calculate(c call) value {
	left, operator, right := c.args[0], c.name, c.args[1]
	switch {
	case !c.weigh(left) || !c.weigh(right):
		return undefined{}
	case operator == "~", operator == "+" && is[string](left) && is[string](right):
		return textOf(left) + textOf(right)
	case operator == "+" && is[list](left) && is[list](right):
		return slices.Concat(c.arg[list](0), c.arg[list](1))
	case !is[int64](left) || !is[int64](right):
		return c.fail("arithmetic takes whole numbers; use the filter int, or join text with ~")
	}
	a, b := c.arg[int64](0), c.arg[int64](1)
	switch size := max(a, -a, b, -b); {
	case size > 1<<61, size > 1<<31 && operator == "*":
		return c.fail("a number is too large for arithmetic; correct the tag")
	case among("+ - *", operator):
		return map[string]int64{"+": a + b, "-": a - b, "*": a * b}[operator]
	case b == 0:
		return c.fail("it divides by zero; correct the tag")
	}
	rest := (a%b + b) % b // with the sign of b, as in Python
	if operator == "%" {
		return rest
	}
	return (a - rest) / b
}

func equals(c call) value {
	a, b := c.args[0], c.args[1]
	if isNumber(a) && isNumber(b) {
		return toFloat(a) == toFloat(b)
	}
	return identical(a, b)
}

// compare is the operators < > <= and >=.
func compare(c call) value {
	var order int
	switch a, b := c.args[0], c.args[1]; {
	case is[string](a) && is[string](b):
		order = cmp.Compare(textOf(a), textOf(b))
	case is[int64](a) && is[int64](b):
		order = cmp.Compare(c.arg[int64](0), c.arg[int64](1))
	case isNumber(a) && isNumber(b):
		order = cmp.Compare(toFloat(a), toFloat(b))
	default:
		return c.fail("only two texts or two numbers have an order; use the filter int or float")
	}
	return map[string]bool{"<": order < 0, ">": order > 0, "<=": order <= 0, ">=": order >= 0}[c.name]
}

// contains is the operator in.
func contains(c call) value {
	text, isText := c.args[0].(string)
	switch whole := c.args[1].(type) {
	case list:
		return slices.ContainsFunc(whole, func(item value) bool { return identical(item, c.args[0]) })
	case mapping:
		_, found := whole.items[text]
		return isText && found
	case string:
		return isText && c.spendSearch(whole, text) && strings.Contains(whole, text)
	}
	return false
}

// item is an index or an attribute.
func item(c call) value {
	if m, ok := c.args[0].(mapping); ok {
		if v, found := m.items[textOf(c.args[1])]; found {
			return v
		}
		return undefined{}
	}
	items, isList := c.args[0].(list)
	var letters []rune
	if !isList {
		letters = []rune(c.arg[string](0))
	}
	i, isIndex := c.args[1].(int64)
	switch n := int64(len(items) + len(letters)); {
	case !isIndex || i < -n || i >= n:
		return undefined{}
	case isList:
		return items[(i+n)%n]
	default:
		return string(letters[(i+n)%n])
	}
}

func slice(c call) value {
	if items, ok := c.args[0].(list); ok {
		return list(c.between(items))
	}
	return string(c.between([]rune(c.arg[string](0))))
}

// between returns the items within a slice's bounds. A negative one counts from the end.
func (c call) between[T any](items []T) []T {
	n := int64(len(items))
	bounds := [2]int64{0, n}
	for i := range bounds {
		if c.args[i+1] != nil {
			bounds[i] = min(c.arg[int64](i+1), n)
		}
		if bounds[i] < 0 {
			bounds[i] = max(0, bounds[i]+n)
		}
	}
	return items[bounds[0]:max(bounds[0], bounds[1])]
}
