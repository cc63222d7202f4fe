package dispatch

import (
	"cmp"
	"fmt"

	"github.com/textaragent/textar-agent/textar"
)

// A Position is a place in an entry's content. Line and Column count from 1, and
// are 0 where they are not known.
type Position struct{ Line, Column int }

// MalformedAt is like [Request.Malformed], for a handler that knows the column too.
func (r *Request) MalformedAt(at Position, format string, args ...any) error {
	return &entryError{r.origin, at, true, fmt.Errorf(format, args...)}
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
