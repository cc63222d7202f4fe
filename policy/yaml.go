package policy

import (
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// document is one file of the policy.
type document struct {
	*loader
	file   string
	dropIn bool
	// rotation is set if the document is a [Rotation], and not a policy.
	rotation bool
}

// value is a place in a document. Its methods are stricter than those of
// [yamldoc.Value], since a policy must not be open to two readings.
type value struct {
	*document
	node yamldoc.Value
}

// parse returns the file's top-level value, which is absent for an empty file.
func (d *document) parse(data []byte) (top value, ok bool) {
	if len(data) > maxFileSize {
		d.report(place{file: d.file}, "the file is larger than 1 MiB; keep keys in files of their own")
		return top, false
	}
	limits := yamldoc.Limits{Indicators: maxFileSize, Expansion: 8 * maxFileSize, Plain: true}
	node := yamldoc.Parse(data, limits, func(p yamldoc.Problem) { d.report(place{d.file, p.Line}, "%s", p.Message) })
	return value{d, node}, node.Problems() == 0
}

func (v value) place() place { return place{v.file, v.node.Line} }

func (v value) fail(format string, args ...any) { v.node.Fail(format, args...) }

func (v value) isNull() bool { return !v.node.Given() }

// fields says how to read each key of a mapping.
type fields map[string]func(value)

// mapping reads each key with its field, and returns the known keys present.
// Null is an empty mapping: a section whose lines are all commented out.
func (v value) mapping(known fields) (present map[string]bool, ok bool) {
	present = map[string]bool{}
	if v.isNull() {
		return present, true
	}
	names := slices.Sorted(maps.Keys(known))
	if !v.node.IsMap() {
		v.fail("expected keys with values; the keys here are %s", strings.Join(names, ", "))
		return present, false
	}
	before := v.node.Problems()
	pairs := v.node.Pairs()
	ok = v.node.Problems() == before
	for _, pair := range pairs {
		if read := known[pair.Key.Raw()]; read != nil {
			present[pair.Key.Raw()] = true
			read(value{v.document, pair.Value})
		} else {
			ok, pair.Key.Path = false, v.node.Path
			value{v.document, pair.Key}.unknownKey(names)
		}
	}
	return present, ok
}

func (v value) unknownKey(known []string) {
	name := v.node.Raw()
	advice := "the keys here are " + strings.Join(known, ", ")
	if strings.Contains(name, "\u00a0") {
		advice = yamldoc.NoBreakAdvice
	} else if guess := suggest.Closest(name, known); guess != "" {
		advice = "did you mean " + guess + "?"
	} else if home := v.homeOf(name); home != "" && !v.rotation {
		advice = "it belongs under " + home
	}
	v.fail("unknown key %.40q; %s", name, advice)
}

// list reads each item. Null is an empty list.
func (v value) list(read func(value)) bool {
	if !v.node.IsList() && !v.isNull() {
		v.fail(`expected a list; put it in [brackets], or each item on a line that starts with "- "`)
		return false
	}
	for _, item := range v.node.List() {
		item.Path = v.node.Path // the line tells the items apart
		read(value{v.document, item})
	}
	return true
}
