package template

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

// call reads the arguments of a filter, a method or a function, if a bracket has
// opened them. The subject is the value that a filter or a method is applied to.
func (p *parser) call(kind string, known map[string]function, name string, subject *node, opened bool) *node {
	f, found := known[name]
	if !found {
		return p.unknown(kind, name, slices.Sorted(maps.Keys(known)))
	}
	n := operation(name, f.apply)
	if opened {
		n.args = p.items(")", p.argument)
	}
	if len(n.args) < f.fewest || len(n.args) > f.most {
		return p.fail("the %s %s takes %d to %d arguments; correct the tag", kind, name, f.fewest, f.most)
	}
	if name == "get" {
		n.holding(n.args[1:]...) // The key only chooses.
	} else {
		n.holding(n.args...)
	}
	if subject != nil {
		if f.hides {
			subject.checked()
		}
		n.args = slices.Insert(n.args, 0, subject)
		n.origin = subject.or(n.origin)
		n.cut, n.cuts = subject.cut || f.cuts && subject.fact, f.cuts && n.fact
	}
	switch name {
	case "startswith":
		p.noteTest(subject, n.args[1], "", "1")
	case "endswith":
		p.noteTest(subject, n.args[1], "a", "")
	case "get":
		p.noteTest(n.args[1], subject, "", "")
	}
	return p.lookup(n)
}

func (p *parser) argument() *node {
	if p.peek(1) == "=" {
		return p.fail("arguments take no names; give them in order")
	}
	return p.conditional()
}

// test reads the name after "is".
func (p *parser) test(subject *node) *node {
	name := p.take()
	if !among(tests, name) {
		return p.unknown("test", name, strings.Fields(tests))
	}
	if subject.input != "" && among("defined undefined", name) {
		p.noteTested(subject.input, "")
	}
	return operation(name, passes, subject)
}

// input reads a dotted name as far as it takes to name a fact or a value.
func (p *parser) input(path string) *node {
	known := spellings()
	for known[path] == "" {
		if name, isValue := valueName(path); isValue {
			return p.value(Use{Name: name, Line: p.current.line, Declared: strings.HasPrefix(path, valuePrefix)})
		}
		switch key := p.peek(1); {
		case isName(key) && p.peek(2) != "(" && p.accept(".", key):
			path += "." + key
		case isString(key) && p.accept("[", key, "]"):
			path += "." + strings.ReplaceAll(key[1:len(key)-1], "-", "_")
		default:
			names := []string{Key("NAME")}
			for _, name := range facts.Names() {
				names = append(names, "v1."+name)
			}
			return p.unknown("name", path, names)
		}
	}
	name := known[path]
	if !slices.Contains(p.facts, name) {
		p.facts = append(p.facts, name)
	}
	return p.lookup(&node{kind: factNode, name: name, origin: origin{fact: true, input: name}})
}

// valueName returns the value that a dotted name stands for, if it stands for one.
// Under cloud-init, OpenStack's properties are in meta, and EC2's tags in tags.instance.
func valueName(path string) (name string, isValue bool) {
	parent, key, _ := strings.CutLast(path, ".")
	switch parent {
	case "ds.meta_data":
		isValue = !among("meta tags placement", key)
	case "vars", "ds.meta_data.meta", "ds.meta_data.tags.instance":
		isValue = true
	}
	name = vars.NameOf(key)
	return name, isValue && vars.ValidName(name)
}

func (p *parser) value(use Use) *node {
	named := slices.ContainsFunc(p.values, func(u Use) bool { return u.Name == use.Name && u.Declared == use.Declared })
	switch {
	case named:
	case len(p.values) == vars.MaxCount:
		return p.fail("the template names over %d values; use fewer", vars.MaxCount)
	default:
		p.values = append(p.values, use)
	}
	return p.lookup(&node{kind: valueNode, name: use.Name, origin: origin{fact: true, value: true, input: Key(use.Name)}})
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

func (p *parser) unknown(kind, name string, choices []string) *node {
	if !isName(name) || !facts.OnlyFactCharacters(name) {
		return p.fail("the tag has an unknown %s; correct it", kind)
	}
	remedy := "use one of " + strings.Join(choices, ", ")
	if near := cmp.Or(suggest.Closest(name, choices), suggest.Closest("v1."+name, choices)); near != "" {
		remedy = "did you mean " + near + "?"
	}
	return p.fail("the %s %.80s is unknown; %s", kind, name, remedy)
}
