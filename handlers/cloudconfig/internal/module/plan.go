package module

import (
	"context"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A Plan is what a module plans with: the root to look at, a collector for files
// and actions, and a way to report what is wrong with the document in that root.
// The reports are silent when the document is only checked, since there is then
// no root to be wrong in.
type Plan struct {
	Ctx     context.Context
	Root    *provision.Root
	Outside Services
	effects
	// Claims hold even for a module that has a problem.
	Claims dispatch.Claims

	// The next three are what a module tells those of other families.

	// Software is complete before the first module plans.
	Software PackageList
	// Homes holds the home directories of the document's users.
	Homes []string
	// FileOwners holds the users who must exist for the sake of write_files.
	FileOwners map[string]bool

	parts []*dispatch.Request
	found *document.Problems
}

func newPlan(ctx context.Context, req *dispatch.Request, found *document.Problems, outside Services) *Plan {
	root := provision.NewRoot(req)
	return &Plan{
		Ctx: ctx, Root: root, Outside: outside, effects: effects{planned: root},
		FileOwners: map[string]bool{}, parts: req.Parts, found: found,
	}
}

// Refuse reports that v cannot be carried out in this root.
func (p *Plan) Refuse(v document.Value, format string, args ...any) {
	if !p.Root.Imagined {
		p.found.Add(p.parts[v.PartIndex()].Refuse(v.Line, "%s", v.Describe(format, args...)))
	}
}

// Warn reports something about v that depends on the root.
func (p *Plan) Warn(v document.Value, format string, args ...any) {
	if !p.Root.Imagined {
		p.parts[v.PartIndex()].Warn(v.Position(), "%s", v.Describe(format, args...))
	}
}

// Lacks reports that the root has nothing to make use of v's files. That
// refuses the running system, but another root may be filled in later.
func (p *Plan) Lacks(v document.Value, format string, args ...any) {
	if p.Root.Live {
		p.Refuse(v, format, args...)
	} else {
		p.Warn(v, format, args...)
	}
}

// Live reports whether the root is the running system, and otherwise warns
// that what is left out.
func (p *Plan) Live(v document.Value, what string) bool {
	if !p.Root.Live {
		p.Warn(v, "%s is left out, because the root is not the running system", what)
	}
	return p.Root.Live
}

// A Package is a package to install, and the place that asks for it.
type Package struct {
	At            document.Value
	Name, Version string
}

// A PackageList holds the packages that are about to be installed.
type PackageList []Package

// Add has a package installed on behalf of v.
func (l *PackageList) Add(v document.Value, name string) { *l = append(*l, Package{At: v, Name: name}) }

// Lists reports whether a package is in the list, in any version.
func (l *PackageList) Lists(name string) bool {
	return slices.ContainsFunc(*l, func(p Package) bool { return p.Name == name || strings.HasPrefix(p.Name, name+"=") })
}
