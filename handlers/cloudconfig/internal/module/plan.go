package module

import (
	"context"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A Plan is what a module plans with: the root to look at, a reporter for what is
// wrong, and a collector for files and actions.
type Plan struct {
	Ctx     context.Context
	Root    *provision.Root
	Outside Services
	reporter
	effects
	// Claims hold even for a module that has a problem.
	Claims dispatch.Claims
	notes
}

func newPlan(ctx context.Context, req *dispatch.Request, found *document.Problems, outside Services) *Plan {
	root := provision.NewRoot(req)
	return &Plan{
		Ctx: ctx, Root: root, Outside: outside,
		reporter: reporter{root, req.Parts, found}, effects: effects{planned: root}, notes: notes{FileOwners: map[string]bool{}},
	}
}

// A task is one module's share of the document.
type task struct {
	Config
	stage  dispatch.Phase
	failed bool
}

// Run reads a request's parts as a document of the shape top, and plans it. It returns
// the effects of the modules that have no problem, together with the problems of the others.
func Run(ctx context.Context, req *dispatch.Request, table []Module, top *shape.Shape, outside Services) (dispatch.Effects, error) {
	found := &document.Problems{}
	doc := document.Read(req, top, found)
	if len(doc) == 0 {
		return dispatch.Effects{}, found.Err()
	}
	var tasks []*task
	for _, m := range table {
		t := &task{stage: m.stage}
		t.failed = found.Fails(func() { t.Config = m.read(doc) })
		if t.Config != nil {
			tasks = append(tasks, t)
		}
	}
	p := newPlan(ctx, req, found, outside)
	for _, t := range tasks {
		if c, ok := t.Config.(Preparer); ok {
			t.failed = found.Fails(func() { c.Prepare(p) }) || t.failed
		}
	}
	for _, t := range tasks {
		p.stage = t.stage
		before := p.effects
		failed := found.Fails(func() { t.Plan(p) })
		if failed || t.failed {
			p.effects = before
		}
	}
	return result(p)
}

// result returns what has been planned, in the form that dispatch takes.
func result(p *Plan) (dispatch.Effects, error) {
	all := dispatch.Effects{Files: p.files, Actions: p.actions, Claims: p.Claims}
	if len(p.lastSteps) > 0 {
		all.Afterwards = dispatch.HandlerFunc(func(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
			last := newPlan(ctx, req, &document.Problems{}, p.Outside)
			for _, step := range p.lastSteps {
				step(last)
			}
			return result(last)
		})
	}
	return all, p.found.Err()
}
