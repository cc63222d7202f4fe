// Package script handles shell scripts and boothooks, under the types that
// cloud-init gives them. A script runs with the interpreter on its #! line, or
// else with /bin/sh.
package script

import (
	"bytes"
	"context"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/internal/cloudinitper"
	"github.com/textaragent/textar-agent/handlers/internal/whenchanged"
)

// Register adds the handlers of text/x-shellscript, its -per-instance,
// -per-boot and -per-once forms, and text/cloud-boothook to r.
func Register(r *dispatch.Registry) {
	cloudinitper.Register(r)
	for mediaType, handler := range map[string]dispatch.HandlerFunc{
		"text/x-shellscript":              script(dispatch.PerInstance),
		"text/x-shellscript-per-instance": script(dispatch.PerInstance),
		"text/x-shellscript-per-boot":     script(dispatch.PerBoot),
		"text/x-shellscript-per-once":     script(dispatch.PerOnce),
		"text/cloud-boothook":             boothook,
	} {
		r.Register(mediaType, handler)
		r.Declare(mediaType, dispatch.Traits{Template: true})
	}
}

func script(frequency dispatch.Frequency) dispatch.HandlerFunc {
	return func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		glob, err := whenchanged.Glob(req)
		if err != nil {
			return dispatch.Effects{}, err
		}
		a := dispatch.Action{ID: "script", Summary: "run the script", Frequency: frequency, WhenChanged: glob, Command: &dispatch.Command{Script: req.Entry}}
		if glob != "" && frequency != dispatch.PerBoot {
			a.Summary += ", and again whenever " + glob + " changes"
		}
		return dispatch.Effects{Actions: []dispatch.Action{a}}, nil
	}
}

func boothook(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	// cloud-init's marker comes before the #! line.
	text := req.Entry.Bytes()
	if first, rest, _ := bytes.Cut(text, []byte("\n")); string(bytes.TrimSpace(first)) == "#cloud-boothook" {
		text = rest
	}
	return dispatch.Effects{Actions: []dispatch.Action{{
		ID: "boothook", Summary: "run the boothook", Phase: dispatch.Early, Frequency: dispatch.PerBoot,
		Command: &dispatch.Command{Script: dispatch.Bytes(text)},
	}}}, nil
}
