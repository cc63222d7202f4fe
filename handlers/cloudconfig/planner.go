package cloudconfig

import (
	"cmp"
	"context"
	"io/fs"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A planner is the second pass over a document. It turns what the modules read
// into files and actions that suit the root.
type planner struct {
	*findings
	req     *dispatch.Request
	ctx     context.Context
	root    *provision.Root
	outside services

	// stage is that of the module that is being planned.
	stage   dispatch.Phase
	effects dispatch.Effects
	// claims hold even for a module that has a problem.
	claims dispatch.Claims

	// The rest is what modules tell one another.
	software software
	later    laterFiles
	// homes holds the home directories of the document's users.
	homes []string
	// importers are the users who have an ssh_import_id.
	importers  []*user
	disks      *disks
	lateMounts lateMounts
}

func newPlanner(ctx context.Context, req *dispatch.Request, f *findings, outside services) *planner {
	p := &planner{findings: f, disks: &disks{}, req: req, ctx: ctx, root: provision.NewRoot(req), outside: outside}
	p.software.manager = p.findManager()
	return p
}

// plan returns the effects of the tasks that have no problem.
func (p *planner) plan(tasks []*task) dispatch.Effects {
	for _, t := range tasks {
		if c, ok := t.config.(preparer); ok && p.fails(func() { c.prepare(p) }) {
			t.failed = true
		}
	}
	for _, t := range tasks {
		effects, later := p.effects, p.later
		p.stage = t.stage
		if p.fails(func() { t.plan(p) }) || t.failed {
			p.effects, p.later = effects, later
		}
	}
	p.effects.Claims = p.claims
	return p.effects
}

// refuse reports that v cannot be carried out in this root.
func (p *planner) refuse(v value, format string, args ...any) {
	if !p.root.Imagined {
		p.add(p.req.Parts[v.partIndex()].Refuse(v.Line, "%s", v.Describe(format, args...)))
	}
}

// warn reports something about v that depends on the root.
func (p *planner) warn(v value, format string, args ...any) {
	if !p.root.Imagined {
		p.req.Parts[v.partIndex()].Warn(v.position(), "%s", v.Describe(format, args...))
	}
}

// lacks reports that the root has nothing to make use of v's files. That
// refuses the running system, but another root may be filled in later.
func (p *planner) lacks(v value, format string, args ...any) {
	if p.root.Live {
		p.refuse(v, format, args...)
	} else {
		p.warn(v, format, args...)
	}
}

// file plans files on behalf of v.
func (p *planner) file(v value, files ...dispatch.File) {
	for _, f := range files {
		f.Part, f.Line = v.partIndex(), v.Line
		p.effects.Files = append(p.effects.Files, f)
		p.root.Add(f)
	}
}

// put plans a whole file, which a later entry may set again.
func (p *planner) put(v value, name string, mode fs.FileMode, content string) {
	p.file(v, provision.WholeFile(name, mode, content))
}

// edit plans a change to a text file. The mode is for a file that is new.
func (p *planner) edit(v value, name string, mode fs.FileMode, change func(old string) string) {
	p.file(v, p.root.EditedFile(name, mode, change))
}

// act plans a on behalf of v, in the module's stage unless it names another.
func (p *planner) act(v value, a dispatch.Action) {
	a.Part, a.Line, a.Phase = v.partIndex(), v.Line, cmp.Or(a.Phase, p.stage)
	p.effects.Actions = append(p.effects.Actions, a)
}

// afterPackages plans files as a transaction of their own, at this point of
// the late stage. Each part's files make one.
func (p *planner) afterPackages(id, summary string, files ...dispatch.File) {
	for _, own := range byPart(files, func(f dispatch.File) int { return f.Part }) {
		p.effects.Actions = append(p.effects.Actions, dispatch.Action{ID: id, Summary: summary, Files: own, Part: own[0].Part, Line: own[0].Line})
	}
}

// live reports whether the root is the running system, and otherwise warns
// that what is left out.
func (p *planner) live(v value, what string) bool {
	if !p.root.Live {
		p.warn(v, "%s is left out, because the root is not the running system", what)
	}
	return p.root.Live
}

// listed names things in a summary, and counts those beyond the first 20.
func listed(names []string) string {
	const most = 20
	if len(names) > most {
		return strings.Join(names[:most], ", ") + " and " + strconv.Itoa(len(names)-most) + " more"
	}
	return strings.Join(names, ", ")
}

// count gives "1 package" or "2 packages".
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}
