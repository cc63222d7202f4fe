package template

import (
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

const (
	// maxWork bounds a rendering, in about the bytes that its values take.
	maxWork = 32 << 20
	// itemWork is what a token or an item of a list counts for.
	itemWork = 32
)

// A renderer evaluates a template. It keeps its first error and then evaluates
// nothing more, so most of its methods need not check for one.
type renderer struct {
	template  *Template
	input     Input
	variables map[string]value
	replaced  []binding // what each assignment replaced, for the end of its scope

	line int
	work int64
	out  Rendered
	err  *Error
	// tagGuesses is for the current tag. variableGuesses is for all the statements so
	// far, since any of them may have decided what a variable holds.
	tagGuesses, variableGuesses guesses
}

type binding struct {
	name  string
	value value
}

// Render renders the template. A missing fact or value is an error only where it is used.
func (t *Template) Render(input Input) (*Rendered, *Error) {
	r := &renderer{template: t, input: input, variables: map[string]value{}, out: Rendered{GuessedLines: map[int]bool{}}}
	r.run(t.steps)
	if r.err != nil {
		return nil, r.err
	}
	return &r.out, nil
}

// fail notes an error, and returns a value to go on with. A message never quotes
// a value, which might be a secret.
func (r *renderer) fail(format string, args ...any) value {
	if r.err == nil {
		r.err = errorf(r.line, format, args...)
		r.err.ByGuess = r.tagGuesses.some
	}
	return undefined{}
}

// blameFact is fail for when the template is in order.
func (r *renderer) blameFact(format string, args ...any) {
	if r.err == nil {
		r.fail(format, args...)
		r.err.Fact = true
	}
}

// spend counts the work for some things of one size, and reports whether to go on.
func (r *renderer) spend(count, size int) bool {
	r.work += min(int64(count)*int64(size), maxWork+1)
	if r.work > maxWork {
		r.fail("the template does too much work; make its loops and its values smaller")
	}
	return r.err == nil
}

// weigh spends a value's size. It stops at the limit, since lists that hold
// one another can be far larger than the memory that they take.
func (r *renderer) weigh(v value) bool {
	if !r.spend(1, itemWork) {
		return false
	}
	switch v := v.(type) {
	case string:
		r.spend(1, len(v))
	case list:
		for _, item := range v {
			r.weigh(item)
		}
	case mapping:
		for key, item := range v.items {
			r.spend(1, len(key))
			r.weigh(item)
		}
	}
	return r.err == nil
}

// enter moves to a piece, spends its size, and reports whether to go on.
func (r *renderer) enter(p piece) bool {
	r.line, r.tagGuesses = p.line, guesses{}
	for _, token := range p.tokens {
		r.spend(1, itemWork+len(token))
	}
	return r.spend(1, itemWork)
}

func (r *renderer) run(steps []step) {
	for _, s := range steps {
		if !r.enter(s.piece) {
			return
		}
		switch {
		case s.kind == plainText:
			r.write(s.text, 1)
		case s.kind == output:
			r.write(textOf(r.eval(s.value)), 0)
			if r.tagGuesses.ofValue {
				r.out.GuessedLines[s.line] = true
			}
		case s.tokens[0] == "set":
			r.set(s.names[0], r.evalForStatement(s.value))
		case s.tokens[0] == "for":
			r.loop(s)
		case isTrue(r.evalForStatement(s.condition)): // an if or an elif
			r.run(s.body)
		default:
			r.run(s.otherwise)
		}
	}
}

// write adds to the output. Each line break in the text moves on by stride lines of the template.
func (r *renderer) write(text string, stride int) {
	if len(r.out.Text)+len(text) > MaxSize {
		r.fail("the template renders over %d MiB; make it smaller", MaxSize>>20)
		return
	}
	line := r.line
	for part := range strings.Lines(text) {
		if n := len(r.out.Text); n == 0 || r.out.Text[n-1] == '\n' {
			r.out.Lines = append(r.out.Lines, line)
		}
		r.out.Text, line = append(r.out.Text, part...), line+stride
	}
}

func (r *renderer) get(name string) value {
	if v, found := r.variables[name]; found {
		return v
	}
	return undefined{}
}

func (r *renderer) set(name string, v value) {
	r.replaced = append(r.replaced, binding{name, r.get(name)})
	r.variables[name] = v
}

// scoped calls a function, and then undoes the assignments that it made.
func (r *renderer) scoped(f func()) {
	start := len(r.replaced)
	f()
	for _, b := range slices.Backward(r.replaced[start:]) {
		r.variables[b.name] = b.value
	}
	r.replaced = r.replaced[:start]
}

// loop runs a for. As in Jinja, each turn has a scope of its own.
func (r *renderer) loop(s step) {
	items := r.loopItems(s)
	if len(items) == 0 {
		r.scoped(func() { r.run(s.otherwise) })
	}
	for i := 0; i < len(items) && r.err == nil; i++ {
		r.scoped(func() {
			values, _ := items[i].(list)
			if len(s.names) == 1 {
				values = list{items[i]}
			} else if len(values) < 2 {
				values = list{int64(i), items[i]}
			}
			for n, name := range s.names {
				r.set(name, values[n])
			}
			r.set("loop", loopVariable(items, i))
			r.run(s.body)
		})
	}
}

// loopItems returns the items of a for that meet its condition.
func (r *renderer) loopItems(s step) (kept list) {
	v := r.evalForStatement(s.value)
	items, isList := v.(list)
	if m, isMapping := v.(mapping); isMapping {
		items = listOf(m.keys)
	} else if !isList {
		r.fail("for takes a list or a mapping; correct the tag")
	}
	r.weigh(v)
	r.scoped(func() {
		for i := 0; i < len(items) && r.enter(s.piece); i++ {
			r.set(s.names[0], items[i])
			if isTrue(r.evalForStatement(s.condition)) {
				kept = append(kept, items[i])
			}
		}
	})
	return kept
}

// loopVariable returns "loop" for one turn. Only its length is among the keys,
// so that printing it does not print items which have not been checked.
func loopVariable(items list, turn int) mapping {
	i, n := int64(turn), int64(len(items))
	loop := map[string]value{
		"length": n, "first": i == 0, "last": i == n-1,
		"index": i + 1, "index0": i, "revindex": n - i, "revindex0": n - i - 1,
	}
	if i > 0 {
		loop["previtem"] = items[i-1]
	}
	if i < n-1 {
		loop["nextitem"] = items[i+1]
	}
	return mapping{keys: []string{"length"}, items: loop}
}

func (r *renderer) evalForStatement(n *node) value {
	v := r.eval(n)
	r.variableGuesses.note(r.tagGuesses.some, r.tagGuesses.ofValue)
	return v
}

// eval returns a node's value, once it has passed the checks that the parser asked for.
func (r *renderer) eval(n *node) value {
	v := r.compute(n)
	if n.lookup && !n.optional && v == (undefined{}) {
		r.fail("a variable, an item or an attribute is not there; correct the tag, or use the filter default")
	}
	if n.lookup && n.kind != factNode && n.kind != valueNode {
		r.weigh(v)
	}
	if r.err == nil && n.part && !safePart(v, n.origin) {
		r.blameFact("a part of %s is not safe in a template; like the whole, it has to be %s", n.input, n.rule())
	}
	if r.err != nil {
		return undefined{}
	}
	return v
}

func (r *renderer) compute(n *node) value {
	switch n.kind {
	case literalNode:
		return n.literal
	case factNode:
		return r.fact(n.name, n.optional)
	case valueNode:
		return r.value(n.name, n.optional)
	case variableNode:
		r.tagGuesses.note(r.variableGuesses.some, r.variableGuesses.ofValue)
		return r.get(n.name)
	case logicalNode:
		if left := r.eval(n.args[0]); isTrue(left) == (n.name == "or") {
			return left
		}
		return r.eval(n.args[1])
	case choiceNode:
		if isTrue(r.eval(n.args[1])) {
			return r.eval(n.args[0])
		}
		return r.eval(n.args[2])
	}
	c := call{renderer: r, name: n.name}
	for _, arg := range n.args {
		c.args = append(c.args, r.eval(arg))
	}
	if r.err != nil {
		return undefined{}
	}
	result := n.apply(c)
	if r.err == nil && n.cuts && r.weigh(c.args[0]) && opensGap(c, result) {
		r.blameFact("with this %s, the tag cuts a whole word out of a text, which is not safe in a path or a command", n.input)
	}
	return result
}

func (r *renderer) fact(name string, optional bool) value {
	text, given := r.input.Facts[name]
	r.tagGuesses.note(r.input.Guessed[name], false)
	switch {
	case !given && !optional:
		missing := slices.DeleteFunc(slices.Clone(r.template.Facts), func(name string) bool { return r.input.Facts[name] != "" })
		r.blameFact("no value is known for %s; in a dry run give --fact %s=VALUE, and where a platform may lack it use the filter default",
			strings.Join(missing, ", "), name)
	case !given:
		r.noteDefaulted(name)
	case !facts.Valid(text):
		r.blameFact("the value of %s is not safe in a template; a fact is %s", name, facts.Rule)
	default:
		r.spend(1, len(text))
		return text
	}
	return undefined{}
}

// value returns one of the machine's values. Its declaration has checked it.
func (r *renderer) value(name string, optional bool) value {
	v, given := r.input.Values[name]
	r.tagGuesses.note(r.input.Guessed[Key(name)], true)
	r.spend(1, len(v.Text))
	switch {
	case !given && !optional:
		r.blameFact("no value is given for %s; give it by --var %[1]s=VALUE, in a %s part of the user-data, or in the platform's meta-data or tags",
			name, vars.PartType)
		return undefined{}
	case !given:
		r.noteDefaulted(Key(name))
		return undefined{}
	case v.Type == vars.Bool:
		return v.Text == "true"
	case v.Type == vars.Int:
		n, _ := strconv.ParseInt(v.Text, 10, 64) // It is in its standard form.
		return n
	}
	return v.Text
}

func (r *renderer) noteDefaulted(key string) {
	if !slices.Contains(r.out.Defaulted, key) {
		r.out.Defaulted = append(r.out.Defaulted, key)
	}
}

// guesses says whether something depends on an example, and whether on one of a value.
type guesses struct{ some, ofValue bool }

func (g *guesses) note(guessed, ofValue bool) {
	g.some, g.ofValue = g.some || guessed, g.ofValue || guessed && ofValue
}
