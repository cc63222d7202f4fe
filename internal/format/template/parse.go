package template

import "slices"

const notJinja = "the tag is not valid Jinja; correct it"

// A step is a run of text, an output tag, or a statement with all that it encloses.
type step struct {
	piece
	names     []string // the variables of a set or a for
	value     *node    // what is printed, set or looped over
	condition *node    // of an if, an elif or a for
	// The steps before and after an else. An elif is the only step after it.
	body, otherwise []step
}

// A parser turns pieces into steps. It keeps its first error and then reads no
// more tokens, so its methods need not check for one.
type parser struct {
	pieces    []piece  // those after the current one
	current   piece    // the piece that is being read
	tokens    []string // what is left of it
	variables map[string]origin
	assigned  map[string]*node // what each variable was last set to
	facts     []string
	values    []Use
	tested    map[string][]string
	err       *Error
}

func parse(pieces []piece) (*Template, *Error) {
	p := &parser{pieces: pieces, variables: map[string]origin{}, assigned: map[string]*node{}, tested: map[string][]string{}}
	steps, end := p.block()
	if end != "" {
		p.misplaced(end)
	}
	if p.err != nil {
		return nil, p.err
	}
	return &Template{Facts: p.facts, Values: p.values, Tested: p.tested, steps: steps}, nil
}

// fail notes an error in the current piece, and returns a node to go on with.
func (p *parser) fail(format string, args ...any) *node {
	if p.err == nil {
		p.err = errorf(p.current.line, format, args...)
	}
	p.tokens = nil
	return literal(nil)
}

func (p *parser) misplaced(keyword string) {
	p.fail("%s does not belong here; check the blocks above it", keyword)
}

// block reads steps up to a keyword that ends a block, and returns that keyword
// too. It is empty at the end of the template.
func (p *parser) block() (steps []step, end string) {
	for len(p.pieces) > 0 && p.err == nil {
		s := step{piece: p.pieces[0]}
		p.current, p.tokens, p.pieces = s.piece, s.tokens, p.pieces[1:]
		switch s.kind {
		case output:
			s.value = p.expression().checked()
		case statement:
			keyword := p.take()
			if among("elif else endif endfor endraw", keyword) {
				return steps, keyword
			}
			p.statement(&s, keyword)
		}
		steps = append(steps, s)
	}
	return steps, ""
}

func (p *parser) statement(s *step, keyword string) {
	switch {
	case keyword == "if":
		s.condition = p.expression()
		p.branches(s, s.piece)
	case keyword == "for":
		p.loop(s)
		p.branches(s, s.piece)
	case keyword == "set":
		s.names = []string{p.take()}
		if !isName(s.names[0]) || p.take() != "=" || len(p.tokens) == 0 {
			p.fail("set takes one name and a value; write {%% set name = value %%}")
		}
		s.value = p.expression()
		p.declare(s.value, s.names...)
	case isName(keyword):
		p.fail("the statement %.40s is not supported; use if, for, set and raw", keyword)
	default:
		p.fail(notJinja)
	}
}

// branches reads what an if or a for encloses, and the tag that closes it.
func (p *parser) branches(s *step, opener piece) {
	keyword := opener.tokens[0]
	var end string
	s.body, end = p.block()
	if end == "elif" && keyword == "if" {
		s.otherwise = []step{{piece: p.current, condition: p.expression()}}
		p.branches(&s.otherwise[0], opener)
		return
	}
	if end == "else" && len(p.tokens) == 0 {
		s.otherwise, end = p.block()
		if end == "else" || end == "elif" && keyword == "if" {
			p.fail("an elif or an else follows an else; correct the template")
		}
	}
	if end == "" {
		p.current = opener
		p.fail("%s is never closed; add {%% end%[1]s %%}", keyword)
	} else if end != "end"+keyword || len(p.tokens) > 0 {
		p.misplaced(end)
	}
}

// loop reads "NAME[, NAME] in LIST [if CONDITION]".
func (p *parser) loop(s *step) {
	s.names = []string{p.take()}
	if p.accept(",") {
		s.names = append(s.names, p.take())
	}
	if p.take() != "in" || slices.ContainsFunc(s.names, func(name string) bool { return !isName(name) || name == "in" }) {
		p.fail("for takes one or two names and a list; write {%% for name in list %%}")
	}
	s.value, s.condition = p.either(), literal(true)
	p.declare(s.value, s.names...)
	if len(p.tokens) > 0 {
		p.expect("if")
		s.condition = p.expression()
	}
	if len(s.names) == 2 && s.condition.literal != true {
		p.fail("a for with two names takes no condition; put an if inside it")
	}
	p.declare(s.value, "loop")
}

// declare notes variables that get their values from a node. Since a branch may
// not be taken, a variable may also hold any of its earlier values.
func (p *parser) declare(from *node, names ...string) {
	for _, name := range names {
		p.variables[name], p.assigned[name] = p.variables[name].or(from.origin), from
	}
}

func (p *parser) peek(ahead int) string {
	if ahead < len(p.tokens) {
		return p.tokens[ahead]
	}
	return ""
}

func (p *parser) take() string {
	token := p.peek(0)
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return token
}

// accept takes the next tokens if they are these.
func (p *parser) accept(tokens ...string) bool {
	found := len(tokens) <= len(p.tokens) && slices.Equal(p.tokens[:len(tokens)], tokens)
	if found {
		p.tokens = p.tokens[len(tokens):]
	}
	return found
}

func (p *parser) expect(token string) {
	if !p.accept(token) {
		p.fail(notJinja)
	}
}
