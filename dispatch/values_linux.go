package dispatch

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

// A valueFinder says where a run's values come from, and keeps the state's record of them.
type valueFinder struct {
	agent    *Agent
	progress *state.Progress
	// believed is the policy's platform.facts. Without it, only --var counts.
	believed bool
	// part holds the values of the user-data's MIME part, and partDigest identifies them.
	part       map[string]string
	partDigest string
	// brought holds what this run adds to the machine's values.
	brought map[string]vars.Given
}

// takeValues adds what a run brings to the values that the machine keeps. If a boot's
// bundle was accepted with other values, it starts over, so that its files follow them.
func takeValues(agent *Agent, bundle *admission, saved *state.State) *valueFinder {
	f := &valueFinder{agent: agent, progress: &saved.Progress, believed: agent.Policy.Platform.Facts, part: bundle.values}
	if f.part != nil {
		f.partDigest = state.Digest(fmt.Appendf([]byte(saved.Salt), "%q", f.part))
	}
	// The stored bundle comes with its part at every boot. That must not undo a later --var.
	var newPart map[string]string
	if f.believed && (agent.Boot == nil || f.partDigest != f.progress.ValuesPart) {
		newPart = f.part
	}
	f.brought = broughtValues(newPart, agent.Vars)

	replaced := func(name string, old vars.Given) bool {
		brought, isBrought := f.brought[name]
		return isBrought && (brought.Text != old.Text || old.From == "") || !isBrought && newPart != nil && old.From == vars.FromPart
	}
	for name, old := range f.progress.Values {
		if agent.Boot != nil && replaced(name, old) {
			saved.StartBundle(f.progress.Bundle)
			f.progress.Values = nil
			break
		}
	}
	kept := map[string]vars.Given{}
	maps.Copy(kept, f.progress.Given)
	maps.DeleteFunc(kept, replaced)
	maps.Copy(kept, f.brought)
	f.progress.Given = kept
	if agent.Boot != nil && newPart != nil {
		f.progress.ValuesPart = f.partDigest
	}
	return f
}

// newSet returns the set for a bundle's values. Public templates read OpenStack's name
// and uuid, so the facts that are nearest to those stand in for them elsewhere.
func (f *valueFinder) newSet(bundle *admission, known map[string]string) *valueSet {
	s := newValueSet(bundle)
	s.find = f.find
	s.standIns = map[string]string{"name": known[facts.LocalHostname], "uuid": known[facts.InstanceID]}
	s.remedy = "give it by --var, in a " + vars.PartType + " part of the user-data, or in the platform's meta-data or tags"
	if !f.believed {
		s.remedy = "give it by --var, or set platform.facts to true in the policy, so that the user-data and the platform can give it"
	}
	return s
}

// find returns the values for some names. It asks the platform only for those that are not on record.
func (f *valueFinder) find(ctx context.Context, names []string) (map[string]vars.Given, error) {
	given := map[string]vars.Given{}
	var unknown []string
	for _, name := range names {
		value, known := f.onRecord(name)
		_, inPart := f.part[name]
		switch {
		case value.From == vars.FromFlag:
		case !f.believed && (inPart || value.From != ""):
			// To go on with a default would quietly make the wrong kind of machine.
			return nil, fmt.Errorf("the value of %s is not signed, and the policy has platform.facts: false; set that to true, or give --var %[1]s=VALUE", name)
		case !known:
			unknown = append(unknown, name)
		}
		given[name] = value
	}
	ask := f.agent.boot().Values
	if ask == nil || !f.believed || len(unknown) == 0 {
		return given, nil
	}
	told, err := ask(ctx, unknown)
	if err != nil {
		return nil, fmt.Errorf("the platform's values for %s are not known: %w", strings.Join(unknown, ", "), err)
	}
	for _, name := range unknown {
		if text, isTold := told[name]; isTold {
			given[name] = vars.Given{Text: text, From: vars.FromPlatform}
		}
	}
	return given, nil
}

// onRecord returns a value if there is no need to ask the platform for it. It is zero if
// nobody gave one when the bundle was accepted.
func (f *valueFinder) onRecord(name string) (value vars.Given, known bool) {
	if brought, isBrought := f.brought[name]; isBrought {
		return brought, true
	}
	accepted, wasAccepted := f.progress.Values[name]
	kept, isKept := f.progress.Given[name]
	switch {
	case isKept && (f.agent.Boot == nil || !wasAccepted): // an explicit run's bundle may be another
		return kept, true
	case accepted.From == vars.FromDefault:
		return vars.Given{}, true
	}
	return accepted, wasAccepted
}

// finish has a boot store the values with its bundle, so that later boots plan the
// same. It warns of a value that nothing takes, since its name may be misspelt.
func (f *valueFinder) finish(s *valueSet) {
	if f.agent.Boot != nil {
		f.progress.Values = s.record()
	}
	for _, name := range slices.Sorted(maps.Keys(f.brought)) {
		if s.declarations[name] != nil || s.failed {
			continue
		}
		message := fmt.Sprintf("%s gives a value for %s, which the bundle neither declares nor uses", f.brought[name].From.Describe(), name)
		if near := suggest.Closest(name, slices.Sorted(maps.Keys(s.declarations))); near != "" {
			message += "; did you mean " + near + "?"
		}
		s.found.warn(0, "", message)
	}
}
