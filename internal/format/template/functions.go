package template

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// A function is a filter, a method or a function that a template may use.
type function struct {
	apply        func(call) value
	fewest, most int  // arguments, besides the value that it is applied to
	cuts         bool // its result may be a part of that value, or a changed one
	hides        bool // it makes other text of the value, so a part has to be checked first
}

var (
	functions = map[string]function{"range": {apply: numbers, fewest: 1, most: 3}}

	filters = map[string]function{
		"capitalize": {apply: textFilter(capitalize)},
		"count":      {apply: length},
		"d":          {apply: orDefault, most: 2, hides: true},
		"default":    {apply: orDefault, most: 2, hides: true},
		"first":      {apply: firstOrLast, cuts: true},
		"float":      {apply: func(c call) value { return toFloat(c.args[0]) }},
		"int":        {apply: toInt, most: 1},
		"join":       {apply: func(c call) value { return c.join(c.arg[list](0), 1) }, most: 1, hides: true},
		"last":       {apply: firstOrLast, cuts: true},
		"length":     {apply: length},
		"lower":      {apply: textFilter(strings.ToLower)},
		"replace":    {apply: replace, fewest: 2, most: 3, cuts: true},
		"string":     {apply: func(c call) value { return stringOf(c.args[0]) }, hides: true},
		"tojson":     {apply: func(c call) value { return string(jsonNotation.append(nil, c.args[0])) }, hides: true},
		"trim":       {apply: textFilter(strings.TrimSpace)},
		"upper":      {apply: textFilter(strings.ToUpper)},
	}

	methods = map[string]function{
		"endswith":   {apply: affix(strings.HasSuffix), fewest: 1, most: 1},
		"get":        {apply: get, fewest: 1, most: 2},
		"items":      {apply: entries},
		"join":       {apply: func(c call) value { return c.join(c.arg[list](1), 0) }, fewest: 1, most: 1, hides: true},
		"keys":       {apply: entries},
		"lower":      {apply: func(c call) value { return strings.ToLower(c.arg[string](0)) }},
		"lstrip":     {apply: strip(strings.TrimLeft), most: 1, cuts: true},
		"replace":    {apply: replace, fewest: 2, most: 3, cuts: true},
		"rstrip":     {apply: strip(strings.TrimRight), most: 1, cuts: true},
		"split":      {apply: split, most: 2, cuts: true},
		"startswith": {apply: affix(strings.HasPrefix), fewest: 1, most: 1},
		"strip":      {apply: strip(strings.Trim), most: 1, cuts: true},
		"upper":      {apply: func(c call) value { return strings.ToUpper(c.arg[string](0)) }},
		"values":     {apply: entries},
	}
)

// A call is one use of an operator or a function.
type call struct {
	*renderer
	name string
	args list // for a filter or a method, the first is the value that it is applied to
}

// as returns a value that has to be of one type.
func (c call) as[T value](v value) T {
	typed, ok := v.(T)
	if !ok {
		c.fail("a value is of the wrong type for what is done with it; correct the tag")
	}
	return typed
}

func (c call) arg[T value](i int) T { return c.as[T](c.args[i]) }

// argOr returns an argument that may be left out.
func (c call) argOr(i int, fallback value) value {
	if i < len(c.args) {
		return c.args[i]
	}
	return fallback
}

// spendSearch counts the worst case of looking for one text in another, which is
// the product of their lengths. It is nothing unless what is sought is long.
func (c call) spendSearch(text, sought string) bool { return c.spend(len(text), len(sought)>>10) }

const tests = "defined undefined none string number even odd"

// passes is the tests.
func passes(c call) value {
	v := c.args[0]
	n, isInt := v.(int64)
	return map[string]bool{
		"defined": !is[undefined](v), "undefined": is[undefined](v), "none": v == nil,
		"string": is[string](v), "number": isNumber(v), "even": isInt && n%2 == 0, "odd": n%2 != 0,
	}[c.name]
}

func textFilter(change func(string) string) func(call) value {
	return func(c call) value { return change(stringOf(c.args[0])) }
}

func capitalize(text string) string {
	_, size := utf8.DecodeRuneInString(text)
	return strings.ToUpper(text[:size]) + strings.ToLower(text[size:])
}

func length(c call) value {
	switch v := c.args[0].(type) {
	case string:
		return int64(utf8.RuneCountInString(v))
	case list:
		return int64(len(v))
	case mapping:
		return int64(len(v.keys))
	}
	return int64(0)
}

// orDefault is the filter default. With true as its second argument, it replaces false values too.
func orDefault(c call) value {
	if is[undefined](c.args[0]) || c.argOr(2, false) == true && !isTrue(c.args[0]) {
		return c.argOr(1, "")
	}
	return c.args[0]
}

func firstOrLast(c call) value {
	switch items, _ := c.args[0].(list); {
	case len(items) == 0:
		return undefined{}
	case c.name == "first":
		return items[0]
	default:
		return items[len(items)-1]
	}
}

func toInt(c call) value {
	text := strings.TrimSpace(textOf(c.args[0]))
	if n, err := strconv.ParseInt(text, 10, 62); err == nil {
		return n
	}
	switch f, err := strconv.ParseFloat(text, 64); {
	case err == nil && max(f, -f) < 1<<53:
		return int64(f)
	case err == nil && max(f, -f) >= 1<<53:
		return c.fail("a number is too large for the filter int; use it as text")
	}
	return c.argOr(1, int64(0))
}

func get(c call) value {
	if v, found := c.arg[mapping](0).items[stringOf(c.args[1])]; found {
		return v
	}
	return c.argOr(2, nil)
}

// entries is the methods keys, values and items.
func entries(c call) value {
	m := c.arg[mapping](0)
	result := listOf(m.keys)
	for i, key := range m.keys {
		switch c.name {
		case "values":
			result[i] = m.items[key]
		case "items":
			result[i] = list{key, m.items[key]}
		}
	}
	return result
}

// strip makes strip, lstrip or rstrip, which remove white space unless they are given characters.
func strip(trim func(text, characters string) string) func(call) value {
	return func(c call) value {
		text, characters := c.arg[string](0), stringOf(c.argOr(1, " \t\n\r"))
		switch {
		case c.name == "strip" && len(c.args) == 1:
			return strings.TrimSpace(text)
		case !c.spendSearch(text, characters):
			return undefined{}
		}
		return trim(text, characters)
	}
}

// affix makes startswith or endswith, which take a text or several.
func affix(has func(text, affix string) bool) func(call) value {
	return func(c call) value {
		choices, several := c.args[1].(list)
		if !several {
			choices = c.args[1:]
		}
		return slices.ContainsFunc(choices, func(v value) bool { return has(c.arg[string](0), c.as[string](v)) })
	}
}

// numbers is range.
func numbers(c call) value {
	start, stop, step := int64(0), c.arg[int64](0), c.as[int64](c.argOr(2, int64(1)))
	if len(c.args) > 1 {
		start, stop = stop, c.arg[int64](1)
	}
	var items list
	for i := start; (step > 0 && i < stop || step < 0 && i > stop) && c.spend(1, itemWork); i += step {
		items = append(items, i)
	}
	return items
}

func split(c call) value {
	text, separator, most := c.arg[string](0), c.as[string](c.argOr(1, "")), -1
	if n := c.as[int64](c.argOr(2, int64(-1))); n >= 0 {
		most = int(min(n, maxWork)) + 1
	}
	switch {
	case !c.spend(len(text), itemWork) || !c.spendSearch(text, separator):
		return undefined{}
	case len(c.args) == 1:
		return listOf(strings.Fields(text))
	}
	return listOf(strings.SplitN(text, separator, most))
}

func replace(c call) value {
	text, from, to, most := textOf(c.args[0]), textOf(c.args[1]), textOf(c.args[2]), c.as[int64](c.argOr(3, int64(-1)))
	if !c.spendSearch(text, from) || !c.spend(strings.Count(text, from), len(to)) {
		return undefined{}
	}
	return strings.Replace(text, from, to, int(most))
}

// join puts the argument with the given index between some items.
func (c call) join(items list, index int) value {
	separator := textOf(c.argOr(index, ""))
	if !c.spend(len(items), len(separator)) {
		return undefined{}
	}
	var parts []string
	for _, item := range items {
		parts = append(parts, textOf(item))
	}
	return strings.Join(parts, separator)
}
