// Package module is the frame for cloud-config's modules: what one is, what it
// gets to plan with, and how a table of them is run.
package module

import (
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

// New returns a module with these fields.
func New(own shape.Keys, stage dispatch.Phase, read func(doc document.Fields) Config) Module {
	return Module{Keys: own, stage: stage, read: read}
}

// A Config is what a module has read. It is planned even after a problem, so
// that one dry run lists them all, and must cope with the zero values that
// stand for bad ones.
type Config interface {
	Plan(p *Plan)
}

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
)

// Row returns the point's row in the table.
func (at Point) Row() Module {
	return New(nil, dispatch.Late, func(document.Fields) Config { return at })
}

type postponed struct {
	until Point
	step  func()
}

// Plan runs the steps that wait for the point.
func (at Point) Plan(p *Plan) {
	for _, waiting := range p.postponed {
		if waiting.until == at {
			waiting.step()
		}
	}
}
