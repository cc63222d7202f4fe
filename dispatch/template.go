package dispatch

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/textar"
)

// A factSource is what templates are rendered with.
type factSource struct {
	values map[string]string
	// withheld is why this run lacks the platform's facts, if it does. A template
	// must then not fall back on its defaults.
	withheld error
}

// expand puts a template's output in the place of a request's entry. It returns
// the request, or nil if there is nothing to plan.
func (r *router) expand(req *Request, t *template.Template) (*Request, error) {
	out, err := r.render(req, t)
	if out == nil || err != nil {
		return nil, err
	}
	// A signer who declares a value optional needs no warning that it is missing.
	missing := slices.DeleteFunc(out.Defaulted, func(key string) bool {
		return req.NoRoot || slices.ContainsFunc(t.Values, func(use template.Use) bool { return use.Declared && template.Key(use.Name) == key })
	})
	if len(missing) > 0 {
		req.Warn(Position{}, "no value is known for %s, so the template goes on without", strings.Join(missing, ", "))
	}
	req.origin.rendered = out
	if req.Entry, err = withContent(req.Entry, out.Text); err != nil {
		return nil, fmt.Errorf("hold the rendered template: %w", err)
	}
	return req, nil
}

// render returns the output of a request's template. It returns neither that nor an
// error if the bundle is refused for its values already, or if the bundle is only being
// checked, and real facts are needed to go on.
func (r *router) render(req *Request, t *template.Template) (*template.Rendered, error) {
	if r.facts.withheld != nil && len(t.Facts) > 0 {
		return nil, req.Refuse(1, "the template uses %s, and %v", strings.Join(t.Facts, ", "), r.facts.withheld)
	}
	if r.values.failed && len(t.Values) > 0 {
		return nil, nil
	}
	input := template.Input{Facts: r.facts.values, Values: r.values.of(req.origin)}
	if r.values.trial != nil {
		r.addExamples(&input, req.origin, t)
	}
	out, err := t.Render(input)
	switch {
	case err == nil:
		return out, req.Spend(int64(len(out.Text)), 0)
	case err.ByGuess:
		return nil, nil
	case err.Fact:
		return nil, req.Refuse(err.Line, "%s", err.Message)
	}
	return nil, req.Malformed(err.Line, "%s", err.Message)
}

// addExamples gives a template the facts of a trial, and tells the trial what else the template may get.
func (r *router) addExamples(input *template.Input, o *origin, t *template.Template) {
	trial := r.values.trial
	input.Facts, input.Guessed = trial.factsOf(r.facts.values)
	for _, name := range t.Facts {
		if input.Guessed[name] {
			trial.offerFact(name, input.Facts[name], t.Tested[name])
		}
	}
	for _, use := range t.Values {
		d, key := r.values.declarationFor(o, use.Name), template.Key(use.Name)
		input.Guessed[key] = d.guessed
		if _, given := r.values.taken[use.Name]; !given && trial.choices != nil {
			trial.offerValue(d, t.Tested[key])
		}
	}
}

// exampleRemark ends a finding that a made-up value may have caused, which is only a warning.
const exampleRemark = " (the line holds a made-up value; give a real one with --var)"

// hasExampleAt reports whether a place in a template's output holds a value that is only an example.
func (o *origin) hasExampleAt(at Position) bool {
	return o.rendered != nil && o.rendered.GuessedLines[o.templateLine(at.Line)]
}

// withContent returns a copy of an entry that holds something else.
func withContent(e *textar.Entry, content []byte) (*textar.Entry, error) {
	var archive bytes.Buffer
	w := textar.NewWriter(&archive, textar.Control{})
	if err := errors.Join(w.WriteEntry(&e.Header, content), w.Close()); err != nil {
		return nil, err
	}
	bundle, err := textar.Parse(archive.Bytes(), 1)
	if err != nil {
		return nil, err
	}
	return bundle.Entries[0], nil
}
