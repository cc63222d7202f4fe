package cloudconfig

import (
	"regexp"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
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

// findings collects the problems and warnings of both passes.
type findings struct {
	malformedAt func(at dispatch.Position, format string, args ...any) error
	problems    []error
	warnings    []string
	// positions holds the places of the warnings about the document itself.
	positions map[string]dispatch.Position
	// count goes on where problems stops.
	count int
}

func (f *findings) malformed(line int, format string, args ...any) error {
	return f.malformedAt(dispatch.Position{Line: line}, format, args...)
}

func (f *findings) add(problem error) {
	switch f.count++; {
	case f.count <= maxProblems:
		f.problems = append(f.problems, problem)
	case f.count == maxProblems+1:
		f.problems = append(f.problems, f.malformed(0, "more problems follow; fix the first %d and try again", maxProblems))
	}
}

func (f *findings) warn(at dispatch.Position, warning string) {
	switch {
	case len(f.warnings) < maxProblems:
		f.warnings, f.positions[warning] = append(f.warnings, warning), at
	case len(f.warnings) == maxProblems:
		f.warnings = append(f.warnings, "more warnings follow")
	}
}

// fails runs step, and reports whether it found a problem.
func (f *findings) fails(step func()) bool {
	before := f.count
	step()
	return f.count > before
}

// A budget is what the policy's limits leave for unpacking.
type budget interface {
	Remaining() (bytes int64, entries int)
	Spend(bytes int64, entries int) error
}

// A reader is the first pass over a document. It has no way to reach the root.
type reader struct {
	*findings
	budget budget
	// defaultUser is the policy's handlers.default_user.
	defaultUser string
	// top is the shape of the document.
	top *shape

	// overLimit is set once gzip data has passed the budget.
	overLimit bool
	// These count toward maxNames and maxUnknownKeys.
	names, unknownKeys int
	// sudoRule is compiled when it is first needed.
	sudoRule *regexp.Regexp
}

func newReader(req *dispatch.Request) *reader {
	r := &reader{findings: &findings{malformedAt: req.MalformedAt, positions: map[string]dispatch.Position{}}, budget: req, defaultUser: req.DefaultUser}
	if req.NoRoot && r.defaultUser == "" {
		r.defaultUser = "default" // the machine's policy may name one
	}
	return r
}

// read returns a task for each module that the document gives work to.
func (r *reader) read(entry *textar.Entry, table []module) (tasks []*task) {
	r.top = documentShape(table)
	doc := value{r.parse(entry), r, r.top}.fields()
	if len(doc) == 0 {
		return nil
	}
	for _, m := range table {
		t := &task{stage: m.stage}
		if t.failed = r.fails(func() { t.config = m.read(doc) }); t.config != nil {
			tasks = append(tasks, t)
		}
	}
	return tasks
}

// parse returns the document's top value, which is absent after a problem.
func (r *reader) parse(entry *textar.Entry) yamldoc.Value {
	if entry.Size() > maxDocument {
		r.add(r.malformed(0, "the cloud-config is over %d MiB; put large files in the bundle as entries of their own", maxDocument>>20))
		return yamldoc.Value{}
	}
	text := savedtext.UTF8(entry.Bytes())
	if isTemplate(string(text[:min(len(text), 1024)])) {
		r.add(r.malformed(1, `"## template: jinja" counts only as the very first line; move it there`))
		return yamldoc.Value{}
	}
	return yamldoc.Parse(text, yamldoc.Limits{Indicators: maxIndicators, Expansion: maxExpansion}, func(p yamldoc.Problem) {
		r.add(r.malformedAt(dispatch.Position{Line: p.Line, Column: p.Column}, "%s", p.Message))
	})
}

// isTemplate looks for a template header among the comments that open text.
func isTemplate(text string) bool {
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
