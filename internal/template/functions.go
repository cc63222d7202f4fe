package template

import (
	"errors"
	"strings"

	"github.com/ardanlabs/jinja"
)

// These stand in for the library's own, which could make a value of any size.

func textOf(v jinja.Value) string {
	if v.IsString() {
		return v.AsString()
	}
	return v.String()
}

func number(args []jinja.Value) (jinja.Value, error) {
	if !args[0].IsNumber() {
		return args[0], errors.New("*, /, // and % take numbers; use the filter int, or join text with ~")
	}
	return args[0], nil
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

// split also takes Python's second argument, which the library's ignores.
func split(args []jinja.Value) (jinja.Value, error) {
	text := args[0].AsString()
	parts, most := strings.Fields(text), maxWork/itemWork
	if len(args) > 2 && args[2].AsInt() >= 0 {
		most = min(most, int(args[2].AsInt()))
	}
	if len(args) > 1 {
		parts = strings.SplitN(text, args[1].AsString(), most+1)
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
