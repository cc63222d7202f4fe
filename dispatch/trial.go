package dispatch

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

const (
	// maxTrials bounds the combinations of two or more choices that a checker tries.
	maxTrials = 256
	// otherFact takes the branch for a fact that is none of those that a template names.
	otherFact = "other"
)

// A trial is one check of a bundle, on a made-up machine. Facts and values go by [template.Key].
type trial struct {
	// chosen holds where this machine differs from the examples. An empty text means no value.
	chosen map[string]string
	// choices gathers what else the bundle's templates may get. Only the first trial fills it.
	choices map[string][]string
}

// valueOf returns the value for a declaration that nobody has given one, and whether that is only an example.
func (t *trial) valueOf(d *vars.Declaration) (value *vars.Value, guessed bool) {
	text, isChosen := t.chosen[template.Key(d.Name)]
	switch choices := d.Choices(); {
	case isChosen && text == "" && d.Optional:
		return nil, true
	case isChosen:
	case d.Default != "":
		text = d.Default
	case choices != nil:
		text = choices[0]
	}
	if checked, err := d.Check(text); err == nil {
		return &checked, false
	}
	return new(d.Example()), true
}

// factsOf returns the machine's facts, and those among them that are not given.
func (t *trial) factsOf(given map[string]string) (all map[string]string, guessed map[string]bool) {
	given = facts.Merge(given)
	all, guessed = facts.Merge(facts.Examples(), given), map[string]bool{}
	for _, name := range facts.Names() {
		guessed[name] = given[name] == ""
		if text, isChosen := t.chosen[name]; isChosen && text == "" {
			delete(all, name)
		} else if isChosen {
			all[name] = text
		}
	}
	return all, guessed
}

// offerFact notes the values of a fact that lead into a template's other branches.
func (t *trial) offerFact(name, example string, tested []string) {
	isAddress := slices.Contains([]string{facts.LocalIPv4, facts.PublicIPv4, facts.IPv6}, name)
	for _, text := range tested {
		if text == example {
			text = otherFact
		}
		// A piece of an address, as in startswith('10.'), would only make false findings.
		if text == "" || facts.Valid(text) && !isAddress {
			t.offer(name, text)
		}
	}
}

// offerValue notes what else a declaration allows: all of its choices, or else those
// of the texts that a template tests for.
func (t *trial) offerValue(d *declaration, tested []string) {
	key := template.Key(d.Name)
	for _, text := range slices.Concat(d.Choices(), tested) {
		if value, err := d.Check(text); err == nil && value != *d.value {
			t.offer(key, value.Text)
		}
	}
	if d.Optional && slices.Contains(tested, "") {
		t.offer(key, "")
	}
}

func (t *trial) offer(key, text string) {
	if t.choices != nil && !slices.Contains(t.choices[key], text) {
		t.choices[key] = append(t.choices[key], text)
	}
}

// others returns the further trials: each choice by itself, and then their
// combinations, those of the fewest choices first.
func (t *trial) others() (trials []*trial) {
	keys := slices.Sorted(maps.Keys(t.choices))
	// extend adds one choice to a trial in every way, keeping to the order of the keys.
	extend := func(base map[string]string, limit int) {
		last := slices.Max(append(slices.Collect(maps.Keys(base)), ""))
		for _, key := range keys {
			for _, text := range t.choices[key] {
				if key > last && (base == nil || len(trials) < limit) {
					chosen := map[string]string{key: text}
					maps.Copy(chosen, base)
					trials = append(trials, &trial{chosen: chosen})
				}
			}
		}
	}
	extend(nil, 0)
	for i, limit := 0, len(trials)+maxTrials; i < len(trials) && len(trials) < limit; i++ {
		extend(trials[i].chosen, limit)
	}
	return trials
}

// describe returns the words that end the message of a finding in this trial.
func (t *trial) describe() string {
	var choices []string
	for _, key := range slices.Sorted(maps.Keys(t.chosen)) {
		if t.chosen[key] == "" {
			choices = append(choices, "no "+key)
		} else {
			choices = append(choices, key+"="+t.chosen[key])
		}
	}
	return " (with " + strings.Join(choices, ", ") + ")"
}

// isUnlikely reports whether the trial has a fact that no template names. The author may have no such machine.
func (t *trial) isUnlikely() bool {
	return slices.ContainsFunc(facts.Names(), func(name string) bool { return t.chosen[name] == otherFact })
}

// tryOthers checks a bundle on the machines that take its templates' other
// branches, and adds what is new to the findings of the first trial.
func (c *Checker) tryOthers(ctx context.Context, unchecked *admission, first *trial, found *findings) {
	seen := map[Note]bool{}
	isNew := func(n Note) bool {
		n.Message, _, _ = strings.Cut(n.Message, exampleRemark)
		was := seen[n]
		seen[n] = true
		return !was
	}
	for _, p := range found.problems {
		isNew(p.Note)
	}
	for _, n := range found.warnings {
		isNew(n)
	}
	for _, t := range first.others() {
		if ctx.Err() != nil {
			return
		}
		bundle := unchecked.clone()
		c.outline(ctx, bundle, t)
		for _, p := range bundle.found.problems {
			if !isNew(p.Note) {
				continue
			}
			p.Message += t.describe()
			if t.isUnlikely() {
				found.addWarning(p.Note)
			} else {
				found.add(p)
			}
		}
		for _, n := range bundle.found.warnings {
			if isNew(n) {
				n.Message += t.describe()
				found.addWarning(n)
			}
		}
	}
}
