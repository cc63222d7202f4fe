package dispatch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/textaragent/textar-agent/textar"
)

// maxNesting is how many archives an entry may be inside.
const maxNesting = 8

// askHandler has one call of a handler plan some tasks, and leaves the effects
// with them. It returns the tasks of the entries that the handler found inside.
func (r *router) askHandler(ctx context.Context, tasks []*task) (nested []*task) {
	handler := tasks[0].handler
	var parts []*Request
	var asked []*task
	for _, t := range tasks {
		t.handler = nil
		req, err := r.prepare(t)
		r.report(t.origin, err)
		if req != nil {
			parts, asked = append(parts, req), append(asked, t)
		}
	}
	if len(parts) == 0 {
		return nil
	}
	parts[0].Parts = parts
	effects := r.call(ctx, handler, parts[0], asked)

	if effects.Afterwards != nil {
		r.afterwards = append(r.afterwards, func() {
			later := r.call(ctx, effects.Afterwards, parts[0], asked)
			for _, t := range asked {
				r.release(t)
			}
			r.planTasks(ctx, r.nestedTasks(ctx, asked[0].origin, later.Nested))
		})
	}
	return r.nestedTasks(ctx, asked[0].origin, effects.Nested)
}

// askWatchers has each watcher plan what follows from the files that it matches.
// The function show gives a request its view of the root.
func (r *router) askWatchers(ctx context.Context, show func(*Request)) {
	for _, w := range r.handlers.orEmpty().watchers {
		var parts []*Request
		var tasks []*task
		for _, f := range r.soFar.files {
			if w.matches(f.Path) {
				req := r.newRequest(originOf(f))
				req.Watched = &File{Path: f.Path, Kind: Kind(f.Kind), Target: f.Target, Mode: f.Mode, HasMode: f.HasMode, Content: f.Content}
				parts, tasks = append(parts, req), append(tasks, &task{origin: req.origin})
			}
		}
		if len(parts) == 0 {
			continue
		}
		parts[0].Parts = parts
		show(parts[0])
		r.call(ctx, w.handler, parts[0], tasks)
		for _, t := range tasks {
			for _, f := range t.files {
				f.Shared = true // pruning is planned before the watchers, and would take it for a leftover
			}
			r.release(t)
		}
	}
}

// newRequest returns a request about the root, on behalf of an entry.
func (r *router) newRequest(o *origin) *Request {
	req := r.request
	req.Entry, req.MediaType, req.Dir, req.DefaultUser = o.entry, o.entry.Type.MediaType(), ".", r.policy.Handlers.DefaultUser
	req.origin, req.found, req.soFar, req.policy, req.Platform = o, r.found, &r.soFar, r.policy, r.policy.Platform
	req.whole, req.Undone = req.soFar, o.undoes
	return &req
}

// prepare returns a task's request, or nil if its entry cannot be planned.
func (r *router) prepare(t *task) (*Request, error) {
	params, err := parseParams(t.entry.Type)
	if err != nil || r.found.full() {
		return nil, err
	}
	req := r.newRequest(t.origin)
	req.Dir, req.Params = t.dir, params
	switch {
	case t.templateErr != nil && req.discreet: // what looks like a tag may be part of a password
		return nil, req.Malformed(t.templateErr.Line, "the template has a mistake in this line; textar-agent check shows it, and {%% raw %%} keeps braces as text")
	case t.templateErr != nil:
		return nil, req.Malformed(t.templateErr.Line, "%s", t.templateErr.Message)
	case t.template != nil:
		return r.expand(req, t.template)
	}
	return req, nil
}

// report notes a handler's errors. One that names no entry is o's.
func (r *router) report(o *origin, err error) {
	eachError(err, func(err error) {
		if e, ok := errors.AsType[*entryError](err); ok && cmp.Or(e.origin, o).hasExampleAt(e.at) {
			r.found.addWarning(cmp.Or(e.origin, o).note(e.at, err.Error()+exampleRemark))
		} else if ok {
			r.handlerErrors.failAt(cmp.Or(e.origin, o), e.at, e.malformed, err)
		} else {
			r.handlerErrors.fail(o, 0, true, err)
		}
	})
}

// call asks a handler, and hands its files and actions to the tasks of the
// request's parts. No file or action overtakes another on the way.
func (r *router) call(ctx context.Context, handler Handler, req *Request, parts []*task) Effects {
	if ctx.Err() != nil {
		return Effects{}
	}
	effects, err := handler.Plan(ctx, req)
	r.report(req.origin, err)
	for _, warning := range effects.Warnings {
		req.Warn(effects.Positions[warning], "%s", warning)
	}
	if err != nil && r.handlerErrors == r.found {
		return Effects{} // the bundle is refused, and half an entry would only add false problems
	}
	r.claims.add(effects.Claims)
	r.assets = append(r.assets, effects.Assets...)

	part := func(i int) int { return max(0, min(i, len(parts)-1)) }
	turn := 0
	for i := range effects.Files {
		f := &effects.Files[i]
		turn = max(turn, part(f.Part))
		parts[turn].files = append(parts[turn].files, f.from(parts[part(f.Part)].origin))
	}
	var actions []entryAction
	for _, a := range effects.Actions {
		a.Part, a.Phase, a.Frequency = part(a.Part), cmp.Or(a.Phase, Late), cmp.Or(a.Frequency, PerInstance)
		o := parts[a.Part].origin
		if err := a.validate(); err != nil {
			r.found.fail(o, a.Line, true, fmt.Errorf("its handler is at fault: the action %q %w", a.ID, err))
			continue
		}
		a.Drifted = a.Drifted || o.undoes // the same thing may be pruned twice in a machine's life
		// Other facts make it another script, but a script that runs once ever stays the same one.
		if o.rendered != nil && a.Input == nil && a.Command != nil && a.Frequency != PerOnce {
			a.Input = append([]byte(o.entry.Type+"\x00"), o.rendered.Text...)
		}
		actions = append(actions, newEntryAction(a, o, func(i int) *origin { return parts[part(i)].origin }))
	}
	for i, turn := range turnsOf(actions) {
		parts[turn].actions = append(parts[turn].actions, actions[i])
	}
	return effects
}

// turnsOf says at which part's turn each action joins the plan. That is its own
// part's, unless it has to precede an earlier part's command or to follow another
// action of its stage.
func turnsOf(actions []entryAction) []int {
	turns := make([]int, len(actions))
	nextCommand := map[Phase]int{}
	for i, a := range slices.Backward(actions) {
		turns[i] = a.Part
		if next, ok := nextCommand[a.Phase]; ok {
			turns[i] = min(a.Part, next)
		}
		if a.Command != nil {
			nextCommand[a.Phase] = turns[i]
		}
	}
	last := map[Phase]int{}
	for i, a := range actions {
		turns[i] = max(turns[i], last[a.Phase])
		last[a.Phase] = turns[i]
	}
	return turns
}

// nestedTasks authorises the entries that a handler found inside its own, by the
// signatures of that one.
func (r *router) nestedTasks(ctx context.Context, outer *origin, entries []Nested) (tasks []*task) {
	siblings := map[string]*textar.Entry{}
	for _, nested := range entries {
		siblings[nested.Entry.Name] = nested.Entry
	}
	for _, nested := range entries {
		o := &origin{entry: nested.Entry, grant: outer.grant, outer: outer, depth: outer.depth + 1, siblings: siblings}
		// An archive at this depth would put its members one deeper.
		if o.depth > maxNesting || o.depth == maxNesting && o.entry.Type.MediaType() == "application/x-textar" {
			r.found.fail(o, 0, true, fmt.Errorf("archives are nested more than %d deep; flatten them", maxNesting))
			continue
		}
		var err error
		switch t := o.entry.Type; {
		case t.IsSignature():
			continue // only the outer signatures count
		case t.IsMIME():
			o.grant, err = o.grant.Type(t.MediaType())
		default:
			_, err = o.grant.Bundle()
		}
		if err != nil {
			r.found.fail(o, 0, false, err)
			continue
		}
		tasks = append(tasks, r.tasksOf(ctx, o, nested.Dir)...)
	}
	return tasks
}
