// Package script handles shell scripts and boothooks, under the types that
// cloud-init gives them. A script runs with the interpreter on its #! line, or
// else with /bin/sh.
package script

import (
	"bytes"
	"context"

	"github.com/textaragent/textar-agent/dispatch"
)

// Register adds the handlers of text/x-shellscript, its -per-instance,
// -per-boot and -per-once forms, and text/cloud-boothook to r.
func Register(r *dispatch.Registry) {
	r.Register("text/x-shellscript", script(dispatch.PerInstance))
	r.Register("text/x-shellscript-per-instance", script(dispatch.PerInstance))
	r.Register("text/x-shellscript-per-boot", script(dispatch.PerBoot))
	r.Register("text/x-shellscript-per-once", script(dispatch.PerOnce))
	r.Register("text/cloud-boothook", dispatch.HandlerFunc(boothook))
}

func script(frequency dispatch.Frequency) dispatch.HandlerFunc {
	return func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		return dispatch.Effects{Actions: []dispatch.Action{{
			ID: "script", Summary: "run the script", Frequency: frequency, Command: &dispatch.Command{Script: req.Entry},
		}}}, nil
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
