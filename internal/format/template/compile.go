package template

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ardanlabs/jinja"
)

var errSyntax = errors.New("the tag is not valid Jinja; correct it")

// A compiler rewrites a template's pieces for the library. Each tag first calls
// at, so that whatever goes wrong in it has a line.
type compiler struct {
	template  *Template
	variables map[string]expression // where their values come from
	open      []piece               // the ifs and fors that are not closed yet
}

func (t *Template) compile() *Error {
	c := &compiler{template: t, variables: map[string]expression{}}
	var source strings.Builder
	for i, p := range t.pieces {
		code, err := c.piece(p, fmt.Sprintf("at(%d)", i))
		if err != nil {
			return errorf(p.line, "%v", err)
		}
		source.WriteString(code)
	}
	if len(c.open) > 0 {
		last := c.open[len(c.open)-1]
		return errorf(last.line, "%s is never closed; add {%% end%[1]s %%}", last.tokens[0])
	}
	var err error
	if t.program, err = jinja.Compile(source.String()); err != nil {
		return errorf(1, "an elif or an else follows an else; correct the template")
	}
	return nil
}

func (c *compiler) piece(p piece, at string) (string, error) {
	switch {
	case p.kind == plainText:
		return "{{ text(" + at + ") }}", nil
	case p.kind == output:
		e, err := c.expression(p.tokens)
		return "{{ print(" + at + ", " + e.checked().code + ") }}", err
	case len(p.tokens) == 0:
		return "", errSyntax
	}

	keyword, rest := p.tokens[0], p.tokens[1:]
	inside := ""
	if len(c.open) > 0 {
		inside = c.open[len(c.open)-1].tokens[0]
	}
	switch {
	case keyword == "if", keyword == "elif" && inside == "if":
		if keyword == "if" {
			c.open = append(c.open, p)
		}
		e, err := c.expression(rest)
		return "{% " + keyword + " " + at + " and " + e.code + " %}", err
	case keyword == "for":
		c.open = append(c.open, p)
		return c.loop(rest, at)
	case keyword == "set":
		if len(rest) < 3 || !isName(rest[0]) || rest[1] != "=" {
			return "", errors.New("set takes one name and a value; write {% set name = value %}")
		}
		e, err := c.expression(rest[2:])
		return "{% set " + c.declare(rest[0], e) + " = " + at + " and " + e.code + " %}", err
	case keyword == "else" && inside == "if" && len(rest) == 0:
		return "{% else %}", nil
	case keyword == "else" && inside == "for" && len(rest) == 0:
		return "{% endfor %}{% else %}{% for once in [1] %}", nil
	case keyword == "end"+inside && inside != "" && len(rest) == 0:
		c.open = c.open[:len(c.open)-1]
		return strings.Repeat("{% "+keyword+" %}", map[string]int{"if": 1, "for": 2}[inside]), nil
	case slices.Contains([]string{"elif", "else", "endif", "endfor", "endraw"}, keyword):
		return "", fmt.Errorf("%s does not belong here; check the blocks above it", keyword)
	case isName(keyword):
		return "", fmt.Errorf("the statement %.40s is not supported; use if, for, set and raw", keyword)
	}
	return "", errSyntax
}

// loop rewrites "NAME[, NAME] in LIST [if CONDITION]".
func (c *compiler) loop(tokens []string, at string) (string, error) {
	in := slices.Index(tokens, "in")
	if (in != 1 && (in != 3 || tokens[1] != "," || !isName(tokens[2]))) || !isName(tokens[0]) {
		return "", errors.New("for takes one or two names and a list; write {% for name in list %}")
	}
	list, condition := tokens[in+1:], []string{"true"}
	depth := 0
	for i, token := range list {
		if depth += nesting(token); token == "if" && depth == 0 {
			list, condition = list[:i], list[i+1:]
			break
		}
	}
	items, err := c.expression(list)
	if err != nil {
		return "", err
	}
	names := c.declare(tokens[0], items)
	if in == 3 {
		if names += ", " + c.declare(tokens[2], items); !slices.Equal(condition, []string{"true"}) {
			return "", errors.New("a for with two names takes no condition; put an if inside it")
		}
	}
	test, err := c.expression(condition)
	// The library keeps one scope for all turns of a loop. An inner loop of one
	// turn gives each its own, as Jinja does.
	return "{% for " + names + " in each(" + at + ", " + items.code + ") if " + at + " and " + test.code + " %}" +
		"{% for " + c.declare("loop", items) + " in [loop] %}", err
}

// declare notes a variable, and returns the name that the library knows it by.
// Since a branch may not be taken, the variable may also hold any earlier value.
func (c *compiler) declare(name string, value expression) string {
	was := c.variables[name]
	c.variables[name] = expression{fact: was.fact || value.fact, cut: was.cut || value.cut}
	return variableName(name)
}

// variableName keeps a template's variables apart from the functions of this package.
func variableName(name string) string { return "var_" + name }

// nesting returns 1 for a bracket that opens, and -1 for one that closes.
func nesting(token string) int {
	switch token {
	case "(", "[", "{":
		return 1
	case ")", "]", "}":
		return -1
	}
	return 0
}
