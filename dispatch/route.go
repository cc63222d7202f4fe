package dispatch

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// maxNesting is how many archives an entry may be inside.
const maxNesting = 8

// A router hands each authorised entry of a bundle to whatever deals with its
// type, and gathers the files and actions that come back.
type router struct {
	policy   *policy.Policy
	handlers *Registry
	// request holds what every handler is told about the root.
	request Request
	facts   factSource
	// found takes the problems and warnings, and handlerErrors the problems that
	// handlers report. They are the same unless the caller judges those apart.
	found, handlerErrors *findings
	// addFile takes each file of the main transaction.
	addFile func(*layout.File)

	actions []entryAction
	skipped []Note
	routed  routed
	// afterwards holds the calls of handlers that wait for the last entry.
	afterwards []func()
	// networkFiles holds the plain entries that a network daemon reads.
	networkFiles     []*origin
	hasNetworkConfig bool
}

// An entryAction is an action, and the entry that asked for it.
type entryAction struct {
	Action
	origin *origin
	plugin *policy.Plugin // if it hands the entry to one
}

// route goes through a bundle. The plain entries come first, so that every
// handler can read them.
func (r *router) route(ctx context.Context, bundle *admission) {
	r.request.DefaultUser = r.policy.Handlers.DefaultUser
	r.request.routed = &r.routed
	r.request.left = &budget{
		bytes:   r.policy.Limits.BundleSize - int64(len(bundle.archive.Data)),
		entries: r.policy.Limits.Entries - len(bundle.archive.Entries),
	}
	var typed []*origin
	siblings := map[string]*textar.Entry{}
	for e, grant := range bundle.authorised() {
		o := &origin{entry: e, grant: grant}
		if f, plain := plainFile(e); plain {
			r.add(f.from(o))
			r.noteNetworkFile(o)
			continue
		}
		o.siblings, siblings[e.Name] = siblings, e
		typed = append(typed, o)
	}
	for _, o := range typed {
		r.routeEntry(ctx, o, ".")
	}
	for _, call := range r.afterwards {
		call()
	}
}

func (r *router) add(f *layout.File) {
	r.routed.files = append(r.routed.files, f)
	r.addFile(f)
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

// routeEntry deals with an entry that is not a plain file, directory or link.
func (r *router) routeEntry(ctx context.Context, o *origin, dir string) {
	e := o.entry
	mediaType := e.Type.MediaType()
	if e.Type == textar.TypeSkip {
		if err := r.policy.CheckSkip(); err != nil {
			r.found.fail(o, 0, false, err)
		} else {
			r.skip(o, "it is a skip entry")
		}
		return
	}
	if !e.Type.IsMIME() {
		r.unhandled(o, fmt.Sprintf("the type %.100q is unknown", mediaType), "use file, directory, symlink, skip or a MIME type")
		return
	}
	if r.policy.CheckType(mediaType) != nil {
		r.unhandled(o, fmt.Sprintf("the type %q is outside the policy's handlers.allow", mediaType), "remove the entry, or add the type there")
		return
	}
	switch plugin, handler := r.handlers.lookup(r.policy.Handlers.Plugins, mediaType); {
	case plugin != nil:
		command := &Command{Args: plugin.Exec, Place: OnHost, Stdin: e}
		r.addAction(entryAction{Action{ID: "plugin", Summary: "hand it to " + plugin.Exec[0], Command: command}, o, plugin})
	case handler != nil:
		r.checkNetworkConfig(o)
		r.askHandler(ctx, o, dir, withTemplates(handler, e, r.facts))
	default:
		r.unhandled(o, fmt.Sprintf("nothing handles the type %.100q", mediaType), "add a plugin for it to the policy, or drop the type to extract it as a file")
	}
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

func (r *router) askHandler(ctx context.Context, o *origin, dir string, handler Handler) {
	req := r.request
	req.Entry, req.MediaType, req.Dir, req.siblings = o.entry, o.entry.Type.MediaType(), dir, o.siblings
	req.policy, req.grant = r.policy, o.grant
	var effects Effects
	var err error
	if req.Params, err = parseParams(o.entry.Type); err == nil && !r.found.full() && ctx.Err() == nil {
		effects, err = handler.Plan(ctx, &req)
	}
	eachError(err, func(err error) {
		if e, ok := errors.AsType[*entryError](err); ok {
			r.handlerErrors.failAt(o, e.at, e.malformed, err)
		} else {
			r.handlerErrors.fail(o, 0, true, err)
		}
	})
	for _, warning := range effects.Warnings {
		r.found.addWarning(o.note(effects.Positions[warning], warning))
	}
	if err != nil && r.handlerErrors == r.found {
		return // the bundle is refused, and half an entry would only add false problems
	}

	for i := range effects.Files {
		r.add(effects.Files[i].from(o))
	}
	for _, action := range effects.Actions {
		r.addAction(entryAction{Action: action, origin: o})
	}
	if effects.Afterwards != nil {
		r.afterwards = append(r.afterwards, func() { r.askHandler(ctx, o, dir, effects.Afterwards) })
	}
	siblings := map[string]*textar.Entry{}
	for _, nested := range effects.Nested {
		siblings[nested.Entry.Name] = nested.Entry
	}
	for _, nested := range effects.Nested {
		r.routeNested(ctx, &origin{entry: nested.Entry, grant: o.grant, outer: o, siblings: siblings}, nested.Dir)
	}
}

func (r *router) addAction(a entryAction) {
	a.Phase, a.Frequency = cmp.Or(a.Phase, Late), cmp.Or(a.Frequency, PerInstance)
	if err := a.validate(); err != nil {
		r.found.fail(a.origin, a.Line, true, fmt.Errorf("its handler is at fault: the action %q %w", a.ID, err))
		return
	}
	r.actions = append(r.actions, a)
	r.routed.forecasts.add(a.Forecast)
}

// routeNested authorises an entry that a handler found inside its own, by the
// signatures of the outer one.
func (r *router) routeNested(ctx context.Context, o *origin, dir string) {
	// An archive at this depth would put its members one deeper.
	if limit := maxNesting; o.depth() > limit || o.depth() == limit && o.entry.Type.MediaType() == "application/x-textar" {
		r.found.fail(o, 0, true, fmt.Errorf("archives are nested more than %d deep; flatten them", limit))
		return
	}
	var err error
	switch t := o.entry.Type; {
	case t.IsSignature():
		return // only the outer signatures count
	case t.IsMIME():
		o.grant, err = o.grant.Type(t.MediaType())
	default:
		_, err = o.grant.Bundle()
	}
	if err != nil {
		r.found.fail(o, 0, false, err)
		return
	}
	r.routeEntry(ctx, o, dir)
}

// describe returns the action as a plan shows it, with no status yet.
func (a *entryAction) describe() Step {
	o := a.origin
	s := Step{ID: a.ID, Entry: o.Label(), Line: o.Line(), Type: o.entry.Type.MediaType(), Summary: a.Summary, Phase: a.Phase, Frequency: a.Frequency}
	if o.outer == nil {
		s.Line = o.bundleLine(a.Line)
	}
	if a.plugin != nil {
		s.Plugin = a.plugin.Exec[0]
	}
	return s
}

// failFile notes a problem with a file, under the entry that asked for it.
func (f *findings) failFile(file *layout.File, malformed bool, err error) {
	o := originOf(file)
	if file.Path != o.entry.Name {
		err = fmt.Errorf("%s: %w", file.Path, err)
	}
	f.fail(o, file.Line, malformed, err)
}

func originOf(f *layout.File) *origin { return f.Source.(*origin) }
