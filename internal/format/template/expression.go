package template

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// A node is an expression, or a part of one.
type node struct {
	kind    nodeKind
	name    string // of the fact, value, variable, operator or function
	literal value
	apply   func(call) value
	args    []*node
	origin

	lookup   bool // the value may be missing, which is an error unless it is optional
	optional bool
	part     bool // the value is checked by the rule for facts
	cuts     bool // the call may cut a text at a place that a fact decides
}

type nodeKind int

const (
	literalNode nodeKind = iota
	factNode
	valueNode
	variableNode
	callNode    // evaluates all of args, and passes them to apply
	logicalNode // "and" or "or"
	choiceNode  // args[0] if args[1] else args[2]
)

// An origin says where a value may come from.
type origin struct {
	fact  bool   // it may hold some of a fact, or of one of the machine's values
	value bool   // it may be the latter
	input string // the key of the first such fact or value
	cut   bool   // that may be only a part, or a changed one, and is not checked yet
}

func (o origin) or(other origin) origin {
	return origin{o.fact || other.fact, o.value || other.value, cmp.Or(o.input, other.input), o.cut || other.cut}
}

// checked makes a node's value fit to go into the output, and returns the node.
func (n *node) checked() *node {
	n.part, n.cut = n.part || n.cut, false
	return n
}

func literal(v value) *node { return &node{literal: v} }

// operation returns a call whose result does not hold its arguments.
func operation(name string, apply func(call) value, args ...*node) *node {
	return &node{kind: callNode, name: name, apply: apply, args: args}
}

// holding notes that the values of other nodes end up in a node's own, where
// they could no longer be told apart. So each is checked first.
func (n *node) holding(parts ...*node) *node {
	for _, part := range parts {
		n.origin = n.or(part.checked().origin)
	}
	return n
}

func among(list, word string) bool { return slices.Contains(strings.Fields(list), word) }

// expression reads the rest of the tag, by Jinja's order of operators.
func (p *parser) expression() *node {
	n := p.conditional()
	if len(p.tokens) > 0 {
		p.fail(notJinja)
	}
	return n
}

func (p *parser) conditional() *node {
	n := p.either()
	if !p.accept("if") {
		return n
	}
	condition, otherwise := p.either(), literal("")
	if p.accept("else") {
		otherwise = p.conditional()
	}
	choice := &node{kind: choiceNode, args: []*node{n, condition, otherwise}}
	return choice.holding(n, otherwise)
}

// chain reads operands with any of some operators between them, from left to right.
func (p *parser) chain(operators string, operand func() *node, join func(left *node, operator string, right *node) *node) *node {
	n := operand()
	for among(operators, p.peek(0)) {
		n = join(n, p.take(), operand())
	}
	return n
}

// logical keeps its operands unchecked, since they are mostly conditions.
func logical(left *node, operator string, right *node) *node {
	return &node{kind: logicalNode, name: operator, args: []*node{left, right}, origin: left.or(right.origin)}
}

func arithmetic(left *node, operator string, right *node) *node {
	return operation(operator, calculate, left, right).holding(left, right)
}

func not(n *node) *node {
	return operation("not", func(c call) value { return !isTrue(c.args[0]) }, n)
}

func (p *parser) either() *node  { return p.chain("or", p.both, logical) }
func (p *parser) both() *node    { return p.chain("and", p.comparison, logical) }
func (p *parser) sum() *node     { return p.chain("+ -", p.joined, arithmetic) }
func (p *parser) joined() *node  { return p.chain("~", p.product, arithmetic) }
func (p *parser) product() *node { return p.chain("* // %", p.unary, arithmetic) }

func (p *parser) comparison() *node {
	if p.accept("not") {
		return not(p.comparison())
	}
	left := p.sum()
	switch {
	case p.accept("not", "in"):
		return not(p.membership(left, p.sum()))
	case p.accept("in"):
		return p.membership(left, p.sum())
	case p.accept("!="):
		return not(p.relation("==", equals, left, p.sum()))
	case p.accept("=="):
		return p.relation("==", equals, left, p.sum())
	case among("< > <= >=", p.peek(0)):
		return p.relation(p.take(), compare, left, p.sum())
	}
	return left
}

func (p *parser) relation(operator string, apply func(call) value, left, right *node) *node {
	p.noteTest(left, right, "", "")
	p.noteTest(right, left, "", "")
	return operation(operator, apply, left, right)
}

func (p *parser) membership(part, whole *node) *node {
	p.noteTest(part, whole, "", "")
	p.noteTest(whole, part, "a", "1")
	return operation("in", contains, part, whole)
}

func (p *parser) unary() *node {
	var n *node
	if p.accept("-") {
		n = arithmetic(literal(int64(0)), "-", p.suffixes(p.primary(), false))
	} else {
		n = p.primary()
	}
	n = p.suffixes(n, true)
	switch {
	case p.accept("is", "not"):
		return not(p.test(n))
	case p.accept("is"):
		return p.test(n)
	}
	return n
}

var (
	constants = map[string]value{"true": true, "True": true, "false": false, "False": false, "none": nil, "None": nil}
	escapes   = strings.NewReplacer(`\n`, "\n", `\t`, "\t", `\\`, `\`, `\'`, `'`, `\"`, `"`)
)

func (p *parser) primary() *node {
	token := p.take()
	constant, isConstant := constants[token]
	from, isVariable := p.variables[token]
	switch {
	case isConstant:
		return literal(constant)
	case isString(token) && hasOddEscape(token):
		return p.fail(`of the escapes in a string, only \n, \t, \\ and quotes are supported; write the character itself`)
	case isString(token):
		return literal(escapes.Replace(token[1 : len(token)-1]))
	case isNumeral(token) && len(token) <= 18:
		if n, err := strconv.ParseInt(token, 10, 64); err == nil {
			return literal(n)
		}
		return literal(toFloat(token))
	case token == "(":
		first := p.conditional()
		if p.accept(")") {
			return first
		}
		p.expect(",") // A tuple is the same as a list.
		items := append([]*node{first}, p.items(")", p.conditional)...)
		return operation("list", makeList, items...).holding(items...)
	case token == "[":
		items := p.items("]", p.conditional)
		return operation("list", makeList, items...).holding(items...)
	case token == "{":
		pairs := p.items("}", p.pair)
		return operation("mapping", makeMapping, pairs...).holding(pairs...)
	case token == "range" && p.accept("("):
		return p.call("function", functions, token, nil, true)
	case isVariable:
		return p.lookup(&node{kind: variableNode, name: token, origin: from})
	case isName(token):
		return p.input(token)
	}
	return p.fail(notJinja)
}

func hasOddEscape(text string) bool {
	for i := 0; i+1 < len(text); i++ {
		if text[i] == '\\' {
			i++
			if strings.IndexByte("abfrvxuUN01234567\n", text[i]) >= 0 {
				return true
			}
		}
	}
	return false
}

// items reads what stands between commas, up to a closing bracket.
func (p *parser) items(closer string, item func() *node) (items []*node) {
	for p.err == nil && !p.accept(closer) {
		items = append(items, item())
		if p.peek(0) != closer {
			p.expect(",")
		}
	}
	return items
}

// pair reads "KEY: VALUE" as a list of the two.
func (p *parser) pair() *node {
	key := p.conditional()
	p.expect(":")
	item := p.conditional()
	return operation("list", makeList, key, item).holding(key, item)
}

// suffixes reads the indexes, attributes and methods after a value, and its filters if asked.
func (p *parser) suffixes(n *node, withFilters bool) *node {
	for {
		switch name := p.peek(1); {
		case p.accept("["):
			n = p.index(n)
		case p.accept(".", name, "("):
			n = p.call("method", methods, name, n, true)
		case isName(name) && p.accept(".", name):
			attribute := operation("item", item, n, literal(name))
			attribute.origin = n.origin
			n = p.lookup(attribute)
		case withFilters && p.accept("|"):
			n = p.call("filter", filters, p.take(), n, p.accept("("))
		default:
			return n
		}
	}
}

// index reads "KEY]" or "FROM:TO]".
func (p *parser) index(subject *node) *node {
	bound := func() *node {
		if among(": ]", p.peek(0)) {
			return literal(nil)
		}
		return p.conditional()
	}
	n := operation("item", item, subject, bound())
	if p.accept(":") {
		n = operation("slice", slice, append(n.args, bound())...)
	}
	p.expect("]")
	p.noteTest(n.args[1], subject, "", "")
	n.origin = subject.origin
	n.cut, n.cuts = subject.fact, subject.fact && n.name == "slice"
	return p.lookup(n)
}

// lookup marks a node whose value may be missing. That is allowed only if what
// comes next is there to deal with a missing value.
func (p *parser) lookup(n *node) *node {
	n.lookup = true
	n.optional = p.peek(0) == "|" && among("d default", p.peek(1)) ||
		p.peek(0) == "is" && (among("defined undefined", p.peek(1)) || p.peek(1) == "not" && among("defined undefined", p.peek(2)))
	return n
}
