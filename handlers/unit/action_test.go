//go:build linux

package unit

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
)

// fakeSystem is a manager and a runner that records the jobs that have an effect.
type fakeSystem struct {
	running map[string]int64 // since when; the file "f" was written at 100
	once    map[string]error
	jobs    []string
}

func (s *fakeSystem) Root() fs.FS { return fstest.MapFS{"f": {ModTime: time.Unix(100, 0)}} }

func (s *fakeSystem) Once(key string, f func() error) error {
	if _, done := s.once[key]; !done {
		s.once[key] = f()
	}
	return s.once[key]
}

func (s *fakeSystem) HasFailed(_ context.Context, unit string) (bool, error) {
	return strings.HasPrefix(unit, "failed"), nil
}

func (s *fakeSystem) Reload(context.Context) error {
	s.jobs = append(s.jobs, "reload")
	return nil
}

func (s *fakeSystem) up(verb, unit string) error {
	s.jobs = append(s.jobs, verb+" "+unit)
	if strings.HasPrefix(unit, "broken") {
		return errors.New("failed")
	}
	s.running[unit] = 200
	return nil
}

func (s *fakeSystem) Start(_ context.Context, unit string) error {
	if s.running[unit] != 0 {
		return nil
	}
	return s.up("start", unit)
}

func (s *fakeSystem) Restart(_ context.Context, unit string) error { return s.up("restart", unit) }

func (s *fakeSystem) Stop(_ context.Context, unit string) error {
	s.jobs = append(s.jobs, "stop "+unit)
	delete(s.running, unit)
	return nil
}

func (s *fakeSystem) ResetFailed(_ context.Context, unit string) error {
	s.jobs = append(s.jobs, "reset "+unit)
	return nil
}

func (s *fakeSystem) RunningSince(_ context.Context, unit string) (time.Time, error) {
	if s.running[unit] == 0 {
		return time.Time{}, nil
	}
	return time.Unix(s.running[unit], 0), nil
}

func (s *fakeSystem) Instances(_ context.Context, template string) ([]string, error) {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.running)), func(unit string) bool { return name(unit).with("") != name(template) }), nil
}

func TestJobs(t *testing.T) {
	const a = "a.service"
	unit := change{start: []name{a}, restart: a, file: "f", differs: true}
	dropIn := change{restart: a, file: "f", differs: true}
	same := change{start: []name{a}, restart: a, file: "f"}
	socket := func(n name) change {
		return change{start: []name{n}, serves: map[name]name{n: a}}
	}
	for name, tt := range map[string]struct {
		running map[string]int64
		changes []change
		want    string
	}{
		"new, with a drop-in after":     {nil, []change{unit, dropIn}, "start a.service"},
		"new, with a drop-in before":    {nil, []change{dropIn, unit}, "start a.service"},
		"changed twice":                 {map[string]int64{a: 50}, []change{dropIn, unit}, "restart a.service"},
		"started before the reload":     {map[string]int64{a: 150}, []change{dropIn}, "restart a.service"},
		"unchanged":                     {map[string]int64{a: 150}, []change{same}, ""},
		"written by a run cut short":    {map[string]int64{a: 50}, []change{same}, "restart a.service"},
		"drop-in of a stopped unit":     {nil, []change{dropIn}, ""},
		"masked":                        {map[string]int64{a: 50}, []change{{stop: a}, {stop: "b.service"}}, "stop a.service, reset a.service, reset b.service"},
		"template":                      {map[string]int64{"t@1.service": 50, "t@2.service": 50, a: 50}, []change{{restart: "t@.service", differs: true}}, "restart t@1.service, restart t@2.service"},
		"socket after its service":      {map[string]int64{a: 50}, []change{socket("a.socket")}, "stop a.service, start a.socket, start a.service"},
		"socket that listens already":   {map[string]int64{a: 50, "a.socket": 50}, []change{socket("a.socket")}, ""},
		"service outlives a bad socket": {map[string]int64{a: 50}, []change{socket("broken.socket")}, "stop a.service, start broken.socket, start a.service, failed"},
	} {
		s := &fakeSystem{running: map[string]int64{}, once: map[string]error{}}
		maps.Copy(s.running, tt.running)
		for _, c := range tt.changes {
			if err := c.apply(t.Context(), s, s); err != nil {
				s.jobs = append(s.jobs, err.Error())
			}
		}
		if got := strings.Join(s.jobs, ", "); got != strings.TrimSuffix("reload, "+tt.want, ", ") {
			t.Errorf("%s: got %q, want %q", name, got, tt.want)
		}
	}
}

func TestWhenTheActionRuns(t *testing.T) {
	const (
		a, b = wanted, wanted + "# another version\n"
		file = etc + "a.service"
		link = etc + "multi-user.target.wants/a.service"
	)
	agent := agenttest.New(t)
	s := &fakeSystem{running: map[string]int64{}}
	agent.Handlers.Register(mediaType, dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		p := &planner{req: req, content: req.Entry.Bytes()}
		err := errors.Join(p.readEntry(), p.plan())
		p.effects.Actions = []dispatch.Action{p.action(s)}
		return p.effects, err
	}))
	edit := func() { tree{file: b}.write(t, agent.Root) }
	disable := func() {
		delete(s.running, "a.service")
		if err := os.Remove(filepath.Join(agent.Root, link)); err != nil {
			t.Fatal(err)
		}
	}
	cutShort := func() {
		edit()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		cut := *agent
		cut.Notify = func(step dispatch.Step) {
			if step.Status == dispatch.Done {
				cancel()
			}
		}
		if _, err := cut.Apply(ctx, "b", agenttest.Bundle(t, entry("a.service", a))); err == nil {
			t.Fatal("the run was not cut short")
		}
	}
	for _, tt := range []struct {
		name          string
		before        func()
		content, want string
	}{
		{"first", nil, a, "reload, start a.service"},
		{"the same", nil, a, ""},
		{"changed", nil, b, "reload, restart a.service"},
		{"changed back", nil, a, "reload, restart a.service"},
		{"edited by hand", edit, a, "reload, restart a.service"},
		{"edited in the same way again", edit, a, "reload, restart a.service"},
		{"cut short after the files", cutShort, a, "reload, restart a.service"},
		{"disabled by hand", disable, a, "reload, start a.service"},
		{"the same again", nil, a, ""},
	} {
		if tt.before != nil {
			tt.before()
		}
		s.jobs = nil
		if err := apply(t, agent, entry("a.service", tt.content)); err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(s.jobs, ", "); got != tt.want {
			t.Errorf("%s: got %q, want %q", tt.name, got, tt.want)
		}
	}
}
