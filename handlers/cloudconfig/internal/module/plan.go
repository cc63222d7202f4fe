package module

import (
	"cmp"
	"context"
	"io/fs"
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
	return &Plan{Ctx: ctx, Root: provision.NewRoot(req), Outside: outside, FileOwners: map[string]bool{}, parts: req.Parts, found: found}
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

// Live reports whether the root is the running system. If it is not, it warns
// that the step described by what is left out.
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

// effects collects what the modules plan. If a module has a problem, its share is taken back.
type effects struct {
	// stage is that of the module that is being planned.
	stage     dispatch.Phase
	files     []dispatch.File
	actions   []dispatch.Action
	assets    []dispatch.Asset
	postponed [pointCount][]func()
	lastSteps []func(*Plan)
}

// File plans files on behalf of v, and gives them its place.
func (p *Plan) File(v document.Value, files ...dispatch.File) {
	for i := range files {
		files[i].Part, files[i].Line = v.PartIndex(), v.Line
		p.Root.Add(files[i])
	}
	p.files = append(p.files, files...)
}

// Put plans a whole file, which a later entry may set again.
func (p *Plan) Put(v document.Value, name string, mode fs.FileMode, content string) {
	p.File(v, provision.WholeFile(name, mode, content))
}

// Edit plans a change to a text file. The mode is for a file that is new.
func (p *Plan) Edit(v document.Value, name string, mode fs.FileMode, change func(old string) string) {
	p.File(v, p.Root.EditedFile(name, mode, change))
}

// Act plans a on behalf of v, in the module's stage unless it names another.
func (p *Plan) Act(v document.Value, a dispatch.Action) {
	a.Part, a.Line, a.Phase = v.PartIndex(), v.Line, cmp.Or(a.Phase, p.stage)
	p.actions = append(p.actions, a)
}

// Asset lists something that the document makes, for a later update to prune.
func (p *Plan) Asset(a dispatch.Asset) { p.assets = append(p.assets, a) }

// AfterPackages plans files as a transaction of their own, at this point of
// the late stage. Each part's files make one.
func (p *Plan) AfterPackages(id, summary string, files ...dispatch.File) {
	for _, own := range document.ByPart(files, func(f dispatch.File) int { return f.Part }) {
		p.actions = append(p.actions, dispatch.Action{ID: id, Summary: summary, Files: own, Part: own[0].Part, Line: own[0].Line})
	}
}

// TakeFiles removes the files that pass a test from the main transaction, and returns them.
func (p *Plan) TakeFiles(test func(dispatch.File) bool) (taken []dispatch.File) {
	var rest []dispatch.File
	for _, f := range p.files {
		if test(f) {
			taken = append(taken, f)
		} else {
			rest = append(rest, f)
		}
	}
	p.files = rest
	return taken
}

// Postpone puts off a piece of planning until a later point in the table of modules.
func (p *Plan) Postpone(until Point, step func()) {
	p.postponed[until] = append(p.postponed[until], step)
}

// Afterwards puts off a piece of planning until every entry has been planned.
// The step gets a Plan that sees the files of the whole bundle.
func (p *Plan) Afterwards(step func(p *Plan)) { p.lastSteps = append(p.lastSteps, step) }
