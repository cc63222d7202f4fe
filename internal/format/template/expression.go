package template

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// An expression is rewritten code, and what is known of where its value comes from.
type expression struct {
	code string
	// fact says that the value may hold some of a fact. cut says that this may
	// be only a part, or a changed one, which has not been checked yet.
	fact, cut bool
}

// checked returns an expression whose value is fit to go into the output.
func (e expression) checked() expression {
	if e.cut {
		return expression{code: "part(" + e.code + ")", fact: true}
	}
	return e
}

// A parser reads one expression, by Jinja's order of operators. After an error
// it reads no more tokens, so its methods need not check.
type parser struct {
	*compiler
	tokens []string
	err    error
}

func (c *compiler) expression(tokens []string) (expression, error) {
	p := &parser{compiler: c, tokens: tokens}
	e := p.conditional()
	if len(p.tokens) > 0 {
		p.fail(errSyntax)
	}
	return e, p.err
}

func (p *parser) fail(err error) expression {
	if p.tokens = nil; p.err == nil {
		p.err = err
	}
	return expression{}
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
		p.fail(errSyntax)
	}
}

func among(list, word string) bool { return slices.Contains(strings.Fields(list), word) }

func (p *parser) conditional() expression {
	e := p.either()
	if !p.accept("if") {
		return e
	}
	condition, otherwise := p.either(), expression{code: `""`}
	if p.accept("else") {
		otherwise = p.conditional()
	}
	e, otherwise = e.checked(), otherwise.checked()
	return expression{code: "(" + e.code + " if " + condition.code + " else " + otherwise.code + ")", fact: e.fact || otherwise.fact}
}

// chain reads operands with any of some operators between them, from left to right.
func (p *parser) chain(operators string, operand func() expression, join func(left expression, operator string, right expression) expression) expression {
	e := operand()
	for among(operators, p.peek(0)) {
		operator := p.take()
		e = join(e, operator, operand())
	}
	return e
}

// logical keeps its operands unchecked, since they are mostly conditions.
func logical(left expression, operator string, right expression) expression {
	return expression{"(" + left.code + " " + operator + " " + right.code + ")", left.fact || right.fact, left.cut || right.cut}
}

func arithmetic(left expression, operator string, right expression) expression {
	left, right = left.checked(), right.checked()
	return expression{code: fmt.Sprintf("calculate(%s, %q, %s)", left.code, operator, right.code), fact: left.fact || right.fact}
}

func (p *parser) either() expression  { return p.chain("or", p.both, logical) }
func (p *parser) both() expression    { return p.chain("and", p.negation, logical) }
func (p *parser) sum() expression     { return p.chain("+ -", p.joined, arithmetic) }
func (p *parser) joined() expression  { return p.chain("~", p.product, arithmetic) }
func (p *parser) product() expression { return p.chain("* // %", p.unary, arithmetic) }

func (p *parser) negation() expression {
	if p.accept("not") {
		return expression{code: "(not " + p.negation().code + ")"}
	}
	var operator string
	left := p.sum()
	switch {
	case p.accept("not", "in"):
		operator = "not in"
	case among("== != in", p.peek(0)):
		operator = p.take()
	case among("< > <= >=", p.peek(0)):
		operator = p.take()
		return expression{code: fmt.Sprintf("(compare(%s, %s) %s 0)", left.code, p.sum().code, operator)}
	default:
		return left
	}
	return expression{code: "(" + left.code + " " + operator + " " + p.sum().code + ")"}
}

func (p *parser) unary() expression {
	var e expression
	if p.accept("-") {
		e = arithmetic(expression{code: "0"}, "-", p.suffixes(p.primary(), false))
	} else {
		e = p.primary()
	}
	if e = p.suffixes(e, true); !p.accept("is") {
		return e
	}
	is := "is"
	if p.accept("not") {
		is = "is not"
	}
	name := p.take()
	if !among(tests, name) {
		return p.fail(unknown("test", name, strings.Fields(tests)))
	}
	return expression{code: "(" + e.code + " " + is + " " + name + ")"}
}

func (p *parser) primary() expression {
	switch token := p.take(); {
	case isString(token):
		if hasOddEscape(token) {
			return p.fail(errors.New(`of the escapes in a string, only \n, \t, \\ and quotes are supported; write the character itself`))
		}
		return expression{code: token}
	case token != "" && isDigit(rune(token[0])) && len(token) <= 18, among("true false none True False None", token):
		return expression{code: token}
	case token == "(":
		if e := p.conditional(); p.accept(")") {
			return e
		} else if p.expect(","); p.err == nil { // a tuple
			return list("[", append([]expression{e}, p.items(")", p.conditional)...), "]")
		}
	case token == "[":
		return list("[", p.items("]", p.conditional), "]")
	case token == "{":
		return list("{", p.items("}", p.pair), " }")
	case token == "range" && p.accept("("):
		return p.call("function", "range", nil)
	case isName(token):
		if v, declared := p.variables[token]; declared {
			v.code = variableName(token)
			return p.present(v)
		}
		return p.fact(token)
	}
	return p.fail(errSyntax)
}

func hasOddEscape(text string) bool {
	for i := 0; i+1 < len(text); i++ {
		if text[i] == '\\' {
			if i++; strings.IndexByte("abfrvxuUN01234567\n", text[i]) >= 0 {
				return true
			}
		}
	}
	return false
}

// items reads what stands between commas, up to a closing bracket.
func (p *parser) items(closer string, item func() expression) (items []expression) {
	for p.err == nil && !p.accept(closer) {
		if items = append(items, item()); p.peek(0) != closer {
			p.expect(",")
		}
	}
	return items
}

func (p *parser) pair() expression {
	key := p.conditional()
	p.expect(":")
	return join(": ", key, p.conditional())
}

// join puts code between some expressions, each of which ends up in the value.
func join(separator string, parts ...expression) (e expression) {
	codes := make([]string, len(parts))
	for i, part := range parts {
		codes[i], e.fact = part.checked().code, e.fact || part.fact
	}
	e.code = strings.Join(codes, separator)
	return e
}

func list(opener string, items []expression, closer string) expression {
	e := join(", ", items...)
	e.code = opener + e.code + closer
	return e
}

// suffixes reads the indexes, attributes and methods after a value, and its filters if asked.
func (p *parser) suffixes(e expression, withFilters bool) expression {
	for {
		switch {
		case p.accept("["):
			e = p.index(e)
		case p.peek(0) == "." && p.peek(2) == "(":
			name := p.peek(1)
			p.tokens = p.tokens[3:]
			e = p.call("method", name, &e)
		case p.peek(0) == "." && isName(p.peek(1)):
			e.code = fmt.Sprintf("item(%s, %q)", e.code, p.peek(1))
			p.tokens = p.tokens[2:]
			e = p.present(e)
		case withFilters && p.accept("|"):
			name := p.take()
			if !p.accept("(") { // the same as with no arguments
				p.tokens = slices.Insert(slices.Clip(p.tokens), 0, ")")
			}
			e = p.call("filter", name, &e)
		default:
			return e
		}
	}
}

// index reads "KEY]" or "FROM:TO]".
func (p *parser) index(e expression) expression {
	bound := func() string {
		if among(": ]", p.peek(0)) {
			return "none"
		}
		return p.conditional().code
	}
	if from := bound(); p.accept(":") {
		e.code = "slice(" + e.code + ", " + from + ", " + bound() + ")"
	} else {
		e.code = "item(" + e.code + ", " + from + ")"
	}
	p.expect("]")
	e.cut = e.fact
	return p.present(e)
}

// allowsUndefined reports whether what comes next is there to deal with a missing value.
func (p *parser) allowsUndefined() bool {
	return p.peek(0) == "|" && among("d default", p.peek(1)) ||
		p.peek(0) == "is" && (among("defined undefined", p.peek(1)) || p.peek(1) == "not" && among("defined undefined", p.peek(2)))
}

// present has a value checked for being there.
func (p *parser) present(e expression) expression {
	e.code = fmt.Sprintf("value(%s, %t)", e.code, p.allowsUndefined())
	return e
}
