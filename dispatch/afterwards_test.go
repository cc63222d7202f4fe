//go:build linux

package dispatch_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

func TestAfterwardsSeesTheWholeBundle(t *testing.T) {
	a := agenttest.New(t)
	a.Handlers.Register("text/x-test", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		name := req.Entry.Name
		sign := dispatch.File{Path: "signed", Edit: func(old []byte) ([]byte, error) { return fmt.Appendf(nil, "%s%s", old, name), nil }}
		return dispatch.Effects{
			Files:   []dispatch.File{{Path: "conf/" + name}},
			Actions: []dispatch.Action{{Run: func(context.Context, *dispatch.Runner) error { return nil }, Forecast: []dispatch.File{sign}}},
			Afterwards: dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
				seen := fmt.Appendf(nil, "%s %s", req.Planned("conf/*"), req.Forecast("signed"))
				return dispatch.Effects{Files: []dispatch.File{{Path: "seen-by-" + name, Content: dispatch.Bytes(seen)}}}, nil
			}),
		}, nil
	}))
	if _, err := a.Apply(t.Context(), "b", agenttest.Bundle(t,
		agenttest.Entry{Header: textar.Header{Name: "a", Type: "text/x-test"}},
		agenttest.Entry{Header: textar.Header{Name: "b", Type: "text/x-test"}},
		agenttest.Entry{Header: textar.Header{Name: "conf/plain"}},
	)); err != nil {
		t.Fatal(err)
	}
	if seen, _ := os.ReadFile(filepath.Join(a.Root, "seen-by-a")); string(seen) != "[conf/a conf/b conf/plain] ab" {
		t.Errorf("the first entry saw %q", seen)
	}
	if _, err := os.Stat(filepath.Join(a.Root, "signed")); err == nil {
		t.Error("a forecast was written")
	}
}

func TestAnActionsFilesPassThePolicy(t *testing.T) {
	for name, refusal := range map[string]string{"srv/fetched": "", "etc/textar-agent/policy.d/a.yaml": "protect_agent"} {
		a := agenttest.New(t)
		a.Handlers.Register("text/x-test", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
			return dispatch.Effects{Actions: []dispatch.Action{{Run: func(ctx context.Context, r *dispatch.Runner) error {
				return r.WriteFiles(ctx, dispatch.File{Path: "srv/first"}, dispatch.File{Path: name})
			}}}}, nil
		}))
		_, err := a.Apply(t.Context(), "b", agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: "a", Type: "text/x-test"}}))
		if (err == nil) != (refusal == "") || !strings.Contains(fmt.Sprint(err), refusal) {
			t.Errorf("writing %s gives %v", name, err)
		}
		for _, name := range []string{"srv/first", name} {
			if _, err := os.Stat(filepath.Join(a.Root, name)); (err == nil) != (refusal == "") {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}
