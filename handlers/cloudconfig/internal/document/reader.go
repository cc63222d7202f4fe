// Package document reads a bundle's cloud-config entries as one document, and
// reports each mistake at its own entry and line. It cannot reach the root.
package document

import (
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
	"github.com/textaragent/textar-agent/textar"
)

// The limits on one document.
const (
	maxDocument   = 32 << 20
	maxIndicators = 500_000
	maxExpansion  = 16 << 20
	// maxNames bounds the pieces that text is split into, which the limits on
	// YAML's nodes do not see.
	maxNames = 10_000
	// maxUnknownKeys bounds the search for what they were meant to be.
	maxUnknownKeys = 1000
	// maxProblems bounds the problems, and the warnings about the document itself.
	maxProblems = 100
)

// Problems collects the problems of both passes, in every part.
type Problems struct {
	problems []error
	// count includes the problems beyond maxProblems, which are not kept.
	count int
}

// Add notes a problem.
func (f *Problems) Add(problem error) {
	f.count++
	if f.count <= maxProblems {
		f.problems = append(f.problems, problem)
	} else if f.count == maxProblems+1 {
		f.problems = append(f.problems, fmt.Errorf("more problems follow; fix the first %d and try again", maxProblems))
	}
}

// Err returns the problems, if there are any.
func (f *Problems) Err() error { return errors.Join(f.problems...) }

// Fails runs step, and reports whether it found a problem.
func (f *Problems) Fails(step func()) bool {
	before := f.count
	step()
	return f.count > before
}

// A Budget is what the policy's limits leave for unpacking.
type Budget interface {
	Remaining() (bytes int64, entries int)
	Spend(bytes int64, entries int) error
}

// A reader is the first pass over one part. The limits on a document hold for each.
type reader struct {
	*Problems
	req  *dispatch.Request
	part int
	// defaultUser is the policy's handlers.default_user.
	defaultUser string
	// top is the shape of the document.
	top *shape.Shape

	// quiet is set while something is read for a second time.
	quiet bool
	// These count toward maxNames, maxUnknownKeys and maxProblems.
	names, unknownKeys, warnings int
}

// Read returns the top level of all the parts together.
func Read(req *dispatch.Request, top *shape.Shape, found *Problems) Fields {
	doc := Fields{}
	for i, part := range req.Parts {
		r := &reader{Problems: found, req: part, part: i, defaultUser: req.DefaultUser, top: top}
		if req.NoRoot && r.defaultUser == "" {
			r.defaultUser = "default" // the machine's policy may name one
		}
		doc.Merge(Value{Value: r.parse(part.Entry), r: r, Shape: top}.Fields())
	}
	return doc
}

func (r *reader) malformed(at dispatch.Position, format string, args ...any) {
	if !r.quiet {
		r.Add(r.req.MalformedAt(at, format, args...))
	}
}

func (r *reader) warn(at dispatch.Position, warning string) {
	if r.quiet {
		return
	}
	r.warnings++
	if r.warnings <= maxProblems {
		r.req.Warn(at, "%s", warning)
	} else if r.warnings == maxProblems+1 {
		r.req.Warn(dispatch.Position{}, "more warnings follow")
	}
}

// parse returns the document's top value, which is absent after a problem.
func (r *reader) parse(entry *textar.Entry) yamldoc.Value {
	if entry.Size() > maxDocument {
		r.malformed(dispatch.Position{}, "the cloud-config is over %d MiB; put large files in the bundle as entries of their own", maxDocument>>20)
		return yamldoc.Value{}
	}
	text := savedtext.UTF8(entry.Bytes())
	if IsTemplate(string(text[:min(len(text), 1024)])) {
		r.malformed(dispatch.Position{Line: 1}, `"## template: jinja" counts only as the very first line; move it there`)
		return yamldoc.Value{}
	}
	return yamldoc.Parse(text, yamldoc.Limits{Indicators: maxIndicators, Expansion: maxExpansion}, func(p yamldoc.Problem) {
		r.malformed(dispatch.Position{Line: p.Line, Column: p.Column}, "%s", p.Message)
	})
}

// IsTemplate looks for a template header among the comments that open text.
func IsTemplate(text string) bool {
	for line := range strings.Lines(text) {
		line = strings.ToLower(strings.Join(strings.Fields(line), ""))
		if strings.HasPrefix(line, "##template:") {
			return true
		}
		if line != "" && line[0] != '#' {
			break
		}
	}
	return false
}
