//go:build linux

package boot

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A machine is a temporary root, and a metadata service on loopback.
type machine struct {
	t        *testing.T
	template Boot
	ops, web *testsign.Signer
	warnings []string
	console  []string
	// err and plans are those of the last boot.
	err   error
	plans Plans

	mu       sync.Mutex
	id       string // empty while the service is down
	userData []byte
}

func newMachine(t *testing.T, updates string) *machine {
	m := &machine{t: t, ops: testsign.New(t), web: testsign.New(t)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.mu.Lock()
		defer m.mu.Unlock()
		switch {
		case m.id == "":
			// Not a status that is retried, which would take a timeout to give up on.
			w.WriteHeader(http.StatusTeapot)
		case strings.HasSuffix(r.URL.Path, "instance-id"):
			fmt.Fprint(w, m.id)
		default:
			_, _ = w.Write(m.userData)
		}
	}))
	t.Cleanup(server.Close)

	agent := agenttest.New(t)
	agent.Handlers = handlers.Builtin()
	m.template = Boot{
		Agent: *agent, Machine: &source.Machine{Root: agent.Root}, ShortTimeout: time.Minute,
		Announce: func(message string) { m.console = append(m.console, message) },
		Warn:     func(message string) { m.warnings = append(m.warnings, message) },
	}
	m.write("policy.yaml", fmt.Sprintf(`version: 1
keys: [{name: ops, key: %s}, {name: web, key: %s, paths: [file]}]
boot: {updates: %s, sources: [{file: %s}, {name: hetzner, endpoint: %q}]}
`, m.ops.Public(), m.web.Public(), updates, m.path("local.textar"), server.URL))
	var err error
	if m.template.Agent.Policy, err = policy.Load(m.path("policy.yaml")); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m *machine) path(name string) string { return filepath.Join(m.template.Agent.Root, name) }

func (m *machine) write(name, content string) {
	if err := cmp.Or(os.MkdirAll(filepath.Dir(m.path(name)), 0o755), os.WriteFile(m.path(name), []byte(content), 0o644)); err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) serve(id string, userData []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.id, m.userData = id, userData
}

// bundle writes its version to a file, and logs each of its scripts.
func (m *machine) bundle(version string) []byte {
	entries := []agenttest.Entry{{Header: textar.Header{Name: "file"}, Content: "file" + version + "\n"}}
	for _, per := range []string{"boot", "instance", "once"} {
		entries = append(entries, agenttest.Entry{
			Header:  textar.Header{Name: per, Type: textar.Type("text/x-shellscript-per-" + per)},
			Content: "echo " + per + version + " >>log\n",
		})
	}
	return m.ops.Sign(agenttest.Bundle(m.t, entries...))
}

// boots checks the recorded result of a boot, and what it wrote and ran.
func (m *machine) boots(result state.Result, effects string) {
	m.t.Helper()
	b := m.template
	plans, err := b.Run(m.t.Context())
	m.plans = plans
	var seen []string
	for _, name := range []string{"file", "log"} {
		data, _ := os.ReadFile(m.path(name))
		seen = append(seen, strings.Fields(string(data))...)
		os.Remove(m.path(name))
	}
	journal, readErr := state.Read(m.path(state.DefaultDir))
	if readErr != nil {
		m.t.Fatal(readErr)
	}
	succeeded := result == state.Done || result == state.NothingToDo
	if got := strings.Join(seen, " "); got != effects || journal.Last.Result != result || (err == nil) != succeeded {
		m.t.Fatalf("got %s with %q and %v; want %s with %q", journal.Last.Result, got, err, result, effects)
	}
	m.err = err
}

func TestLifeOfAMachine(t *testing.T) {
	m := newMachine(t, "ignore")
	m.boots(state.Failed, "")
	m.serve("1", nil)
	m.boots(state.NothingToDo, "")
	m.serve("1", []byte("#cloud-config\n"))
	m.boots(state.NothingToDo, "")
	m.serve("1", []byte(strings.Replace(string(m.bundle("A")), "fileA", "fileZ", 1)))
	m.boots(state.Refused, "")

	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.boots(state.Done, "bootA")
	m.serve("", nil)
	m.boots(state.Done, "bootA")
	m.serve("1", m.bundle("B"))
	m.boots(state.Done, "bootA")

	// Another instance never runs this one's bundle.
	m.serve("2", nil)
	m.boots(state.NothingToDo, "")
	m.serve("", nil)
	m.boots(state.Failed, "")
	m.serve("2", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA")
}

func TestRemovedSource(t *testing.T) {
	m := newMachine(t, "apply")
	m.serve("1", m.bundle("B"))
	m.write("local.textar", string(m.bundle("A")))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	os.Remove(m.path("local.textar"))
	m.boots(state.Done, "bootA")
}

func TestCloneFindsAnotherSource(t *testing.T) {
	m := newMachine(t, "ignore")
	m.write("sys/class/dmi/id/product_uuid", "0a1b2c3d-2222-4333-8444-555555555555\n")
	m.write("local.textar", string(m.bundle("A")))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	os.Remove(m.path("local.textar"))
	m.write("sys/class/dmi/id/product_uuid", "9a1b2c3d-2222-4333-8444-555555555556\n")
	m.boots(state.Done, "bootA")
	m.serve("2", m.bundle("B"))
	m.boots(state.Done, "fileB bootB instanceB onceB")

	// New hardware under the same instance.
	m.write("sys/class/dmi/id/product_uuid", "8a1b2c3d-2222-4333-8444-555555555557\n")
	m.boots(state.Done, "bootB")
	if stored, _ := state.ReadBoot(m.path(state.DefaultDir)); !strings.HasPrefix(stored.UUID, "8a") {
		t.Errorf("the record has the UUID %s", stored.UUID)
	}
}

func TestUpdates(t *testing.T) {
	m := newMachine(t, "apply")
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.boots(state.Done, "bootA")
	m.serve("1", m.bundle("B"))
	m.boots(state.Done, "fileB bootB instanceB onceB")
	m.serve("1", append(m.web.Sign(m.bundle("B")), "\n\n"...)) // other bytes, and the same bundle
	m.boots(state.Done, "bootB")
	m.serve("1", agenttest.Bundle(t))
	m.boots(state.Refused, "bootB")

	m.serve("1", m.web.Sign(agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: "file"}, Content: "web\n"})))
	m.boots(state.Done, "bootB")
	if got := fmt.Sprint(m.warnings); !strings.Contains(got, "may not displace") {
		t.Errorf("the warnings are %s", got)
	}
	if stored, _ := filepath.Glob(m.path(state.DefaultDir + "/bundle-*")); len(stored) != 2 { // one is for a rollback
		t.Errorf("stored: %v", stored)
	}
}

func TestExplicitRunLeavesTheStoredBundle(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	if _, err := m.template.Agent.Apply(t.Context(), "b", m.bundle("B")); err != nil {
		t.Fatal(err)
	}
	m.boots(state.Done, "fileB bootB instanceB onceB bootA")
}

func TestExplicitRunCountsForTheInstance(t *testing.T) {
	for result, userData := range map[state.Result]string{state.NothingToDo: "", state.Refused: `{"format":"textar/1"}`} {
		m := newMachine(t, "ignore")
		m.serve("1", []byte(userData))
		m.boots(result, "")
		if _, err := m.template.Agent.Apply(t.Context(), "b", m.bundle("A")); err != nil {
			t.Fatal(err)
		}
		m.serve("1", m.bundle("A"))
		m.boots(state.Done, "fileA bootA instanceA onceA bootA")
	}
}

func TestNewInstanceWithNoBundle(t *testing.T) {
	m := newMachine(t, "ignore")
	for i, effects := range []string{"", "fileA bootA instanceA onceA", "fileA bootA instanceA"} {
		m.serve(fmt.Sprint(i), nil)
		m.boots(state.NothingToDo, effects) // those of the last round's explicit run
		if _, err := m.template.Agent.Apply(t.Context(), "b", m.bundle("A")); err != nil {
			t.Fatal(err)
		}
	}
}

func TestNoPolicy(t *testing.T) {
	m := newMachine(t, "ignore")
	m.template.NoPolicy = errors.New("no policy")
	m.serve("1", []byte("#!/bin/sh\n"))
	m.boots(state.NothingToDo, "")
	m.serve("1", m.bundle("A"))
	if m.boots(state.Failed, ""); !errors.Is(m.err, m.template.NoPolicy) {
		t.Errorf("got %v", m.err)
	}
}

func TestDamagedStoredBundle(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.write(state.DefaultDir+"/bundle-"+state.Digest(m.bundle("A")), string(m.bundle("B")))
	if m.boots(state.Failed, ""); !strings.Contains(m.err.Error(), "damaged") {
		t.Errorf("got %v", m.err)
	}
}

func TestDryRun(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.bundle("A"))
	b := m.template
	if plans, err := b.Plan(t.Context()); err != nil || len(plans.Found.Steps) != 3 {
		t.Fatalf("got %v, %v", plans, err)
	}
	if entries, _ := os.ReadDir(m.path(".")); len(entries) != 1 {
		t.Errorf("the root holds %v", entries)
	}
}

func TestCloudInitRunsUnsigned(t *testing.T) {
	dropIn, err := os.ReadFile("../../../../packaging/90-textar-agent.cfg")
	if err != nil {
		t.Fatal(err)
	}
	root := fstest.MapFS{}
	for _, tt := range []struct{ name, content, want string }{
		{"etc/cloud/cloud.cfg", "users: [default]", ""},
		{"usr/bin/cloud-init", "", "user-data vendor-data"},
		{"etc/cloud/cloud.cfg.d/80.cfg", "allow_userdata: no", "vendor-data"},
		{"etc/cloud/cloud.cfg.d/81.cfg", "vendor_data: {enabled: false}", "vendor-data"},
		{"etc/cloud/cloud.cfg.d/90.cfg", string(dropIn), ""},
		{"etc/cloud/cloud.cfg.d/91.cfg", "vendor_data: {prefix: []}", ""},
		{"etc/cloud/cloud.cfg.d/92.cfg", "vendor_data: 7\nvendor_data2: {enabled: 1}", "vendor-data"},
		{"etc/cloud/cloud.cfg.d/99.cfg", "allow_userdata: 'no'", "user-data vendor-data"},
		{"etc/cloud/cloud-init.disabled", "", ""},
	} {
		root[tt.name] = &fstest.MapFile{Data: []byte(tt.content)}
		if got := strings.Join(CloudInitRunsUnsigned(root), " "); got != tt.want {
			t.Errorf("after %s: got %q", tt.name, got)
		}
	}
}
