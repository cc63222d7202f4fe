//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// job writes each of the files in a step of its own, and then leaves a record.
func job(name string, stage dispatch.Phase, last bool, paths ...string) dispatch.Job {
	return dispatch.Job{Name: name, Phase: stage, Last: last, Plan: func(context.Context, *dispatch.Request, dispatch.Claims) (dispatch.JobEffects, error) {
		effects := dispatch.JobEffects{Records: map[string]string{name: "done"}}
		for _, path := range paths {
			effects.Actions = append(effects.Actions, dispatch.Action{ID: path, Summary: "write", Files: []dispatch.File{{Path: path}}})
		}
		return effects, nil
	}}
}

func TestJobsRunInTheBundlesStagesAndOutliveItsFailure(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{}
	r.Jobs = []dispatch.Job{
		job("last", dispatch.Files, true, "last"), job("first", dispatch.Early, false, "first"),
		job("blocked", dispatch.Early, true, "made/a", "after"),
		{Name: "broken", Phase: dispatch.Network, Plan: func(context.Context, *dispatch.Request, dispatch.Claims) (dispatch.JobEffects, error) {
			return dispatch.JobEffects{}, errors.New("no luck")
		}},
	}
	plan := r.fails(r.signed(file("a", ""), typed("hook", "text/cloud-boothook", "test -e first && touch made; exit 1\n")), "hook")
	if got := statuses(plan); got != "done,failed,failed,pending,done" {
		t.Errorf("the steps are %s", got)
	}
	r.want("last", "")
	r.wantNo("a")
	r.wantNo("after")
	contains(t, warnings(plan), "broken: no luck", "blocked: write: made/a")

	saved, err := state.Read(r.StateDir)
	r.check(err)
	if got := saved.Setup.Records; len(got) != 2 || got["first"] != "done" || got["last"] != "done" {
		t.Errorf("the records are %v", got)
	}
}

func TestJobsDoNotRunWithARefusedBundle(t *testing.T) {
	r := newRig(t, "")
	r.Boot, r.Jobs = &dispatch.Boot{}, []dispatch.Job{job("first", dispatch.Network, false, "first")}
	r.refuses(r.signed(file("etc/textar-agent/policy.yaml", "")), "protect_agent")
}

func TestABundleNeverRunsWithoutTheState(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{NoState: true}
	if _, err := r.try(r.signed(file("a", ""))); err == nil || !strings.Contains(err.Error(), "NoBundle") {
		t.Errorf("got %v", err)
	}
	r.wantNo("a")
}

func TestAJobThatMakesRoomWaitsUnlessTheBundleMayNeedIt(t *testing.T) {
	late := typed("late", "text/x-shellscript", "true\n")
	early := func(users ...string) dispatch.Handler {
		return dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
			nothing := func(context.Context, *dispatch.Runner) error { return nil }
			return dispatch.Effects{Actions: []dispatch.Action{{ID: "early", Summary: "early", Phase: dispatch.Early, Users: users, Run: nothing}}}, nil
		})
	}
	const waits, goesFirst = "ready grow online", "grow ready online"
	for name, tt := range map[string]struct {
		spare int64
		entry entry
		want  string
	}{
		"a small file":       {1 << 20, file("a", "a"), waits},
		"an account":         {1 << 20, typed("a", "test/account", ""), waits},
		"no room to spare":   {0, typed("a", "test/account", ""), goesFirst},
		"a large file":       {1 << 20, file("a", strings.Repeat("a\n", 1<<19)), goesFirst},
		"an early command":   {1 << 20, typed("a", "text/cloud-boothook", "true\n"), goesFirst},
		"another early step": {1 << 20, typed("a", "test/disk", ""), goesFirst},
	} {
		t.Run(name, func(t *testing.T) {
			var events []string
			r := newRig(t, "")
			r.Handlers.Register("test/account", early("ann"))
			r.Handlers.Register("test/disk", early())
			r.Boot = &dispatch.Boot{
				Ready:  func() { events = append(events, "ready") },
				Online: func(context.Context) { events = append(events, "online") },
			}
			grow := dispatch.Action{ID: "grow", Summary: "grow", Run: func(context.Context, *dispatch.Runner) error {
				events = append(events, "grow")
				return nil
			}}
			r.Jobs = []dispatch.Job{{Name: "grow", Phase: dispatch.Early, Plan: func(context.Context, *dispatch.Request, dispatch.Claims) (dispatch.JobEffects, error) {
				return dispatch.JobEffects{Actions: []dispatch.Action{grow}, SpareRoom: tt.spare}, nil
			}}}
			_, err := r.try(r.signed(tt.entry, late))
			r.check(err)
			if got := strings.Join(events, " "); got != tt.want {
				t.Errorf("got %q, want %q", got, tt.want)
			}
		})
	}
}
