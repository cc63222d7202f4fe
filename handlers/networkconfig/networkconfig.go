// Package networkconfig handles text/x-network-config: cloud-init's network
// configuration of version 1 or 2, as a signed entry. It is written for
// systemd-networkd or NetworkManager, whichever the root runs, in the first
// stage of a run.
package networkconfig

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Register adds the handler of text/x-network-config to r, and has it follow up
// on the files for a network daemon that any entry writes.
func Register(r *dispatch.Registry) {
	r.Register(network.MediaType, dispatch.HandlerFunc(plan))
	r.Declare(network.MediaType, dispatch.Traits{Template: true, Joint: true})
	r.Watch("network-files", func(name string) bool { return network.ReaderOf(name) != "" }, dispatch.HandlerFunc(planPlain))
}

func plan(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	if len(req.Parts) > 1 {
		return dispatch.Effects{}, req.Parts[1].Malformed(0, "a bundle can have only one entry of this type, as each describes the whole network; merge them")
	}
	doc, err := network.ParseSigned(req.Entry.Bytes())
	if err != nil {
		return dispatch.Effects{}, report(req.MalformedAt, err)
	}
	if req.NoRoot {
		return outline(doc), nil
	}
	system := network.InspectPlanned(req.Root, req)
	p, err := system.PlanSigned(doc, provision.Cards(req.Live))
	if err != nil {
		refuse := func(at dispatch.Position, format string, args ...any) error {
			return req.Refuse(at.Line, format, args...)
		}
		return dispatch.Effects{}, report(refuse, err)
	}
	effects := dispatch.Effects{Warnings: p.Warnings, Claims: dispatch.Claims{Network: true}}
	if len(p.Files) == 0 {
		return effects, nil
	}
	write := dispatch.Action{ID: "files", Phase: dispatch.Network, Summary: "set up " + strings.Join(p.Summary, "; "), Files: provision.NetworkFiles(p)}
	if len(p.Summary) == 0 {
		write.Summary = "remove the network of an earlier bundle"
	}
	// A step runs when the entry or its files have changed.
	step := func(id, summary string, run func(context.Context, network.Exec) error) dispatch.Action {
		return dispatch.Action{ID: id, Summary: summary, Phase: dispatch.Network, Input: req.Entry.Bytes(), Drifted: p.Changed, Run: provision.WithNetworkTools(run)}
	}
	effects.Actions = []dispatch.Action{write}
	if req.Live && system.Running() {
		if len(doc.NetplanOnly) > 0 {
			effects.Actions = slices.Insert(effects.Actions, 0, step("check", "have netplan check the document", p.CheckWithNetplan))
		}
		effects.Actions = append(effects.Actions, step("activate", "put the network into effect", p.Activate))
	}
	return effects, nil
}

// outline is the plan where there is no root, and so no telling which files to write.
func outline(doc *network.Document) dispatch.Effects {
	effects := dispatch.Effects{Warnings: doc.Remarks(), Positions: map[string]dispatch.Position{}}
	for i, w := range doc.Warnings {
		effects.Warnings[i], effects.Positions[w.Message] = w.Message, dispatch.Position{Line: w.Line, Column: w.Column}
	}
	if devices := doc.Describe(); len(devices) > 0 {
		effects.Actions = []dispatch.Action{{ID: "files", Phase: dispatch.Network, Summary: "set up " + strings.Join(devices, "; "), Files: []dispatch.File{}}}
	}
	return effects
}

// report turns each of the joined errors into one of the entry's, at its line.
func report(as func(at dispatch.Position, format string, args ...any) error, err error) error {
	if joined, ok := err.(interface{ Unwrap() []error }); ok { //nolint:errorlint // only the top is a join
		var all []error
		for _, err := range joined.Unwrap() {
			all = append(all, report(as, err))
		}
		return errors.Join(all...)
	}
	if e, ok := errors.AsType[*network.Error](err); ok {
		return as(dispatch.Position{Line: e.Line, Column: e.Column}, "%s", e.Message)
	}
	return as(dispatch.Position{}, "%w", err)
}
