//go:build linux

package unit

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

const (
	etc     = configDir + "/"
	vendor  = "usr/lib/systemd/system/"
	service = "[Service]\nExecStart=/bin/true\n"
	wanted  = service + "[Install]\nWantedBy=multi-user.target\n"
)

// A tree maps paths to content, or to "-> " and a link's target.
type tree map[string]string

func (tr tree) write(t *testing.T, root string) {
	t.Helper()
	for name, content := range tr {
		path := filepath.Join(root, name)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if target, isLink := strings.CutPrefix(content, "-> "); err == nil && isLink {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(content), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

// listing returns the files under etc/systemd/system, and where the links point.
func listing(t *testing.T, root string) []string {
	t.Helper()
	var lines []string
	dir := os.DirFS(filepath.Join(root, configDir))
	_ = fs.WalkDir(dir, ".", func(name string, d fs.DirEntry, err error) error {
		if target, linkErr := fs.ReadLink(dir, name); linkErr == nil {
			lines = append(lines, name+" -> "+target)
		} else if err == nil && !d.IsDir() {
			lines = append(lines, name)
		}
		return nil
	})
	return lines
}

// entry takes a name, followed by any parameters: "a.service; start=no".
func entry(nameAndParams, content string) agenttest.Entry {
	name, _, _ := strings.Cut(nameAndParams, ";")
	return agenttest.Entry{Header: textar.Header{Name: name, Type: textar.Type(mediaType + nameAndParams[len(name):])}, Content: content}
}

func newAgent(t *testing.T, root tree) *dispatch.Agent {
	t.Helper()
	a := agenttest.New(t)
	Register(a.Handlers)
	root.write(t, a.Root)
	return a
}

func apply(t *testing.T, a *dispatch.Agent, entries ...agenttest.Entry) error {
	t.Helper()
	_, err := a.Apply(t.Context(), "b", agenttest.Bundle(t, entries...))
	return err
}

func TestLinksMatchSystemctl(t *testing.T) {
	systemctl := testenv.NeedTool(t, "systemctl")
	install := func(lines ...string) string { return service + "[Install]\n" + strings.Join(lines, "\n") + "\n" }
	for name, tt := range map[string]struct {
		unit string
		root tree
	}{
		"lists":   {"a.service", tree{etc + "a.service": install("WantedBy=x.target  y.service", "RequiredBy=z.target", "Alias=b.service a.service")}},
		"cleared": {"a.service", tree{etc + "a.service": install("WantedBy=x.target", "WantedBy=", `WantedBy="y.target"`)}},
		"continued": {"a.service", tree{etc + "a.service": "\ufeff" + strings.ReplaceAll(
			install(`# a comment \`, `WantedBy = x.target\`, "; another", "y.target  "), "\n", "\r\n")}},
		"long line": {"a.service", tree{etc + "a.service": install("WantedBy=x.target" + strings.Repeat(" ", 5000) + "y.target")}},
		"also": {"a.service", tree{
			etc + "a.service":   install("Also=a.socket"),
			vendor + "a.socket": "[Socket]\nListenStream=1\n[Install]\nWantedBy=sockets.target\nAlso=a.service",
		}},
		"default instance": {"a@.service", tree{etc + "a@.service": install("WantedBy=x.target %i.target", "DefaultInstance=%p-1", "Alias=b@.service")}},
		"instance":         {`a@x\x2dy.service`, tree{vendor + "a@.service": install("WantedBy=x.target dev-%i.device", "DefaultInstance=no", "Alias=b@.service")}},
		"template by one":  {"a@.service", tree{etc + "a@.service": install("WantedBy=b@.target")}},
		"own file":         {"a@1.service", tree{vendor + "a@.service": wanted, etc + "a@1.service": install("WantedBy=x.target")}},
		"specifiers": {"a-b@c.service", tree{
			vendor + "a-b@.service": install("WantedBy=%j.target %p.target %N.target x-%u-%U.target %o-%w.target"),
			"etc/os-release":        "ID=some\nVERSION_ID=\"7\"\n",
		}},
		"drop-ins": {"a@1.service", tree{
			vendor + "a@.service":          wanted,
			vendor + "a@.service.d/1.conf": "[Install]\nWantedBy=hidden.target\n",
			etc + "a@.service.d/1.conf":    "[Install]\nWantedBy=\nWantedBy=x.target\n",
			etc + "a@1.service.d/2.conf":   "[Install]\nRequiredBy=y.target\n",
			etc + "a@1.service.d/3.txt":    "[Install]\nRequiredBy=ignored.target\n",
		}},
		"vendor's alias": {"b.service", tree{vendor + "a.service": wanted, vendor + "b.service": "-> a.service"}},
	} {
		t.Run(name, func(t *testing.T) {
			theirs := t.TempDir()
			tt.root.write(t, theirs)
			if out, err := testenv.Command(t, systemctl, "--root", theirs, "enable", tt.unit).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			want := listing(t, theirs)
			if !strings.Contains(strings.Join(want, ""), "->") {
				t.Fatal("systemctl made no link")
			}

			// Where the unit is in etc, it is once in the root and once in the entry.
			for _, content := range slices.Compact([]string{"", tt.root[etc+tt.unit]}) {
				root := maps.Clone(tt.root)
				if content != "" {
					delete(root, etc+tt.unit)
				}
				a := newAgent(t, root)
				if err := apply(t, a, entry(tt.unit, content)); err != nil {
					t.Fatal(err)
				}
				if got := listing(t, a.Root); !slices.Equal(got, want) {
					t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
				}
			}
		})
	}
}

func TestFiles(t *testing.T) {
	const wants = "multi-user.target.wants/"
	for name, tt := range map[string]struct {
		root    tree
		entries []agenttest.Entry
		want    []string
	}{
		"full name":    {nil, []agenttest.Entry{entry(etc+"a.service", wanted)}, []string{"a.service", wants + "a.service -> /" + etc + "a.service"}},
		"no [Install]": {nil, []agenttest.Entry{entry("a.service", service)}, []string{"a.service"}},
		"not enabled":  {nil, []agenttest.Entry{entry("a.service; enable=no", wanted)}, []string{"a.service"}},
		"upheld": {nil, []agenttest.Entry{entry("a.service", service+"[Install]\nUpheldBy=x.target")},
			[]string{"a.service", "x.target.upholds/a.service -> /" + etc + "a.service"}},
		"disabled": {
			tree{vendor + "a.service": wanted + "Alias=b.service c.service", etc + wants + "a.service": "-> /lib/systemd/system/a.service",
				etc + "b.service": "-> /lib/systemd/system/a.service", etc + "c.service": "-> /lib/systemd/system/other.service"},
			[]agenttest.Entry{entry("a.service; enable=false", "")}, []string{"c.service -> /lib/systemd/system/other.service"}},
		"enabled already": {tree{vendor + "a.service": wanted, etc + wants + "a.service": "-> /lib/systemd/system/a.service"},
			[]agenttest.Entry{entry("a.service", "")}, []string{wants + "a.service -> /lib/systemd/system/a.service"}},
		"masked": {nil, []agenttest.Entry{entry("a.timer; mask=yes", "\n")}, []string{"a.timer -> /dev/null"}},
		"unmasked": {tree{vendor + "a.service": wanted, etc + "a.service": "-> /dev/null"},
			[]agenttest.Entry{entry("a.service; mask=no", "")}, []string{wants + "a.service -> /" + vendor + "a.service"}},
		"drop-in": {tree{vendor + "a.service": wanted}, []agenttest.Entry{entry("a.service.d/x.conf", service), entry("service.d/y.conf", ""), entry("user-.slice.d/z.conf", "[Slice]\n")},
			[]string{"a.service.d/x.conf", "service.d/y.conf", "user-.slice.d/z.conf"}},
		"drop-in that enables": {nil, []agenttest.Entry{entry("a.service.d/x.conf", "[Install]\nWantedBy=x.target"), entry("a.service", wanted)},
			[]string{"a.service", "a.service.d/x.conf", wants + "a.service -> /" + etc + "a.service", "x.target.wants/a.service -> /" + etc + "a.service"}},
		"instances, either side of their template": {nil, []agenttest.Entry{entry("a@1.service", ""), entry("a@.service", wanted), entry("a@2.service", "")},
			[]string{"a@.service", wants + "a@1.service -> /" + etc + "a@.service", wants + "a@2.service -> /" + etc + "a@.service"}},
		"a plain entry's unit": {nil, []agenttest.Entry{entry("a.service", ""), {Header: textar.Header{Name: vendor + "a.service"}, Content: wanted}},
			[]string{wants + "a.service -> /" + vendor + "a.service"}},
		"each in the other's Also": {nil, []agenttest.Entry{entry("a.service", wanted+"Alias=c.service\nAlso=b.service"), entry("b.service", wanted+"Also=a.service")},
			[]string{"a.service", "b.service", "c.service -> /" + etc + "a.service", wants + "a.service -> /" + etc + "a.service", wants + "b.service -> /" + etc + "b.service"}},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAgent(t, tt.root)
			for range 2 {
				if err := apply(t, a, tt.entries...); err != nil {
					t.Fatal(err)
				}
				if got := listing(t, a.Root); !slices.Equal(got, tt.want) {
					t.Errorf("got %q\nwant %q", got, tt.want)
				}
			}
		})
	}
}

func TestWhatStarts(t *testing.T) {
	root := tree{vendor + "static.service": service, vendor + "v.service": wanted, vendor + "job.timer": "[Timer]\n",
		vendor + "s.socket": "[Install]\nWantedBy=sockets.target\n"}
	for _, tt := range []struct{ entry, content, want, warning string }{
		{"a.service", wanted, "start or restart a.service", ""},
		{"a.service; start=no", wanted, "", ""},
		{"a.service; enable=no", wanted, "restart a.service if it is running", ""},
		{"a.service; enable=no; start=yes", wanted, "start or restart a.service", ""},
		{"a.service", service, "restart a.service if it is running", "no [Install]"},
		{"job.service", service, "restart job.service if it is running", ""},
		{"a.service", service + "[Install]\nWantedBy=shutdown.target", "restart a.service if it is running", ""},
		{"s.service", service + "[Install]\nAlso=s.socket", "restart s.service if it is running, start s.socket", ""},
		{"a.service", wanted + "Also=gone.socket", "start or restart a.service", "gone.socket"},
		{"a@.service", wanted, "restart a@.service if it is running", ""},
		{"a@.service", wanted + "DefaultInstance=x", "restart a@.service if it is running, start a@x.service", ""},
		{"srv.mount", "[Mount]\n[Install]\nWantedBy=local-fs.target", "start srv.mount", ""},
		{"v.service", "", "start v.service", ""},
		{"static.service", "", "start static.service", ""},
		{"later.service; enable=no; start=yes", "", "start later.service", ""},
		{"v.service; mask=yes", "", "stop v.service", ""},
		{"v.service.d/x.conf", service, "restart v.service if it is running", ""},
		{"textar-agent.service.d/x.conf", service, "", ""},
	} {
		a := agenttest.New(t)
		root.write(t, a.Root)
		var p *planner
		a.Handlers.Register(mediaType, dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
			p = &planner{req: req, content: req.Entry.Bytes()}
			if err := p.readEntry(); err != nil {
				return dispatch.Effects{}, err
			}
			err := p.plan()
			p.planAction()
			return p.effects, err
		}))
		if err := apply(t, a, entry(tt.entry, tt.content)); err != nil {
			t.Fatalf("%s: %v", tt.entry, err)
		}
		if got := p.change.summary(); got != strings.TrimSuffix("reload systemd, "+tt.want, ", ") {
			t.Errorf("%s: %q, want %q", tt.entry, got, tt.want)
		}
		if got := strings.Join(p.effects.Warnings, ""); !strings.Contains(got, tt.warning) || tt.warning == "" && got != "" {
			t.Errorf("%s: warned %q, want %q", tt.entry, got, tt.warning)
		}
		if len(p.effects.Actions) > 0 {
			t.Errorf("%s: an action in a root that is not live", tt.entry)
		}
	}
}

func TestRefusals(t *testing.T) {
	root := tree{etc + "mine.service": wanted, etc + "masked.service": "-> /dev/null", vendor + "bad.service": "[Unit]\nSECRET\n",
		vendor + "x.service": "-> y.service", vendor + "y.service": "-> x.service", vendor + "t@.service": wanted,
		vendor + "more@.service": "[Install]\nAlso=more@%ia.service more@%ib.service\n"}
	for _, tt := range []struct {
		entry, content string
		line           int // of the content
		want           string
	}{
		{"a.servce", service, 0, "not a unit's name"},
		{"a b.service", service, 0, "not a unit's name"},
		{"@a.service", service, 0, "not a unit's name"},
		{vendor + "a.service", service, 0, "make it a plain file"},
		{"a.service.d/x.cfg", service, 0, "end its name in .conf"},
		{"a.service; enabled=yes", wanted, 0, `unknown parameter "enabled"`},
		{"a.service; start=SECRET", wanted, 0, "neither yes nor no"},
		{"a.service; mask=yes; start=yes", "", 0, "masked unit cannot"},
		{"a.service; mask=yes", wanted, 0, "leave the entry empty"},
		{"a.service.d/x.conf; mask=yes", "", 0, "does not apply to a drop-in"},
		{"service.d/x.conf; start=yes", service, 0, "many units share"},
		{"a.service", "# only a comment\n", 0, "neither the root nor the bundle"},
		{"a.service", "A=SECRET\n" + service, 1, "before any section"},
		{"a.service", "[Service] SECRET\n", 1, "stand alone"},
		{"a.service", "[Service]\nExecStart=a \\ \n  SECRET\n", 3, "very last character"},
		{"a.service", "[Unit]\n\n[service]\n", 3, "[Unit], [Service], [Install]"},
		{"a.timer", service, 1, "a timer has no such section"},
		{"a.service", service + "[Install]\nWantedby=x.target\n", 4, "no key Wantedby"},
		{"a.service", service + "[Install]\nWantedBy=../../SECRET.target\n", 4, "not a unit's name"},
		{"a.service", service + "[Install]\nWantedBy=%b.target\n", 4, "specifier"},
		{"a.service", service + "[Install]\nAlias=a.socket\n", 4, "Alias= does not fit"},
		{"a@.service", wanted + "DefaultInstance=a/SECRET\n", 5, "DefaultInstance="},
		{"a.service", "\xff\xfe[\x00", 0, "UTF-16"},
		{"a.service", service + "Environment=\xe9\n", 0, "not UTF-8"},
		{"a.service; enable=yes", service, 0, "no [Install]"},
		{"a@.service; enable=yes", wanted, 0, "no instance to enable"},
		{"a@.service; start=yes", wanted, 0, "template cannot run"},
		{"t@.service", "", 0, "name an instance"},
		{"a.service", wanted + "Alias=mine.service\n", 0, "would destroy"},
		{"mine.service; mask=yes", "", 0, "would destroy"},
		{"masked.service", "", 0, "mask=no"},
		{"bad.service", "", 0, "line 2 of " + vendor + "bad.service"},
		{"x.service", "", 0, "circle"},
		{"more@a.service", "", 0, "more than 64"},
	} {
		a := newAgent(t, root)
		before := listing(t, a.Root)
		got := fmt.Sprint(apply(t, a, entry(tt.entry, tt.content)))
		// The entry's header is line 2 of the bundle.
		if !strings.Contains(got, tt.want) || !strings.Contains(got, fmt.Sprintf("b:%d: ", 2+tt.line)) || strings.Contains(got, "SECRET") {
			t.Errorf("%s: got %s\nwant %q at line %d", tt.entry, got, tt.want, 2+tt.line)
		}
		if after := listing(t, a.Root); !slices.Equal(before, after) {
			t.Errorf("%s: the root changed to %q", tt.entry, after)
		}
	}
}

func TestLinksPassThePolicy(t *testing.T) {
	a := newAgent(t, nil)
	a.Policy.Files.Deny = []string{etc + "*.wants/**"}
	if err := apply(t, a, entry("a.service", wanted)); !strings.Contains(fmt.Sprint(err), "files.deny") {
		t.Errorf("got %v", err)
	}
}
