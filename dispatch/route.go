package dispatch

import (
	"context"
	"errors"
	"fmt"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A router hands each authorised entry of a bundle to whatever deals with its
// type, and gathers the files and actions that come back.
type router struct {
	policy   *policy.Policy
	handlers *Registry
	// request holds what every handler is told about the root.
	request Request
	facts   factSource
	values  *valueSet
	// found takes the problems and warnings, and handlerErrors the problems that
	// handlers report. They are the same unless the caller judges those apart.
	found, handlerErrors *findings
	// addFile takes each file of the main transaction.
	addFile func(*layout.File)

	actions []entryAction
	claims  Claims
	assets  []Asset
	skipped []Note
	soFar   soFar
	// afterwards holds the calls of handlers that wait for the last entry.
	afterwards []func()
}

// newRouter returns a router whose requests start as copies of request.
func newRouter(pol *policy.Policy, handlers *Registry, found *findings, request Request) *router {
	request.left = &budget{bytes: pol.Limits.BundleSize, entries: pol.Limits.Entries}
	return &router{policy: pol, handlers: handlers, request: request, found: found, handlerErrors: found, soFar: soFar{forecasts: forecasts{}}}
}

// An entryAction is an action, and the entry that asked for it.
type entryAction struct {
	Action
	origin *origin
	plugin *policy.Plugin // if it hands the entry to one
	// files are those of a transaction.
	files []*layout.File
}

// newEntryAction returns an action of o's. The function part finds the entries that ask for its files.
func newEntryAction(a Action, o *origin, part func(int) *origin) entryAction {
	action := entryAction{Action: a, origin: o}
	for i := range a.Files {
		action.files = append(action.files, a.Files[i].from(part(a.Files[i].Part)))
	}
	return action
}

// A task is a MIME entry to be planned. Tasks take their turns in bundle order.
type task struct {
	*origin
	dir    string
	traits Traits
	// handler is nil once it has been asked.
	handler Handler
	// template is the parsed entry if it is a template, unless it has the mistake templateErr.
	template    *template.Template
	templateErr *template.Error
	// files and actions join the plan at the task's turn. A handler may have been
	// asked for them earlier.
	files   []*layout.File
	actions []entryAction
}

// route goes through a bundle. The plain entries come first, so that every
// handler can read them.
func (r *router) route(ctx context.Context, bundle *admission) {
	r.request.left.bytes -= int64(len(bundle.archive.Data))
	r.request.left.entries -= len(bundle.archive.Entries)
	var typed []*origin
	siblings := map[string]*textar.Entry{}
	for e, grant := range bundle.authorised() {
		o := &origin{entry: e, grant: grant}
		if f, plain := plainFile(e); plain {
			r.add(f.from(o))
			continue
		}
		o.siblings, siblings[e.Name] = siblings, e
		typed = append(typed, o)
	}
	var tasks []*task
	for _, o := range typed {
		tasks = append(tasks, r.tasksOf(ctx, o, ".")...)
	}
	r.planTasks(ctx, tasks)
	for _, call := range r.afterwards {
		call()
	}
}

func (r *router) add(f *layout.File) {
	r.claims.addPath(f.Path)
	r.addOwn(f)
}

// addOwn adds a file that no entry has asked for, and that so makes no claim.
func (r *router) addOwn(f *layout.File) {
	r.soFar.files = append(r.soFar.files, f)
	r.addFile(f)
}

// planTasks gives each task its turn. The parts of a joint type are all planned
// at the turn of the first.
func (r *router) planTasks(ctx context.Context, tasks []*task) {
	r.values.settle(ctx, tasks)
	joint := map[string][]*task{}
	for _, t := range tasks {
		if t.traits.Joint {
			joint[t.entry.Type.MediaType()] = append(joint[t.entry.Type.MediaType()], t)
		}
	}
	for _, t := range tasks {
		var nested []*task
		if t.handler != nil && t.traits.Joint {
			nested = r.askHandler(ctx, joint[t.entry.Type.MediaType()])
		} else if t.handler != nil {
			nested = r.askHandler(ctx, []*task{t})
		}
		r.release(t)
		r.planTasks(ctx, nested)
	}
}

// release adds what waited for a task's turn to the plan.
func (r *router) release(t *task) {
	for _, f := range t.files {
		r.add(f)
	}
	for _, a := range t.actions {
		r.actions = append(r.actions, a)
		r.soFar.forecasts.add(a.Forecast)
	}
	t.files, t.actions = nil, nil
}

// plainFile returns the file, directory or link that an entry is, if it is one.
func plainFile(e *textar.Entry) (f File, plain bool) {
	f = File{
		Path: e.Name, Mode: e.Mode, HasMode: e.HasMode, Owner: e.Owner, Group: e.Group,
		ACLPosix: e.ACLPosix, ACLNFSv4: e.ACLNFSv4, Xattrs: e.Xattrs,
	}
	switch {
	case e.Type == textar.TypeFile, e.Type.IsSignature():
		f.Content = e
	case e.Type == textar.TypeDir:
		f.Kind = Directory
	case e.Type == textar.TypeSymlink:
		f.Kind, f.Target = Symlink, e.Target
	default:
		return f, false
	}
	return f, true
}

// tasksOf finds what deals with an entry that is not a plain file, directory or
// link. It returns the entry's task, if it has one, and those of a container's members.
func (r *router) tasksOf(ctx context.Context, o *origin, dir string) []*task {
	e, t := o.entry, &task{origin: o, dir: dir}
	mediaType := e.Type.MediaType()
	plugin, handler := r.handlers.lookup(r.policy.Handlers.Plugins, mediaType)
	switch {
	case e.Type == textar.TypeSkip:
		if err := r.policy.CheckSkip(); err != nil {
			r.found.fail(o, 0, false, err)
		} else {
			r.skip(o, "it is a skip entry")
		}
	case !e.Type.IsMIME():
		r.unhandled(o, fmt.Sprintf("the type %.100q is unknown", mediaType), "use file, directory, symlink, skip or a MIME type")
	case isRotation(e) && r.policy.Signatures.Rotation:
		// The admission judges the bundle's own entry.
		if o.outer != nil {
			r.handlerErrors.fail(o, 0, true, errors.New("keys cannot be changed from inside an archive; make this an entry of the bundle itself"))
		}
	case mediaType == vars.EntryType: // to skip it would lift its limits from the values
		return []*task{t}
	case r.policy.CheckType(mediaType) != nil:
		r.unhandled(o, fmt.Sprintf("the type %q is outside the policy's handlers.allow", mediaType), "remove the entry, or add the type there")
	case plugin != nil:
		command := &Command{Args: plugin.Exec, Place: OnHost, Stdin: e}
		action := Action{ID: "plugin", Summary: "hand it to " + plugin.Exec[0], Phase: Late, Frequency: PerInstance, Command: command}
		t.actions = []entryAction{{Action: action, origin: o, plugin: plugin}}
		return []*task{t}
	case handler == nil && isRotation(e):
		r.unhandled(o, "the keys stay as they are, since signatures.rotation is off", "set it to true in the policy")
	case handler == nil:
		r.unhandled(o, fmt.Sprintf("nothing handles the type %.100q", mediaType), "add a plugin for it to the policy, or drop the type to extract it as a file")
	default:
		t.handler, t.traits = handler, r.handlers.traits[mediaType]
		if t.traits.Template && template.Is(e.Open()) {
			t.template, t.templateErr = template.Parse(e.Bytes())
		}
		if t.traits.Container {
			return append([]*task{t}, r.askHandler(ctx, []*task{t})...)
		}
		return []*task{t}
	}
	return nil
}

func (r *router) skip(o *origin, why string) {
	r.skipped = append(r.skipped, Note{Bundle: r.found.bundle, Line: o.Line(), Entry: o.Label(), Message: why})
}

func (r *router) unhandled(o *origin, cause, remedy string) {
	if r.policy.Entries.RejectUnhandled {
		r.found.fail(o, 0, false, fmt.Errorf("%s, and the policy has entries.unhandled: reject; %s", cause, remedy))
		return
	}
	r.skip(o, cause)
	r.found.warnOf(o, "skipped: "+cause+"; "+remedy)
}

// describe returns the action as a plan shows it, with no status yet.
func (a *entryAction) describe() Step {
	o := a.origin
	s := Step{ID: a.ID, Entry: o.Label(), Line: o.Line(), Type: o.entry.Type.MediaType(), Summary: a.Summary, Phase: a.Phase, Frequency: a.Frequency, Job: o.IsJob()}
	s.Transaction = a.Files != nil
	if o.outer == nil {
		s.Line = o.bundleLine(a.Line)
	}
	if a.plugin != nil {
		s.Plugin = a.plugin.Exec[0]
	}
	return s
}

// failFile notes a problem with a file, under the entry that asked for it.
func (f *findings) failFile(file *layout.File, err error) {
	o := originOf(file)
	if file.Path != o.entry.Name {
		err = fmt.Errorf("%s: %w", file.Path, err)
	}
	f.fail(o, file.Line, layout.IsMalformed(err), err)
}

func originOf(f *layout.File) *origin { return f.Source.(*origin) }
