package dispatch

import (
	"bytes"
	"context"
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

// withTemplates makes a handler render its entry first, if that is a template.
// The router calls it only for an entry that is authorised.
func withTemplates(handler Handler, e *textar.Entry, source factSource) Handler {
	switch t := e.Type.MediaType(); {
	case t != "text/cloud-config" && t != "text/x-network-config" && t != "text/cloud-boothook" && !strings.HasPrefix(t, "text/x-shellscript"):
		return handler
	case !template.Is(e.Open()):
		return handler
	}
	return HandlerFunc(func(ctx context.Context, req *Request) (Effects, error) {
		out, err := source.render(req)
		if out == nil {
			return Effects{}, err
		}
		entry, err := withContent(e, out.Text)
		if err != nil {
			return Effects{}, err
		}
		effects, err := renderedHandler{handler, entry, out}.Plan(ctx, req)
		if len(out.Defaulted) > 0 {
			effects.Warnings = append(effects.Warnings, "no value is known for "+strings.Join(out.Defaulted, ", ")+", so the template goes on without")
		}
		return effects, err
	})
}

// render returns the output of a request's template. It returns neither that nor
// an error if the bundle is only being checked, and real facts are needed to go on.
func (s factSource) render(req *Request) (*template.Rendered, error) {
	t, err := template.Parse(req.Entry.Bytes())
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
		return nil, fmt.Errorf("hold the rendered template: %w", err)
	}
	bundle, err := textar.Parse(archive.Bytes(), 1)
	if err != nil {
		return nil, fmt.Errorf("hold the rendered template: %w", err)
	}
	return bundle.Entries[0], nil
}

// A renderedHandler gives a handler a template's output, and leads the lines in
// its answer back to the template.
type renderedHandler struct {
	handler Handler
	entry   *textar.Entry
	out     *template.Rendered
}

func (h renderedHandler) Plan(ctx context.Context, req *Request) (Effects, error) {
	rendered := *req
	rendered.Entry = h.entry
	effects, err := h.handler.Plan(ctx, &rendered)
	eachError(err, func(err error) {
		if e, ok := errors.AsType[*entryError](err); ok {
			e.at = h.inTemplate(e.at)
		}
	})
	for warning, at := range effects.Positions {
		effects.Positions[warning] = h.inTemplate(at)
	}
	for i := range effects.Files {
		h.leadBack(&effects.Files[i].Line)
	}
	for i := range effects.Actions {
		a := &effects.Actions[i]
		h.leadBack(&a.Line)
		for i := range a.Files {
			h.leadBack(&a.Files[i].Line)
		}
		// Other facts make it another script, but a script that runs once ever stays the same one.
		if a.Input == nil && a.Command != nil && a.Frequency != PerOnce {
			a.Input = append([]byte(h.entry.Type+"\x00"), h.out.Text...)
		}
	}
	if effects.Afterwards != nil {
		effects.Afterwards = renderedHandler{effects.Afterwards, h.entry, h.out}
	}
	return effects, err
}

func (h renderedHandler) leadBack(line *int) {
	if lines := h.out.Lines; *line > 0 && len(lines) > 0 {
		*line = lines[min(*line, len(lines))-1]
	}
}

// inTemplate leads a position back. It has no column, as rendering moves text along its line.
func (h renderedHandler) inTemplate(at Position) Position {
	h.leadBack(&at.Line)
	return Position{Line: at.Line}
}
