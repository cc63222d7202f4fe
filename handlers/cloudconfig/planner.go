package cloudconfig

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/sshd"
)

// A planner is the second pass over a document. It turns what the modules read
// into files and actions that suit the root.
type planner struct {
	*findings
	req *dispatch.Request
	// root is the root as it is now, with none of the planned files.
	root fs.FS
	// isLive is set when the root is the running system.
	isLive bool
	// noRoot is set when the document is only checked. The plan is then an outline
	// for an empty running system that has every tool, and planning finds no fault.
	noRoot  bool
	distro  distro
	outside services

	// stage is that of the module that is being planned.
	stage   dispatch.Phase
	effects dispatch.Effects
	// planned indexes the document's files, which the request cannot see yet.
	planned map[string][]dispatch.File

	// The rest is what modules tell one another.
	software software
	later    laterFiles
	// homes holds the home directories of the document's users.
	homes []string
	// importers are the users who have an ssh_import_id.
	importers []*user
	// disks is nil unless the document names or sets up a disk.
	disks      *disks
	lateMounts lateMounts
	// sshd is read when it is first needed.
	sshd *sshd.Config
}

func newPlanner(req *dispatch.Request, f *findings, outside services) *planner {
	p := &planner{
		findings: f, req: req, root: req.Root, isLive: req.Live || req.NoRoot, noRoot: req.NoRoot, outside: outside,
		planned: map[string][]dispatch.File{},
	}
	p.distro = p.readDistro()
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
	return p.effects
}

// refuse reports that v cannot be carried out in this root.
func (p *planner) refuse(v value, format string, args ...any) {
	if !p.noRoot {
		p.add(p.req.Refuse(v.Line, "%s", v.Describe(format, args...)))
	}
}

// warn reports something about v that depends on the root.
func (p *planner) warn(v value, format string, args ...any) {
	if !p.noRoot {
		warning := v.Describe(format, args...)
		p.warnings, p.positions[warning] = append(p.warnings, warning), dispatch.Position{Line: v.Line, Column: v.Column}
	}
}

// lacks reports that the root has nothing to make use of v's files. That
// refuses the running system, but another root may be filled in later.
func (p *planner) lacks(v value, format string, args ...any) {
	if p.isLive {
		p.refuse(v, format, args...)
	} else {
		p.warn(v, format, args...)
	}
}

// file plans f on behalf of v.
func (p *planner) file(v value, f dispatch.File) {
	f.Line = v.Line
	p.effects.Files = append(p.effects.Files, f)
	p.planned[f.Path] = append(p.planned[f.Path], f)
}

// put plans a whole file, which a later entry may set again.
func (p *planner) put(v value, name string, mode fs.FileMode, content string) {
	p.file(v, wholeFile(name, mode, content))
}

func wholeFile(name string, mode fs.FileMode, content string) dispatch.File {
	return dispatch.File{Path: name, Content: dispatch.Bytes(content), Mode: mode, HasMode: true, Override: true}
}

// edit plans a change to a text file. The mode is for a file that is new.
func (p *planner) edit(v value, name string, mode fs.FileMode, change func(old string) string) {
	p.file(v, p.editedFile(name, mode, change))
}

func (p *planner) editedFile(name string, mode fs.FileMode, change func(old string) string) dispatch.File {
	f := dispatch.File{Path: name, Edit: func(old []byte) ([]byte, error) { return []byte(change(string(old))), nil }}
	if !p.exists(name) {
		f.Mode, f.HasMode = mode, true
	}
	return f
}

// act plans a on behalf of v, in the module's stage unless it names another.
func (p *planner) act(v value, a dispatch.Action) {
	a.Line, a.Phase = v.Line, cmp.Or(a.Phase, p.stage)
	p.effects.Actions = append(p.effects.Actions, a)
}

// afterPackages plans files as a transaction of their own, at this point of
// the late phase.
func (p *planner) afterPackages(id, summary string, files ...dispatch.File) {
	if len(files) > 0 {
		p.effects.Actions = append(p.effects.Actions, dispatch.Action{ID: id, Summary: summary, Files: files, Line: files[0].Line})
	}
}

// live reports whether the root is the running system, and otherwise warns
// that what is left out.
func (p *planner) live(v value, what string) bool {
	if !p.isLive {
		p.warn(v, "%s is left out, because the root is not the running system", what)
	}
	return p.isLive
}

// read returns a file as it will be once the files planned so far are
// written. One that cannot be read counts as empty.
func (p *planner) read(name string) string {
	data, _ := p.req.ReadFile(name)
	for _, f := range p.planned[name] {
		switch {
		case f.Edit != nil:
			data, _ = f.Edit(data)
		case f.Content != nil:
			data, _ = io.ReadAll(f.Content.Open())
		default:
			data = nil
		}
	}
	return string(data)
}

// exists reports whether a path is in the root or is planned.
func (p *planner) exists(name string) bool {
	if files := p.planned[name]; len(files) > 0 {
		return files[len(files)-1].Kind != dispatch.Absent
	}
	if present(p.root, name) {
		return true
	}
	_, err := p.req.ReadFile(name)
	return err == nil
}

// has reports whether the root has a program.
func (p *planner) has(program string) bool {
	_, ok := p.req.LookPath(program)
	return ok || p.noRoot
}

func present(root fs.FS, name string) bool {
	_, err := fs.Stat(root, name)
	return err == nil || errors.Is(err, fs.ErrPermission)
}

// input encodes what decides an action, so that no two lists give the same
// bytes. The result is never nil, which would stand for the whole entry.
func input(parts ...string) []byte {
	b := []byte{}
	for _, part := range parts {
		b = fmt.Appendf(b, "%d:%s", len(part), part)
	}
	return b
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
