package module

import (
	"cmp"
	"io/fs"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/internal/provision"
)

// effects collects what the modules plan. If a module has a problem, its share is taken back.
type effects struct {
	planned *provision.Root
	// stage is that of the module that is being planned.
	stage     dispatch.Phase
	files     []dispatch.File
	actions   []dispatch.Action
	postponed [pointCount][]func()
	lastSteps []func(*Plan)
}

// File plans files on behalf of v, and gives them its place.
func (e *effects) File(v document.Value, files ...dispatch.File) {
	for i := range files {
		files[i].Part, files[i].Line = v.PartIndex(), v.Line
		e.planned.Add(files[i])
	}
	e.files = append(e.files, files...)
}

// Put plans a whole file, which a later entry may set again.
func (e *effects) Put(v document.Value, name string, mode fs.FileMode, content string) {
	e.File(v, provision.WholeFile(name, mode, content))
}

// Edit plans a change to a text file. The mode is for a file that is new.
func (e *effects) Edit(v document.Value, name string, mode fs.FileMode, change func(old string) string) {
	e.File(v, e.planned.EditedFile(name, mode, change))
}

// Act plans a on behalf of v, in the module's stage unless it names another.
func (e *effects) Act(v document.Value, a dispatch.Action) {
	a.Part, a.Line, a.Phase = v.PartIndex(), v.Line, cmp.Or(a.Phase, e.stage)
	e.actions = append(e.actions, a)
}

// AfterPackages plans files as a transaction of their own, at this point of
// the late stage. Each part's files make one.
func (e *effects) AfterPackages(id, summary string, files ...dispatch.File) {
	for _, own := range document.ByPart(files, func(f dispatch.File) int { return f.Part }) {
		e.actions = append(e.actions, dispatch.Action{ID: id, Summary: summary, Files: own, Part: own[0].Part, Line: own[0].Line})
	}
}

// TakeFiles removes the files that pass a test from the main transaction, and returns them.
func (e *effects) TakeFiles(test func(dispatch.File) bool) (taken []dispatch.File) {
	var rest []dispatch.File
	for _, f := range e.files {
		if test(f) {
			taken = append(taken, f)
		} else {
			rest = append(rest, f)
		}
	}
	e.files = rest
	return taken
}

// Postpone puts off a piece of planning until a later point in the table of modules.
func (e *effects) Postpone(until Point, step func()) {
	e.postponed[until] = append(e.postponed[until], step)
}

// Afterwards puts off a piece of planning until every entry has been planned.
// The step gets a Plan that sees the files of the whole bundle.
func (e *effects) Afterwards(step func(p *Plan)) { e.lastSteps = append(e.lastSteps, step) }
