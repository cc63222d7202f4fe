package template

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ardanlabs/jinja"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

const (
	// maxWork bounds a rendering, in about the bytes that its values take.
	maxWork = 32 << 20
	// itemWork is what a token or an item of a list counts for.
	itemWork = 32
	// patience is for work that the library does where this package cannot count it.
	patience = 30 * time.Second
)

var errTooMuchWork = errors.New("the template does too much work; make its loops and its values smaller")

// A renderer provides the functions that a compiled template calls.
type renderer struct {
	template *Template
	facts    map[string]string

	current  *piece
	work     int
	readFact bool
	out      Rendered
	// failure is the first error, which the library would pass on without its type.
	failure *Error
}

// Render renders the template. A missing fact is an error only where it is used.
func (t *Template) Render(values map[string]string) (*Rendered, *Error) {
	r := &renderer{template: t, facts: values, current: &piece{line: 1}}
	done := make(chan struct{})
	go func() {
		defer close(done)
		r.run()
	}()
	select {
	case <-done:
	case <-time.After(patience):
		return nil, errorf(1, "%v", errTooMuchWork)
	}
	if r.failure != nil {
		return nil, r.failure
	}
	return &r.out, nil
}

func (r *renderer) run() {
	// The library panics at some values of the wrong type, and its errors might quote a secret.
	wrongType := errors.New("a value is of the wrong type for what is done with it; correct the tag")
	defer func() {
		if recover() != nil {
			r.fail(wrongType)
		}
	}()
	scope := map[string]jinja.Value{}
	for name, f := range map[string]func(args []jinja.Value) (jinja.Value, error){
		"at": r.at, "text": r.text, "print": r.print, "fact": r.fact, "value": r.value, "part": part, "each": r.each,
		"calculate": r.calculate, "compare": compare, "whole": whole, "fraction": fraction, "item": item, "slice": slice,
		"starts": affix(strings.HasPrefix), "ends": affix(strings.HasSuffix),
		"numbers": r.numbers, "split": r.split, "replace": r.replace, "join": r.join, "separate": r.separate,
	} {
		scope[name] = jinja.NewCallable(name, func(args []jinja.Value, _ map[string]jinja.Value) (jinja.Value, error) {
			result, err := f(args)
			r.fail(err)
			return result, err
		})
	}
	if _, err := r.template.program.RenderValues(scope); err != nil {
		r.fail(wrongType)
	}
}

// A factError blames a fact, and not the template.
type factError struct{ error }

func (r *renderer) fail(err error) {
	if err != nil && r.failure == nil {
		r.failure = errorf(r.current.line, "%v", err)
		_, r.failure.Fact = errors.AsType[factError](err)
		r.failure.ByValue = r.readFact
	}
}

func (r *renderer) spend(work int) error {
	if r.work += min(work, maxWork+1); r.work > maxWork {
		return errTooMuchWork
	}
	return nil
}

// weigh spends a value's size. It stops at the limit, since lists that hold
// one another can be far larger than the memory that they take.
func (r *renderer) weigh(v jinja.Value) error {
	err := r.spend(itemWork)
	switch {
	case err != nil:
	case v.IsString():
		err = r.spend(len(v.AsString()))
	case v.IsList():
		for i := 0; i < v.AsList().Len() && err == nil; i++ {
			err = r.weigh(v.AsList().Get(i))
		}
	case v.IsDict():
		for key, item := range v.AsDict().Data {
			if err = cmp.Or(r.spend(len(key)), r.weigh(item)); err != nil {
				break
			}
		}
	}
	return err
}

// at says which piece is being rendered.
func (r *renderer) at(args []jinja.Value) (jinja.Value, error) {
	r.current = &r.template.pieces[args[0].AsInt()]
	work := itemWork
	for _, token := range r.current.tokens {
		work += itemWork + len(token)
	}
	return jinja.NewBool(true), r.spend(work)
}

func (r *renderer) text([]jinja.Value) (jinja.Value, error) { return r.write(r.current.text, 1) }

func (r *renderer) print(args []jinja.Value) (jinja.Value, error) {
	return r.write(textOf(args[1]), 0)
}

// write adds to the output. Each line break in the text moves on by step lines of the template.
func (r *renderer) write(text string, step int) (jinja.Value, error) {
	if len(r.out.Text)+len(text) > MaxSize {
		return jinja.Undefined(), fmt.Errorf("the template renders over %d MiB; make it smaller", MaxSize>>20)
	}
	line := r.current.line
	for part := range strings.Lines(text) {
		if n := len(r.out.Text); n == 0 || r.out.Text[n-1] == '\n' {
			r.out.Lines = append(r.out.Lines, line)
		}
		r.out.Text, line = append(r.out.Text, part...), line+step
	}
	return jinja.NewString(""), nil
}

func (r *renderer) fact(args []jinja.Value) (jinja.Value, error) {
	name, optional := args[0].AsString(), args[1].AsBool()
	value, given := r.facts[name]
	switch {
	case !given && optional:
		if !slices.Contains(r.out.Defaulted, name) {
			r.out.Defaulted = append(r.out.Defaulted, name)
		}
		return jinja.Undefined(), nil
	case !given:
		missing := slices.DeleteFunc(slices.Clone(r.template.Facts), func(name string) bool { return r.facts[name] != "" })
		return jinja.Undefined(), factError{fmt.Errorf("no value is known for %s; in a dry run give --fact %s=VALUE, and where a platform may lack it use the filter default",
			strings.Join(missing, ", "), name)}
	case !facts.Valid(value):
		return jinja.Undefined(), factError{fmt.Errorf("the value of %s is not safe in a template; a fact is %s", name, facts.Rule)}
	}
	r.readFact = true
	return jinja.NewString(value), r.spend(len(value))
}

// value checks that a value is there, and counts its size.
func (r *renderer) value(args []jinja.Value) (jinja.Value, error) {
	v, optional := args[0], args[1].AsBool()
	if v.IsUndefined() && !optional {
		return v, errors.New("a variable, an item or an attribute is not there; correct the tag, or use the filter default")
	}
	return v, r.weigh(v)
}

// part checks what was cut from a fact, or changed in one, before it goes into
// the output. It has to keep the rule too. Otherwise the "a:" of "a:-b" would
// make a key of YAML, and an empty part would take a segment out of a path.
func part(args []jinja.Value) (jinja.Value, error) {
	if !safePart(args[0]) {
		return args[0], factError{fmt.Errorf("a part of a fact is not safe in a template; like the whole, it has to be %s", facts.Rule)}
	}
	return args[0], nil
}

func safePart(v jinja.Value) bool {
	switch {
	case v.IsList(): // join would make an empty text of an empty list
		return v.AsList().Len() > 0 && !slices.ContainsFunc(v.AsList().Items, func(item jinja.Value) bool { return !safePart(item) })
	case v.IsString(): // other characters are the template's own, put in by replace
		words := strings.FieldsFunc(v.AsString(), func(r rune) bool { return !facts.OnlyFactCharacters(string(r)) })
		return len(words) > 0 && !slices.ContainsFunc(words, func(word string) bool { return !facts.Valid(word) })
	}
	return true
}

// each checks what a loop goes through.
func (r *renderer) each(args []jinja.Value) (jinja.Value, error) {
	v := args[1]
	if !v.IsList() && !v.IsDict() {
		return v, errors.New("for takes a list or a mapping; correct the tag")
	}
	return v, r.weigh(v)
}
