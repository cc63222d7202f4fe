//go:build linux

package dispatch_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

func TestActionsRememberAndWarn(t *testing.T) {
	r, seen := newRig(t, ""), ""
	dir := r.StateDir
	r.Handlers.Register("test/memory", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		value, complete := req.Recall("runs")
		seen = fmt.Sprintf("%q, complete %t, later %t", value, complete, req.LaterBoot)
		return dispatch.Effects{Actions: []dispatch.Action{{ID: "count", Summary: "count", Frequency: dispatch.PerBoot, Run: func(_ context.Context, run *dispatch.Runner) error {
			run.Warn("run %d", len(value)+1)
			r.check(run.Remember("runs", value+"x"))
			if onDisk, err := state.Read(dir); err != nil || onDisk.Memory["runs"] != value+"x" {
				t.Errorf("it is not on the disk yet (%v)", err)
			}
			return nil
		}}}}, nil
	}))
	bundle := r.signed(typed("a", "test/memory", ""))
	boot := func(b dispatch.Boot, want string) {
		t.Helper()
		r.Boot = &b
		if r.apply(bundle); seen != want {
			t.Errorf("got %s, want %s", seen, want)
		}
	}
	boot(dispatch.Boot{InstanceID: "one"}, `"", complete true, later false`)
	boot(dispatch.Boot{InstanceID: "one"}, `"x", complete true, later true`)
	saved, err := state.Read(dir)
	r.check(err)
	contains(t, strings.Join(saved.Setup.Warnings, "\n"), "a: run 2")
	boot(dispatch.Boot{InstanceID: "two", SameMachine: true}, `"xx", complete true, later false`)
	boot(dispatch.Boot{InstanceID: "clone"}, `"", complete true, later false`)

	// An older agent's state lacks the field.
	text, err := os.ReadFile(dir + "/state.json")
	r.check(err)
	r.check(os.WriteFile(dir+"/state.json", []byte(strings.Replace(string(text), `"remembered"`, `"unknown"`, 1)), 0o600))
	boot(dispatch.Boot{InstanceID: "clone"}, `"x", complete false, later true`)
	boot(dispatch.Boot{InstanceID: "clone"}, `"xx", complete true, later true`)
}
