package dispatch

import (
	"cmp"

	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// An origin is an authorised entry, as the source of files and actions.
type origin struct {
	// siblings holds the MIME entries of the same bundle or archive, by name.
	siblings map[string]*textar.Entry

	entry *textar.Entry
	grant policy.Grant
	outer *origin // of a nested entry
	depth int     // how many archives it is inside
	// rendered is the output of the entry, if that is a template.
	rendered *template.Rendered
	// values is the set that the entry gets its values from, if it is a MIME entry.
	values *valueSet
	// job is set if the entry only stands for one of the policy's jobs.
	job *plannedJob
	// undoes is set if it only stands for pruning or for a rollback.
	undoes bool
}

// ownOrigin returns an origin that stands for the agent itself, and so needs no signer.
func ownOrigin(name string) *origin {
	o := &origin{entry: &textar.Entry{Header: textar.Header{Name: name}}}
	o.grant, _ = policy.Unverified().Authorize(&verify.Result{}, o.entry) // that policy allows any entry
	return o
}

func undoOrigin(name string) *origin {
	o := ownOrigin(name)
	o.undoes = true
	return o
}

// IsJob reports whether the policy is the source, and not the bundle.
func (o *origin) IsJob() bool { return o.job != nil }

// Grant returns the authority behind the entry.
func (o *origin) Grant() policy.Grant { return o.grant }

// Line returns the line of the bundle's own entry that this one is or is in.
func (o *origin) Line() int {
	if o.outer == nil {
		return o.entry.Line
	}
	return o.outer.Line()
}

// Label names the entry, after those that enclose it.
func (o *origin) Label() string {
	if o.outer == nil {
		return o.entry.Name
	}
	return o.outer.Label() + ": " + o.entry.Name
}

// bundleLine returns the bundle's line for line n of the content, or for the header
// if n is 0. It reads the content up to there.
func (o *origin) bundleLine(n int) int {
	n = o.entry.ContentLine(o.templateLine(n))
	if o.outer != nil {
		return o.outer.bundleLine(n)
	}
	return n
}

// note returns a note about a place in the entry, at that place in the bundle.
func (o *origin) note(at Position, message string) Note {
	n := Note{Line: o.bundleLine(at.Line), Entry: o.Label(), Message: message, Job: o.IsJob()}
	if o.outer == nil && o.entry.Encoding == textar.Base64 {
		n.ContentLine = o.templateLine(at.Line)
	}
	// Rendering moves text along its line, so a template has no column.
	if at.Line == 0 || at.Column == 0 || o.rendered != nil {
		return n
	}
	for in := o; in != nil; in = in.outer {
		if in.entry.Encoding != textar.Prefixed {
			return n
		}
		at.Column += len(cmp.Or(in.entry.Prefix, "X"))
	}
	n.Column = at.Column
	return n
}

// templateLine leads line n of what the handler was given back to the entry's own text.
func (o *origin) templateLine(n int) int {
	if o.rendered == nil || n <= 0 || len(o.rendered.Lines) == 0 {
		return n
	}
	return o.rendered.Lines[min(n, len(o.rendered.Lines))-1]
}

// fail notes a problem with an entry, at a line of its content. A problem with
// a job is a warning, and ends that job.
func (f *findings) fail(o *origin, line int, malformed bool, err error) {
	f.failAt(o, Position{Line: line}, malformed, err)
}

func (f *findings) failAt(o *origin, at Position, malformed bool, err error) {
	switch {
	case o.IsJob() && o.job.err == nil:
		o.job.err = err
		f.warnOf(o, err.Error())
	case !o.IsJob() && !f.full():
		f.add(&Problem{Note: o.note(at, err.Error()), Malformed: malformed, cause: err})
	}
}

// warnOf notes a warning about an entry.
func (f *findings) warnOf(o *origin, message string) {
	f.addWarning(Note{Line: o.Line(), Entry: o.Label(), Message: message, Job: o.IsJob()})
}
