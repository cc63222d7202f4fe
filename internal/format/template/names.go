package template

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/suggest"
)

const tests = "defined undefined none string number even odd"

// A callable is a filter, a method or a function that a template may use.
type callable struct {
	// code calls it. The value that it is applied to, and its arguments, follow.
	// It is empty if the library's own does just what Jinja's does.
	code         string
	fewest, most int // arguments
	// cuts says that its result may be a part of the value, or a changed one.
	cuts bool
}

// callables returns the filters, the methods or the functions by their names.
func callables(kind string) map[string]callable {
	switch kind {
	case "filter":
		return map[string]callable{
			"capitalize": {}, "count": {}, "length": {}, "lower": {}, "string": {}, "tojson": {}, "upper": {},
			"d": {most: 2}, "default": {most: 2}, "first": {cuts: true}, "last": {cuts: true}, "trim": {},
			"int": {code: "whole", most: 1}, "float": {code: "fraction"}, "join": {code: "join", most: 1},
			"replace": {"replace", 2, 3, true},
		}
	case "method":
		return map[string]callable{
			"items": {}, "keys": {}, "values": {}, "lower": {}, "upper": {}, "get": {fewest: 1, most: 2},
			"strip": {most: 1, cuts: true}, "lstrip": {most: 1, cuts: true}, "rstrip": {most: 1, cuts: true},
			"startswith": {"starts", 1, 1, false}, "endswith": {"ends", 1, 1, false}, "join": {"separate", 1, 1, false},
			"split": {"split", 0, 2, true}, "replace": {"replace", 2, 3, true},
		}
	}
	return map[string]callable{"range": {"numbers", 1, 3, false}}
}

// call reads the arguments of a filter, a method or a function, after the bracket.
func (p *parser) call(kind, name string, subject *expression) expression {
	known := callables(kind)
	c, found := known[name]
	if !found {
		return p.fail(unknown(kind, name, slices.Sorted(maps.Keys(known))))
	}
	args := p.items(")", func() expression {
		if p.peek(1) == "=" {
			return p.fail(errors.New("arguments take no names; give them in order"))
		}
		return p.conditional()
	})
	if p.err == nil && (len(args) < c.fewest || len(args) > c.most) {
		return p.fail(fmt.Errorf("the %s %s takes %d to %d arguments; correct the tag", kind, name, c.fewest, c.most))
	}
	if name == "get" && len(args) > 0 {
		args[0].fact, args[0].cut = false, false // a key only chooses
	}
	e := join(", ", args...)
	if subject != nil {
		// These make other text of a part, so that it could not be checked afterwards.
		if among("d default join string tojson", name) {
			*subject = subject.checked()
		}
		e.fact, e.cut = e.fact || subject.fact, subject.cut || c.cuts && subject.fact
	}
	switch {
	case subject == nil:
		e.code = c.code + "(" + e.code + ")"
	case c.code != "":
		e.code = c.code + "(" + subject.code + ", " + e.code + ")"
	case kind == "filter":
		e.code = subject.code + " | " + name + "(" + e.code + ")"
	default:
		e.code = subject.code + "." + name + "(" + e.code + ")"
	}
	return p.present(e)
}

// fact reads a dotted name as far as it takes to name a fact.
func (p *parser) fact(path string) expression {
	known := spellings()
	for known[path] == "" {
		if key := p.peek(1); p.peek(0) == "." && isName(key) && p.peek(2) != "(" {
			path, p.tokens = path+"."+key, p.tokens[2:]
		} else if p.peek(0) == "[" && isString(key) && p.peek(2) == "]" {
			path, p.tokens = path+"."+strings.ReplaceAll(key[1:len(key)-1], "-", "_"), p.tokens[3:]
		} else {
			var names []string
			for _, name := range facts.Names() {
				names = append(names, "v1."+name)
			}
			return p.fail(unknown("name", path, names))
		}
	}
	name := known[path]
	if !slices.Contains(p.template.Facts, name) {
		p.template.Facts = append(p.template.Facts, name)
	}
	return expression{code: fmt.Sprintf("fact(%q, %t)", name, p.allowsUndefined()), fact: true}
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
