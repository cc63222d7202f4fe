package template

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/ardanlabs/jinja"
)

// These stand in for the library's own, which could make a value of any size, or
// which give another result than Jinja's. An argument of the wrong type makes
// them panic, and the renderer reports that.

func textOf(v jinja.Value) string {
	if v.IsString() {
		return v.AsString()
	}
	return v.String()
}

// calculate is the operators + - * // % and ~.
func (r *renderer) calculate(args []jinja.Value) (jinja.Value, error) {
	left, operator, right := args[0], args[1].AsString(), args[2]
	if err := cmp.Or(r.weigh(left), r.weigh(right)); err != nil {
		return left, err
	}
	switch {
	case operator == "~", operator == "+" && left.IsString() && right.IsString():
		return jinja.NewString(textOf(left) + textOf(right)), nil
	case operator == "+" && left.IsList() && right.IsList():
		return jinja.NewList(slices.Concat(left.AsList().Items, right.AsList().Items)), nil
	case !left.IsInt() || !right.IsInt():
		return left, errors.New("arithmetic takes whole numbers; use the filter int, or join text with ~")
	}
	a, b := left.AsInt(), right.AsInt()
	if limit := int64(1) << 31; operator == "*" && max(a, -a, b, -b) > limit || max(a, -a, b, -b) > limit<<30 {
		return left, errors.New("a number is too large for arithmetic; correct the tag")
	}
	if operator != "//" && operator != "%" {
		return jinja.NewInt(map[string]int64{"+": a + b, "-": a - b, "*": a * b}[operator]), nil
	} else if b == 0 {
		return left, errors.New("it divides by zero; correct the tag")
	}
	rest := (a%b + b) % b // with the sign of b, as in Python
	if operator == "%" {
		return jinja.NewInt(rest), nil
	}
	return jinja.NewInt((a - rest) / b), nil
}

func compare(args []jinja.Value) (jinja.Value, error) {
	a, b := args[0], args[1]
	switch {
	case a.IsString() && b.IsString():
		return jinja.NewInt(int64(cmp.Compare(a.AsString(), b.AsString()))), nil
	case a.IsInt() && b.IsInt():
		return jinja.NewInt(int64(cmp.Compare(a.AsInt(), b.AsInt()))), nil
	case a.IsNumber() && b.IsNumber():
		return jinja.NewInt(int64(cmp.Compare(toFloat(a), toFloat(b)))), nil
	}
	return a, errors.New("only two texts or two numbers have an order; use the filter int or float")
}

func toFloat(v jinja.Value) float64 {
	f, _ := strconv.ParseFloat(strings.TrimSpace(textOf(v)), 64) // 0 if it is no number, as in Jinja
	return f
}

// fraction is the filter float.
func fraction(args []jinja.Value) (jinja.Value, error) { return jinja.NewFloat(toFloat(args[0])), nil }

// whole is the filter int.
func whole(args []jinja.Value) (jinja.Value, error) {
	text := strings.TrimSpace(textOf(args[0]))
	if n, err := strconv.ParseInt(text, 10, 62); err == nil {
		return jinja.NewInt(n), nil
	}
	switch f, err := strconv.ParseFloat(text, 64); {
	case err == nil && max(f, -f) < 1<<53:
		return jinja.NewInt(int64(f)), nil
	case err == nil && max(f, -f) >= 1<<53:
		return args[0], errors.New("a number is too large for the filter int; use it as text")
	case len(args) > 1:
		return args[1], nil
	}
	return jinja.NewInt(0), nil
}

// item is an index or an attribute.
func item(args []jinja.Value) (jinja.Value, error) {
	v, key := args[0], args[1]
	if v.IsDict() {
		if found, ok := v.AsDict().Get(textOf(key)); ok {
			return found, nil
		}
	} else if n := length(v); key.IsInt() && -n <= key.AsInt() && key.AsInt() < n {
		if at := (key.AsInt() + n) % n; v.IsList() {
			return v.AsList().Get(int(at)), nil
		} else if v.IsString() {
			return jinja.NewString(string([]rune(v.AsString())[at])), nil
		}
	}
	return jinja.Undefined(), nil
}

func length(v jinja.Value) int64 {
	if v.IsList() {
		return int64(v.AsList().Len())
	}
	return int64(len([]rune(v.AsString())))
}

func slice(args []jinja.Value) (jinja.Value, error) {
	v, n := args[0], length(args[0])
	bounds := [2]int64{0, n}
	for i, arg := range args[1:] {
		if arg.IsNone() {
			continue
		}
		if bounds[i] = min(arg.AsInt(), n); bounds[i] < 0 {
			bounds[i] = max(0, bounds[i]+n)
		}
	}
	from, to := bounds[0], max(bounds[0], bounds[1])
	if v.IsList() {
		return jinja.NewList(v.AsList().Items[from:to]), nil
	}
	return jinja.NewString(string([]rune(v.AsString())[from:to])), nil
}

// affix makes startswith or endswith, which take a text or several.
func affix(has func(text, affix string) bool) func([]jinja.Value) (jinja.Value, error) {
	return func(args []jinja.Value) (jinja.Value, error) {
		choices := args[1:]
		if args[1].IsList() {
			choices = args[1].AsList().Items
		}
		return jinja.NewBool(slices.ContainsFunc(choices, func(v jinja.Value) bool { return has(args[0].AsString(), v.AsString()) })), nil
	}
}

// numbers is range.
func (r *renderer) numbers(args []jinja.Value) (jinja.Value, error) {
	start, stop, step := int64(0), args[0].AsInt(), int64(1)
	if len(args) > 1 {
		start, stop = stop, args[1].AsInt()
	}
	if len(args) > 2 {
		step = args[2].AsInt()
	}
	var items []jinja.Value
	for i := start; step > 0 && i < stop || step < 0 && i > stop; i += step {
		if err := r.spend(itemWork); err != nil {
			return jinja.Undefined(), err
		}
		items = append(items, jinja.NewInt(i))
	}
	return jinja.NewList(items), nil
}

func (r *renderer) split(args []jinja.Value) (jinja.Value, error) {
	text, most := args[0].AsString(), -1
	if len(args) > 2 && args[2].AsInt() >= 0 {
		most = int(min(args[2].AsInt(), maxWork)) + 1
	}
	if err := r.spend(len(text) * itemWork); err != nil {
		return jinja.Undefined(), err
	}
	parts := strings.Fields(text)
	if len(args) > 1 {
		parts = strings.SplitN(text, args[1].AsString(), most)
	}
	items := make([]jinja.Value, len(parts))
	for i, part := range parts {
		items[i] = jinja.NewString(part)
	}
	return jinja.NewList(items), nil
}

func (r *renderer) replace(args []jinja.Value) (jinja.Value, error) {
	text, from, to, most := textOf(args[0]), textOf(args[1]), textOf(args[2]), -1
	if len(args) > 3 {
		most = int(args[3].AsInt())
	}
	if err := r.spend(strings.Count(text, from) * len(to)); err != nil {
		return jinja.Undefined(), err
	}
	return jinja.NewString(strings.Replace(text, from, to, most)), nil
}

// join is the filter, as in list | join(", ").
func (r *renderer) join(args []jinja.Value) (jinja.Value, error) {
	separator := ""
	if len(args) > 1 {
		separator = textOf(args[1])
	}
	var parts []string
	for _, item := range args[0].AsList().Items {
		parts = append(parts, textOf(item))
	}
	if err := r.spend(len(parts) * len(separator)); err != nil {
		return jinja.Undefined(), err
	}
	return jinja.NewString(strings.Join(parts, separator)), nil
}

// separate is the method, as in ", ".join(list).
func (r *renderer) separate(args []jinja.Value) (jinja.Value, error) {
	return r.join([]jinja.Value{args[1], args[0]})
}
