// Package cloudconfig handles text/cloud-config entries: the common keys of
// cloud-init's configuration, carried out natively.
//
// Whatever can be a file is planned as one, so it passes the policy, shows in
// a dry run and joins the transaction. The rest becomes actions that use the
// target root's own tools. A key that is absent does nothing.
//
// The work is divided among modules, each in a file of its own, and done in two
// passes. First each module reads its keys, which needs no root and finds what
// is wrong in the document itself. Then each plans what it read against the root.
//
// docs/cloud-init.md lists the keys, and where they differ from cloud-init's.
package cloudconfig

import (
	"context"
	"errors"
	"maps"

	"github.com/textaragent/textar-agent/dispatch"
)

// Register adds the handler of text/cloud-config to r.
func Register(r *dispatch.Registry) {
	r.Register("text/cloud-config", dispatch.HandlerFunc(plan))
	r.Declare("text/cloud-config", dispatch.Traits{Template: true, Joint: true})
}

// A module carries out a few related keys of the top level.
type module struct {
	// keys are the module's own. No two modules share one.
	keys keys
	// stage is when its actions run, unless an action names another.
	stage dispatch.Phase
	// read checks the keys and returns what they ask for, or nil for nothing.
	// It sees the whole document, and nothing of the root.
	read func(doc fields) config
}

// A config is what a module has read. It is planned even after a problem, so
// that one dry run lists them all, and must cope with the zero values that
// stand for bad ones.
type config interface {
	plan(p *planner)
}

// A preparer is a config that has something to tell the modules above it, such
// as a package that is about to be installed. All prepare before any plans.
type preparer interface {
	prepare(p *planner)
}

// modules is the table. Within a stage, actions run in this order, and a module
// that edits a file sees what those above it wrote.
func modules() []module {
	return []module{
		bootcmdModule(),
		writeFilesModule(),
		hostnameModule(),
		growpartModule(),
		disksModule(),
		mountsModule(),
		accountsModule(),
		resolvConfModule(),
		caCertsModule(),
		importKeysModule(),
		fetchedFilesModule(),
		aptModule(),
		yumModule(),
		packagesModule(),
		mountAllModule(),
		sshdModule(),
		snapModule(),
		timezoneModule(),
		localeModule(),
		keyboardModule(),
		ntpModule(),
		deferredFilesModule(),
		rsyslogModule(),
		ec2MetadataModule(),
		runcmdModule(),
		phoneHomeModule(),
		finalMessageModule(),
		powerStateModule(),
	}
}

// documentShape describes the top level.
func documentShape(table []module) *shape {
	all := otherKeys()
	for _, m := range table {
		maps.Copy(all, m.keys)
	}
	return object(all)
}

// A task is one module's share of one document.
type task struct {
	config
	stage  dispatch.Phase
	failed bool
}

func plan(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	return planWith(ctx, req, publicServices())
}

// planWith returns the effects of the modules that have no problem, together
// with the problems of the others.
func planWith(ctx context.Context, req *dispatch.Request, outside services) (dispatch.Effects, error) {
	table, found := modules(), &findings{}
	doc := readDocument(req, documentShape(table), found)
	if len(doc) == 0 {
		return dispatch.Effects{}, errors.Join(found.problems...)
	}
	var tasks []*task
	for _, m := range table {
		t := &task{stage: m.stage}
		t.failed = found.fails(func() { t.config = m.read(doc) })
		if t.config != nil {
			tasks = append(tasks, t)
		}
	}
	effects := newPlanner(ctx, req, found, outside).plan(tasks)
	return effects, errors.Join(found.problems...)
}
