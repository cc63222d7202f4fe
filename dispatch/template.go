package dispatch

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/internal/text/facts"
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
func (s factSource) expand(req *Request) (*Request, error) {
	out, err := s.render(req)
	if out == nil || err != nil {
		return nil, err
	}
	if len(out.Defaulted) > 0 {
		req.Warn(Position{}, "no value is known for %s, so the template goes on without", strings.Join(out.Defaulted, ", "))
	}
	req.origin.rendered = out
	if req.Entry, err = withContent(req.Entry, out.Text); err != nil {
		return nil, fmt.Errorf("hold the rendered template: %w", err)
	}
	return req, nil
}

// render returns the output of a request's template. It returns neither that nor
// an error if the bundle is only being checked, and real facts are needed to go on.
func (s factSource) render(req *Request) (*template.Rendered, error) {
	t, err := template.Parse(req.Entry.Bytes())
	if err != nil && req.discreet { // what looks like a tag may be part of a password
		return nil, req.Malformed(err.Line, "the template has a mistake in this line; textar-agent check shows it, and {%% raw %%} keeps braces as text")
	}
	if err != nil {
		return nil, req.Malformed(err.Line, "%s", err.Message)
	}
	if s.withheld != nil && len(t.Facts) > 0 {
		return nil, req.Refuse(1, "the template uses %s, and %v", strings.Join(t.Facts, ", "), s.withheld)
	}
	values, guessed := s.values, false
	if req.NoRoot {
		values = facts.Merge(facts.Examples(), s.values)
		for _, name := range t.Facts {
			guessed = guessed || s.values[name] == ""
		}
	}
	out, err := t.Render(values)
	switch {
	case err == nil:
		return out, req.Spend(int64(len(out.Text)), 0)
	case guessed && err.ByValue:
		return nil, nil
	case err.Fact:
		return nil, req.Refuse(err.Line, "%s", err.Message)
	}
	return nil, req.Malformed(err.Line, "%s", err.Message)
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
