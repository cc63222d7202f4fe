package dispatch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/verify"
)

// A Value is one of the machine's values that a bundle declares or uses.
type Value struct {
	// Text is empty for the default of a sealed bundle.
	Text string `json:"value"`
	// From is "--var", "user-data", "platform" or "default".
	From string `json:"from"`
}

// A valueSet holds the values of one bundle: what its entries declare or use, and
// what the machine gives for each.
type valueSet struct {
	policy *policy.Policy
	found  *findings
	sealed bool
	// find returns what is given for some names. An error refuses the bundle.
	find func(ctx context.Context, names []string) (map[string]vars.Given, error)
	// remedy says how to give a value that is missing.
	remedy string
	// standIns holds what ds.meta_data has under some names when no source gives them.
	standIns map[string]string
	// trial is set if the bundle is only being checked.
	trial *trial

	declarations map[string][]*declaration
	// taken holds each name that has been asked for, with what the bundle has got.
	taken map[string]vars.Given
	// failed says that a problem has been noted, so that some values may be missing.
	failed bool
}

func newValueSet(bundle *admission) *valueSet {
	return &valueSet{
		policy: bundle.policy, found: bundle.found, sealed: bundle.sealed,
		declarations: map[string][]*declaration{}, taken: map[string]vars.Given{},
	}
}

// A declaration is what one entry says about a value, and the value that has passed it.
type declaration struct {
	vars.Declaration
	origin *origin
	// implicit is set for a name under ds.meta_data that a template uses and nothing declares.
	implicit bool
	// value is nil if there is none. guessed says that it is only an example.
	value   *vars.Value
	guessed bool
}

// settle reads the declarations and the templates among some tasks, and finds and
// checks their values. It asks for all of them at once, and for none if there are none.
func (s *valueSet) settle(ctx context.Context, tasks []*task) {
	var added []*declaration
	for _, t := range tasks {
		t.values = s
		if t.entry.Type.MediaType() == vars.EntryType {
			added = append(added, s.readDeclarations(t.origin)...)
		}
	}
	for _, t := range tasks {
		if t.template != nil {
			added = append(added, s.readUses(t.origin, t.template.Values)...)
		}
	}
	if len(added) == 0 {
		return
	}
	var names []string
	for _, d := range added {
		names = append(names, d.Name)
	}
	slices.Sort(names)
	given, err := s.find(ctx, slices.Compact(names))
	if err != nil {
		s.fail(added[0].origin, added[0].Line, false, err)
		return
	}
	for _, d := range added {
		s.resolve(d, given[d.Name])
	}
}

// fail refuses the bundle, even at a later boot: a script must not run without its values.
func (s *valueSet) fail(o *origin, line int, malformed bool, err error) {
	s.found.fail(o, line, malformed, err)
	s.failed = true
}

func (s *valueSet) readDeclarations(o *origin) (added []*declaration) {
	report := func(p yamldoc.Problem) {
		s.found.failAt(o, Position{p.Line, p.Column}, true, errors.New(p.Message))
		s.failed = true
	}
	for _, parsed := range vars.Parse(o.entry.Bytes(), report) {
		d := &declaration{Declaration: parsed, origin: o}
		if earlier := s.declarations[d.Name]; earlier != nil {
			s.fail(o, d.Line, true, fmt.Errorf("%s is declared in %s too; keep one", d.Name, earlier[0].origin.Label()))
		} else if s.add(d) {
			added = append(added, d)
		}
	}
	return added
}

// readUses makes sure that a declaration holds for each value that a template names.
func (s *valueSet) readUses(o *origin, uses []template.Use) (added []*declaration) {
	for _, use := range uses {
		switch d := s.declarationFor(o, use.Name); {
		case d != nil && (!d.implicit || !use.Declared):
		case use.Declared && s.failed: // its declaration may be the one with the mistake
		case use.Declared:
			s.failUndeclared(o, use)
		default:
			d = &declaration{Declaration: vars.Declaration{Name: use.Name, Line: use.Line, Optional: true}, origin: o, implicit: true}
			if s.add(d) {
				added = append(added, d)
			}
		}
	}
	return added
}

func (s *valueSet) failUndeclared(o *origin, use template.Use) {
	if all := s.declarations[use.Name]; all != nil && !all[0].implicit {
		s.fail(o, use.Line, false, fmt.Errorf("the declaration of %s in %s does not count here, since it rests on limited keys and lacks a signer of this entry; have the same keys sign both",
			use.Name, all[0].origin.Label()))
		return
	}
	remedy := "declare it in an entry of type " + vars.EntryType + ", such as a file vars.yaml among the inputs of pack or check"
	if near := suggest.Closest(use.Name, slices.Sorted(maps.Keys(s.declarations))); near != "" && near != use.Name {
		remedy = "did you mean " + template.Key(near) + "?"
	}
	s.fail(o, use.Line, true, fmt.Errorf("%s is not declared; %s", template.Key(use.Name), remedy))
}

func (s *valueSet) add(d *declaration) bool {
	if s.declarations[d.Name] == nil && len(s.declarations) == vars.MaxCount {
		s.fail(d.origin, d.Line, true, fmt.Errorf("the bundle has over %d values; use fewer", vars.MaxCount))
		return false
	}
	s.declarations[d.Name] = append(s.declarations[d.Name], d)
	return true
}

// declarationFor returns the declaration of a name that holds for an entry, or nil.
func (s *valueSet) declarationFor(o *origin, name string) *declaration {
	for _, d := range s.declarations[name] {
		if s.holdsFor(d, o) {
			return d
		}
	}
	return nil
}

// holdsFor reports whether a declaration counts for an entry. Its choices and its
// default become part of the entry's text, or of its environment. So it counts only
// if unlimited keys signed it, or all of the keys that signed the entry.
func (s *valueSet) holdsFor(d *declaration, o *origin) bool {
	declarers := d.origin.grant.Signers()
	if layout.Unlimited(s.policy, declarers) {
		return true
	}
	for _, signer := range o.grant.Signers() {
		if !slices.ContainsFunc(declarers, func(k *verify.Key) bool { return k.Fingerprint() == signer.Fingerprint() }) {
			return false
		}
	}
	return true
}

// resolve gives a declaration its value, or refuses the bundle.
func (s *valueSet) resolve(d *declaration, given vars.Given) {
	switch {
	case given.From != "":
	case s.trial != nil:
		d.value, d.guessed = s.trial.valueOf(&d.Declaration)
		return
	case d.Default != "":
		given = vars.Given{Text: d.Default, From: vars.FromDefault}
	case d.implicit && s.standIns[d.Name] != "":
		given = vars.Given{Text: s.standIns[d.Name], From: vars.FromPlatform}
	}
	s.taken[d.Name] = given
	if given.From == "" {
		if !d.Optional {
			s.fail(d.origin, d.Line, false, fmt.Errorf("no value is given for %s, which has to be %s; %s", d.Name, s.allowed(d), s.remedy))
		}
		return
	}
	value, err := d.Check(given.Text)
	if err != nil {
		s.fail(d.origin, d.Line, false, fmt.Errorf("the value of %s, from %s, is not allowed; it has to be %s", d.Name, given.From.Describe(), s.allowed(d)))
		return
	}
	d.value = &value
}

// allowed describes a declaration for a message. That reaches the console, so it has
// none of a sealed bundle's text.
func (s *valueSet) allowed(d *declaration) string {
	if s.sealed && !d.implicit {
		return "as the sealed bundle declares"
	}
	return d.Allowed()
}

// of returns the values that an entry gets.
func (s *valueSet) of(o *origin) map[string]vars.Value {
	if s == nil {
		return nil
	}
	values := map[string]vars.Value{}
	for name := range s.declarations {
		if d := s.declarationFor(o, name); d != nil && d.value != nil {
			values[name] = *d.value
		}
	}
	return values
}

// record returns what is stored of the values. It has no default of a sealed bundle.
func (s *valueSet) record() map[string]vars.Given {
	record := maps.Clone(s.taken)
	for name, given := range record {
		if s.sealed && given.From == vars.FromDefault {
			record[name] = vars.Given{From: vars.FromDefault}
		}
	}
	return record
}

// report returns the values for a plan. After a problem it has none, since a value
// that was not allowed may be a secret.
func (s *valueSet) report() map[string]Value {
	report := map[string]Value{}
	for name, given := range s.record() {
		if given.From != "" && !s.failed {
			report[name] = Value{given.Text, string(given.From)}
		}
	}
	return report
}

// broughtValues returns the values of a MIME part, with those of --var over them.
func broughtValues(part, flags map[string]string) map[string]vars.Given {
	brought := map[string]vars.Given{}
	for name, text := range part {
		brought[name] = vars.Given{Text: text, From: vars.FromPart}
	}
	for name, text := range flags {
		brought[name] = vars.Given{Text: text, From: vars.FromFlag}
	}
	return brought
}
