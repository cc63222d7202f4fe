// Package module is the frame for cloud-config's modules: what one is, what it
// gets to plan with, and how a table of them is run.
package module

import (
	"context"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
)

// A Module carries out a few related keys of the top level.
type Module struct {
	// Keys are the module's own. No two modules share one.
	Keys shape.Keys
	// stage is when its actions run, unless an action names another.
	stage dispatch.Phase
	// read checks the keys and returns what they ask for, or nil for nothing.
	// It sees the whole document, and nothing of the root.
	read func(doc document.Fields) Config
}

// New returns a module that reads its own keys with read, and acts in a stage.
func New(own shape.Keys, stage dispatch.Phase, read func(doc document.Fields) Config) Module {
	return Module{Keys: own, stage: stage, read: read}
}

// A Config is what a module has read. It is planned even after a problem, so
// that one dry run lists them all, and must cope with the zero values that
// stand for bad ones.
type Config interface {
	Plan(p *Plan)
}

// A PlanFunc is a [Config] that needs no type of its own.
type PlanFunc func(p *Plan)

// Plan calls f.
func (f PlanFunc) Plan(p *Plan) { f(p) }

// A Preparer is a config that has something to tell the modules above it, such
// as a package that is about to be installed. All prepare before any plans.
type Preparer interface {
	Prepare(p *Plan)
}

// A Point is a row of the table with no keys. It gives a late place in the order
// to work that belongs to a module above it.
type Point int

// The points.
const (
	// ImportKeys follows the trust store, and precedes anything else that may fail.
	ImportKeys Point = iota
	// FetchFiles follows the name servers and the trust store.
	FetchFiles
	// MountAll follows the packages that a network filesystem needs.
	MountAll
	// DeferredFiles follows all that installs software.
	DeferredFiles
	pointCount
)

// Row returns the point's row in the table, which runs the steps that wait for the point.
func (at Point) Row() Module {
	runPostponed := PlanFunc(func(p *Plan) {
		for _, step := range p.postponed[at] {
			step()
		}
	})
	return New(nil, dispatch.Late, func(document.Fields) Config { return runPostponed })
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
	all := dispatch.Effects{Files: p.files, Actions: p.actions, Assets: p.assets, Claims: p.Claims}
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
