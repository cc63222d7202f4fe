package template

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ardanlabs/jinja"

	"github.com/textaragent/textar-agent/internal/facts"
	"github.com/textaragent/textar-agent/internal/text/suggest"
)

// What an expression may use, besides facts, its own variables and range.
const (
	keywords  = "and or not in if else true false none True False None"
	filters   = "abs capitalize count d default first int join last length list lower max min replace reverse sort string sum title tojson trim unique upper"
	methods   = "endswith get items join keys lower lstrip replace rstrip split startswith strip upper values"
	tests     = "defined undefined none string number even odd"
	operators = "== != < > <= >= + - ~ , : ="
)

func among(list, word string) bool { return slices.Contains(strings.Fields(list), word) }

// A rewriter goes through the tokens of one expression.
type rewriter struct {
	*compiler
	tokens   []string
	next     int
	code     []string
	brackets []bracket // those that are open
}

// A bracket is known by what it holds.
type bracket int

const (
	group      bracket = iota
	collection         // a list or a mapping that the template spells out
	operands           // an index, or arguments; the result is checked
)

// expression returns an expression in brackets, with a check after each value in it.
func (c *compiler) expression(tokens []string) (string, error) {
	r := &rewriter{compiler: c, tokens: tokens}
	for r.next < len(tokens) {
		if err := r.token(); err != nil {
			return "", err
		}
	}
	code := "(" + strings.Join(r.code, " ") + ")"
	// The library's own message might quote a secret.
	if _, err := jinja.Compile("{{ " + code + " }}"); err != nil || len(r.brackets) > 0 || len(tokens) == 0 {
		return "", errSyntax
	}
	return code, nil
}

func (r *rewriter) peek(ahead int) string {
	if at := r.next + ahead; at >= 0 && at < len(r.tokens) {
		return r.tokens[at]
	}
	return ""
}

func (r *rewriter) take() string {
	r.next++
	return r.peek(-1)
}

func (r *rewriter) emit(code ...string) { r.code = append(r.code, code...) }

func (r *rewriter) token() error {
	switch token := r.take(); {
	case isString(token):
		if n := len(r.brackets); n > 0 && r.brackets[n-1] == collection {
			r.template.literals[token[1:len(token)-1]] = true
		}
		r.emit(token)
	case isDigit(rune(token[0])), among(keywords, token), among(operators, token):
		r.emit(token)
	case among("* / // %", token): // with text on the left, these repeat or format it
		r.emit("| number", token)
	case nesting(token) > 0:
		return r.open(token)
	case nesting(token) < 0 && len(r.brackets) > 0:
		last := len(r.brackets) - 1
		if r.emit(token); r.brackets[last] == operands {
			r.check()
		}
		r.brackets = r.brackets[:last]
	case token == "|":
		return r.filter()
	case token == ".":
		return r.attribute()
	case token == "is":
		return r.test()
	case isName(token):
		return r.name(token)
	default:
		return errSyntax
	}
	return nil
}

func (r *rewriter) open(token string) error {
	kind := collection
	switch {
	case token == "[" && r.followsValue():
		kind = operands
	case r.followsValue():
		return errSyntax
	case token == "(":
		kind = group
	}
	r.brackets = append(r.brackets, kind)
	r.emit(token)
	return nil
}

// followsValue reports whether the token just taken comes right after a value,
// so that a bracket there is a call or an index.
func (r *rewriter) followsValue() bool {
	before := r.peek(-2)
	return nesting(before) < 0 || isString(before) || isName(before) && !among(keywords, before)
}

// allowsUndefined reports whether what comes next is there to deal with a missing value.
func (r *rewriter) allowsUndefined() bool {
	return r.peek(0) == "|" && among("d default", r.peek(1)) ||
		r.peek(0) == "is" && (among("defined undefined", r.peek(1)) || r.peek(1) == "not" && among("defined undefined", r.peek(2)))
}

// check has the result of an index, a filter or a method checked.
func (r *rewriter) check() { r.emit(fmt.Sprintf("| part(%t)", r.allowsUndefined())) }

// call emits the start of a filter, a method or a function. Its result is
// checked after its arguments, if it has any.
func (r *rewriter) call(code string) {
	if r.emit(code); r.peek(0) != "(" {
		r.check()
		return
	}
	r.emit(r.take())
	r.brackets = append(r.brackets, operands)
}

func (r *rewriter) filter() error {
	name := r.take()
	switch {
	case !among(filters, name):
		return unknown("filter", name, strings.Fields(filters))
	case among("d default", name) && r.peek(0) == "(": // what it is given has been checked
		r.emit("|", name, r.take())
		r.brackets = append(r.brackets, group)
	case among("replace join", name):
		r.call("| bounded_" + name)
	default:
		r.call("| " + name)
	}
	return nil
}

func (r *rewriter) attribute() error {
	name := r.take()
	switch {
	case r.peek(0) != "(":
		r.call(". " + name)
	case !among(methods, name):
		return unknown("method", name, strings.Fields(methods))
	case among("replace split", name):
		r.call("| bounded_" + name)
	case name == "join":
		r.call("| bounded_separate")
	default:
		r.call(". " + name)
	}
	return nil
}

func (r *rewriter) test() error {
	if r.emit("is"); r.peek(0) == "not" {
		r.emit(r.take())
	}
	name := r.take()
	if r.emit(name); !among(tests, name) {
		return unknown("test", name, strings.Fields(tests))
	}
	return nil
}

func (r *rewriter) name(name string) error {
	switch {
	case r.peek(0) == "=" && len(r.brackets) > 0: // a keyword argument
		r.emit(name)
	case r.variables[name]:
		r.emit(variableName(name), fmt.Sprintf("| value(%t)", r.allowsUndefined()))
	case name == "range" && r.peek(0) == "(":
		r.call("bounded_range")
	default:
		return r.fact(name)
	}
	return nil
}

// fact reads a dotted name as far as it takes to name a fact.
func (r *rewriter) fact(path string) error {
	known := spellings()
	for known[path] == "" {
		if r.peek(0) == "." && isName(r.peek(1)) && r.peek(2) != "(" {
			path, r.next = path+"."+r.peek(1), r.next+2
		} else if key := r.peek(1); r.peek(0) == "[" && isString(key) && r.peek(2) == "]" {
			path, r.next = path+"."+strings.ReplaceAll(key[1:len(key)-1], "-", "_"), r.next+3
		} else {
			var names []string
			for _, name := range facts.Names() {
				names = append(names, "v1."+name)
			}
			return unknown("name", path, names)
		}
	}
	name := known[path]
	if !slices.Contains(r.template.Facts, name) {
		r.template.Facts = append(r.template.Facts, name)
	}
	r.emit(fmt.Sprintf("fact(%q, %t)", name, r.allowsUndefined()))
	return nil
}

// spellings returns the fact behind each of the names that cloud-init offers.
func spellings() map[string]string {
	known := map[string]string{
		"v1.cloud_id": facts.CloudName, "cloud_id": facts.CloudName,
		"ds.meta_data.instance_id": facts.InstanceID,
		"ds.meta_data.hostname":    facts.Hostname, "ds.meta_data.local_hostname": facts.Hostname,
		"ds.meta_data.local_ipv4": facts.LocalIPv4, "ds.meta_data.public_ipv4": facts.PublicIPv4, "ds.meta_data.ipv6": facts.IPv6,
		"ds.meta_data.region": facts.Region, "ds.meta_data.placement.region": facts.Region,
		"ds.meta_data.availability_zone": facts.Zone, "ds.meta_data.placement.availability_zone": facts.Zone,
	}
	for _, name := range facts.Names() {
		known[name], known["v1."+name] = name, name
	}
	return known
}

func unknown(kind, name string, choices []string) error {
	if !isName(name) || !facts.OnlyFactCharacters(name) {
		return errors.New("the tag has an unknown " + kind + "; correct it")
	}
	remedy := "use one of " + strings.Join(choices, ", ")
	if near := cmp.Or(suggest.Closest(name, choices), suggest.Closest("v1."+name, choices)); near != "" {
		remedy = "did you mean " + near + "?"
	}
	return fmt.Errorf("the %s %.80s is unknown; %s", kind, name, remedy)
}
