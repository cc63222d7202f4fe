package module

import (
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A reporter takes what is wrong with the document in one root. It is silent when
// the document is only checked, since there is then no root to be wrong in.
type reporter struct {
	planned *provision.Root
	parts   []*dispatch.Request
	found   *document.Problems
}

// Refuse reports that v cannot be carried out in this root.
func (r reporter) Refuse(v document.Value, format string, args ...any) {
	if !r.planned.Imagined {
		r.found.Add(r.parts[v.PartIndex()].Refuse(v.Line, "%s", v.Describe(format, args...)))
	}
}

// Warn reports something about v that depends on the root.
func (r reporter) Warn(v document.Value, format string, args ...any) {
	if !r.planned.Imagined {
		r.parts[v.PartIndex()].Warn(v.Position(), "%s", v.Describe(format, args...))
	}
}

// Lacks reports that the root has nothing to make use of v's files. That
// refuses the running system, but another root may be filled in later.
func (r reporter) Lacks(v document.Value, format string, args ...any) {
	if r.planned.Live {
		r.Refuse(v, format, args...)
	} else {
		r.Warn(v, format, args...)
	}
}

// Live reports whether the root is the running system, and otherwise warns
// that what is left out.
func (r reporter) Live(v document.Value, what string) bool {
	if !r.planned.Live {
		r.Warn(v, "%s is left out, because the root is not the running system", what)
	}
	return r.planned.Live
}
