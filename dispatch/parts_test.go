//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
)

// joint registers a handler that plans the entries of test/part together.
func (r *rig) joint(plan func(parts []*dispatch.Request) (dispatch.Effects, error)) {
	r.Handlers.Declare("test/part", dispatch.Traits{Joint: true, Template: true})
	r.Handlers.Register("test/part", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		return plan(req.Parts)
	}))
}

func TestPartsArePlannedInOneCall(t *testing.T) {
	r := newRig(t, "")
	r.joint(func(parts []*dispatch.Request) (dispatch.Effects, error) {
		var all []byte
		for _, part := range parts {
			all = append(all, part.Entry.Bytes()...)
		}
		return dispatch.Effects{Files: []dispatch.File{{Path: "all", Content: dispatch.Bytes(all), Part: 2}}}, nil
	})
	inner := typed("inner", "application/x-textar", string(r.unsigned(typed("b", "test/part", "nested\n"))))
	plan := r.apply(r.signed(typed("a", "test/part", "first\n"), inner, template("c", "test/part", "{{ 1 + 1 }}\n")))
	r.want("all", "first\nnested\n2\n")
	if got := plan.Files[0].Entry; got != "c" {
		t.Errorf("the file is %s's", got)
	}
}

func TestEachPartKeepsItsLinesAndItsSigners(t *testing.T) {
	r := newRig(t, "")
	r.joint(func(parts []*dispatch.Request) (dispatch.Effects, error) {
		parts[1].Warn(dispatch.Position{Line: 1}, "odd")
		return dispatch.Effects{}, errors.Join(parts[0].Malformed(2, "bad"), parts[1].Refuse(2, "worse"))
	})
	bundle := r.signed(typed("a", "test/part", "1\n2\n"), typed("b", "test/part", "1\n2\n"))
	r.rejects(true, bundle, "b:4: a: bad", "b:8: b: worse")
	plan, _ := r.try(bundle)
	contains(t, warnings(plan), "b:7: b: odd")

	r.Policy.Keys[2].Types = []string{"test/part"}
	r.joint(func([]*dispatch.Request) (dispatch.Effects, error) {
		return dispatch.Effects{Files: []dispatch.File{{Path: "etc/a"}, {Path: "etc/b", Part: 1}}}, nil
	})
	_, err := r.try(r.web.Sign(r.extend(r.signed(typed("a", "test/part", "")), typed("b", "test/part", ""))))
	if err == nil || strings.Contains(err.Error(), "etc/a") || !strings.Contains(err.Error(), "etc/b: the path is outside") {
		t.Errorf("got %v", err)
	}
}

func TestCommandsKeepTheirEntriesPlaces(t *testing.T) {
	r := newRig(t, "")
	r.joint(func([]*dispatch.Request) (dispatch.Effects, error) {
		run := func(context.Context, *dispatch.Runner) error { return nil }
		command := &dispatch.Command{Args: []string{"true"}}
		return dispatch.Effects{Actions: []dispatch.Action{
			{ID: "packages", Part: 1, Run: run}, {ID: "first", Command: command}, {ID: "second", Part: 1, Command: command}, {ID: "report", Run: run},
		}}, nil
	})
	var ids []string
	for _, s := range r.apply(r.signed(typed("a", "test/part", ""), script("s", ":"), typed("b", "test/part", ""))).Steps {
		ids = append(ids, s.Entry+":"+s.ID)
	}
	if got := strings.Join(ids, " "); got != "b:packages a:first s:script b:second a:report" {
		t.Errorf("the order is %s", got)
	}
}
