//go:build linux

package boot

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// unsigned returns a bundle that is dated some day of 2020, or undated for 0.
func unsigned(t *testing.T, day int, entries ...agenttest.Entry) []byte {
	var control textar.Control
	if day != 0 {
		control.CreationDate = time.Date(2020, 1, day, 0, 0, 0, 0, time.UTC)
	}
	return agenttest.BundleWith(t, control, entries...)
}

func (m *machine) release(day int, entries ...agenttest.Entry) []byte {
	return m.ops.Sign(unsigned(m.t, day, entries...))
}

func logs(name string, kind textar.Type) agenttest.Entry {
	return entry(name, "text/x-shellscript"+kind, "echo "+name+" >>ran\n")
}

// healthCheck fails while the file srv/broken is there.
func healthCheck() agenttest.Entry {
	return entry("check", "text/x-shellscript-per-boot", "test ! -e srv/broken\n")
}

// provisioned returns a machine whose first boot has run a bundle of the first day.
func provisioned(t *testing.T, entries ...agenttest.Entry) *machine {
	m := newMachine(t, "ignore")
	m.serve("1", m.release(1, entries...))
	m.boots(state.Done, "")
	m.ran()
	return m
}

// ran returns what scripts have logged since the last call.
func (m *machine) ran() string {
	defer os.Remove(m.path("ran"))
	return strings.Join(strings.Fields(m.read("ran")), " ")
}

func (m *machine) hasRun(want string) {
	m.t.Helper()
	if got := m.ran(); got != want {
		m.t.Errorf("%q has run, want %q", got, want)
	}
}

func (m *machine) tryUpdate(u Update) (Outcome, error) {
	b := m.template
	if u.Bundle != nil {
		u.Name = "by hand"
	}
	return b.Update(m.t.Context(), u)
}

func (m *machine) update(bundle []byte) *dispatch.Plan {
	m.t.Helper()
	out, err := m.tryUpdate(Update{Bundle: bundle})
	must(m.t, err)
	return out.Plan
}

func (m *machine) updateFails(bundle []byte, want string) {
	m.t.Helper()
	if _, err := m.tryUpdate(Update{Bundle: bundle}); !strings.Contains(fmt.Sprint(err), want) {
		m.t.Fatalf("got %v, want %q", err, want)
	}
}

func (m *machine) tryRollback() error {
	b := m.template
	_, err := b.Rollback(m.t.Context(), false)
	return err
}

func (m *machine) state() *state.State {
	saved, err := state.Read(m.path(state.DefaultDir))
	must(m.t, err)
	return saved
}

// hasHistory compares the day and the result of each event.
func (m *machine) hasHistory(want string) {
	m.t.Helper()
	var got []string
	for _, e := range m.state().Events() {
		day := "-"
		if !e.Date.IsZero() {
			day = fmt.Sprint(e.Date.Day())
		}
		got = append(got, day+" "+string(e.Result))
	}
	if strings.Join(got, ", ") != want {
		m.t.Errorf("the history is %q, want %q", strings.Join(got, ", "), want)
	}
}

// stamps returns what shows any write in the root.
func (m *machine) stamps() map[string]string {
	all := map[string]string{}
	must(m.t, fs.WalkDir(os.DirFS(m.path("")), ".", func(name string, e fs.DirEntry, err error) error {
		must(m.t, err)
		info, err := e.Info()
		must(m.t, err)
		all[name] = fmt.Sprint(info.ModTime(), info.Size(), info.Mode(), inodeOf(info))
		return nil
	}))
	return all
}

func (m *machine) writesNothing(do func()) {
	m.t.Helper()
	before := m.stamps()
	do()
	if after := m.stamps(); !maps.Equal(before, after) {
		m.t.Errorf("the root has gone from\n%v\nto\n%v", before, after)
	}
}

// A webServer is the source of a machine's updates.
type webServer struct {
	mu       sync.Mutex
	bundle   []byte
	status   int  // if not 0, it answers with only this
	cutOff   bool // it ends the body early
	requests []string
}

func (m *machine) webServer() *webServer {
	w := &webServer{}
	server := httptest.NewServer(w)
	m.t.Cleanup(server.Close)
	m.template.Agent.Policy.Updates.Sources = []policy.Source{{URL: server.URL + "/web.textar"}}
	m.template.Machine.Backoff = func(int) time.Duration { return 0 }
	return w
}

func (s *webServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests, map[bool]string{false: "whole", true: "conditional"}[r.Header.Get("If-None-Match") != ""])
	w.Header().Set("ETag", `"`+state.Digest(s.bundle)+`"`)
	switch {
	case s.status != 0:
		w.WriteHeader(s.status)
	case s.cutOff:
		w.Header().Set("Content-Length", fmt.Sprint(len(s.bundle)))
		_, _ = w.Write(s.bundle[:len(s.bundle)/2])
	default:
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(s.bundle))
	}
}

func (s *webServer) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *webServer) publish(bundle []byte) { s.set(func() { s.bundle, s.requests = bundle, nil }) }

func (s *webServer) asked() (requests string) {
	s.set(func() { requests, s.requests = strings.Join(s.requests, " "), nil })
	return requests
}

func (m *machine) poll() error {
	_, err := m.tryUpdate(Update{Scheduled: true})
	return err
}

func TestAnUpdateBecomesTheBundleThatBootsRun(t *testing.T) {
	for _, atBoot := range []bool{false, true} {
		m := provisioned(t, entry("srv/a", "", "1"), logs("same", ""), logs("old", "-per-boot"))
		m.template.Agent.Policy.Boot.ApplyUpdates = atBoot
		m.update(m.release(2, entry("srv/a", "", "2"), logs("same", ""), logs("once", ""), logs("new", "-per-boot")))
		m.hasRun("once new")
		m.has("srv/a", "2")
		if saved := m.state(); saved.Last.Boot || saved.Last.Source != "by hand" || saved.LastUpdate().Result != state.Done {
			t.Errorf("the last run is %+v", saved.Last)
		}

		// The source still has the first bundle, under this id and then under another.
		m.write("sys/class/dmi/id/product_uuid", "0a1b2c3d-2222-4333-8444-555555555555\n")
		m.boots(state.Done, "")
		m.hasRun("new")
		m.hasHistory("1 done, 2 done")
		if m.warnings != nil {
			t.Errorf("warnings: %q", m.warnings)
		}
	}
}

func TestANewIdOnTheSameMachineKeepsItsUpdate(t *testing.T) {
	m := newMachine(t, "ignore")
	m.write("sys/class/dmi/id/product_uuid", "0a1b2c3d-2222-4333-8444-555555555555\n")
	first := m.release(1, logs("old", "-per-boot"))
	m.serve("1", first)
	m.boots(state.Done, "")
	m.update(m.release(2, logs("new", "-per-boot")))
	m.serve("2", first)
	m.boots(state.Done, "")
	m.hasRun("old new new")
}

func TestAnUpdateOfAMachineWithNoBundle(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", nil)
	m.boots(state.NothingToDo, "")
	b := m.template
	if _, err := b.Compare(t.Context()); err == nil {
		t.Error("there is something to compare with")
	}
	m.update(m.release(2, entry("srv/a", "", "2"), logs("each", "-per-boot")))
	m.boots(state.Done, "")
	m.hasRun("each each")
	must(t, m.tryRollback())
	m.has("srv/a", "")
	m.boots(state.NothingToDo, "")
	m.hasRun("")
}

func TestABadUpdateChangesNothing(t *testing.T) {
	content := entry("srv/a", "", "bad\n")
	for says, bundle := range map[string]func(*machine) []byte{
		"not signed":              func(*machine) []byte { return unsigned(t, 9, content) },
		"bad signature":           func(m *machine) []byte { return bytes.Replace(m.release(9, content), []byte("bad"), []byte("BAD"), 1) },
		"older than":              func(m *machine) []byte { return m.release(2, content) },
		"nothing shows that":      func(m *machine) []byte { return m.release(0, content) },
		"may not displace":        func(m *machine) []byte { return m.web.Sign(unsigned(t, 9, entry("file", "", "web"))) },
		"web.textar:":             func(m *machine) []byte { return m.release(9, content)[:100] },
		"it is not a bundle":      func(*machine) []byte { return []byte("<html>Down for maintenance</html>") },
		"raise limits.bundle_siz": func(m *machine) []byte { return m.release(9, entry("big", "", strings.Repeat("x", 5000))) },
		"moved on from this":      func(m *machine) []byte { return m.release(5, entry("srv/a", "", "first of the day")) },
	} {
		t.Run(says, func(t *testing.T) {
			m := provisioned(t)
			server := m.webServer()
			m.template.Machine.MaxSize = 4000
			m.update(m.release(5, entry("srv/a", "", "first of the day")))
			m.update(m.release(5, entry("srv/a", "", "good"), logs("each", "-per-boot")))
			m.ran()

			server.publish(bundle(m))
			if err := m.poll(); !isRefusal(err) || !strings.Contains(err.Error(), says) {
				t.Fatalf("got %v", err)
			}
			m.writesNothing(func() { _ = m.poll() })
			saved := m.state()
			if last := saved.History[len(saved.History)-1]; saved.Last.Result != state.Done || saved.LastUpdate().Result != state.Refused ||
				len(saved.History) != 4 || !strings.Contains(last.Error, says) {
				t.Errorf("the run is %s, and the history %+v", saved.Last.Result, saved.History)
			}
			m.boots(state.Done, "")
			m.hasRun("each")
			m.has("srv/a", "good")
		})
	}
}

func TestAnUnchangedAnswerCostsOneConditionalRequest(t *testing.T) {
	m := provisioned(t)
	server := m.webServer()
	server.publish(m.release(2, logs("each", "-per-boot")))
	must(t, m.poll())
	m.writesNothing(func() { must(t, m.poll()) })
	m.hasRun("each")
	if got := server.asked(); got != "whole conditional" {
		t.Errorf("the requests were %q", got)
	}

	// That holds from the first, if the boot has asked the same server.
	m = newMachine(t, "ignore")
	server = m.webServer()
	pol := m.template.Agent.Policy
	pol.Boot.Sources, pol.Updates.Sources = pol.Updates.Sources, nil
	server.publish(m.release(1))
	m.boots(state.Done, "")
	m.writesNothing(func() { must(t, m.poll()) })
	if got := server.asked(); got != "whole conditional" {
		t.Errorf("the requests were %q", got)
	}
}

func TestASourceThatIsDownIsNoFailureOfTheMachine(t *testing.T) {
	m := provisioned(t)
	server := m.webServer()
	server.publish(m.release(2, entry("srv/a", "", "2")))
	for _, c := range []struct {
		status int
		want   state.Result
	}{{http.StatusServiceUnavailable, state.Unreachable}, {0, state.CutOff}} {
		server.set(func() { server.status, server.cutOff = c.status, true })
		if err := m.poll(); !errors.Is(err, ErrUnreachable) {
			t.Fatalf("got %v", err)
		}
		m.writesNothing(func() { _ = m.poll() })
		if saved := m.state(); saved.Last.Result != state.Done || saved.LastUpdate().Result != c.want {
			t.Errorf("the run is %s, and the update %+v", saved.Last.Result, saved.LastUpdate())
		}
	}
	m.has("srv/a", "")
	server.set(func() { server.cutOff = false })
	must(t, m.poll())
	m.hasHistory("1 done, - cut off, 2 done")

	server.set(func() { server.status = http.StatusForbidden })
	_ = m.poll()
	server.set(func() { server.status = 0 })
	must(t, m.poll())
	if got := m.state().LastUpdate().Result; got != state.Done {
		t.Errorf("the status still has the update as %s", got)
	}
}

func TestWhenChanged(t *testing.T) {
	follower := logs("follower", `; when-changed="/srv/{a,b}/"`)
	m := provisioned(t, follower, entry("srv/a/x", "", "1"), entry("srv/c", "", "1"))
	m.update(m.release(2, follower, entry("srv/a/x", "", "1"), entry("srv/c", "", "2")))
	m.hasRun("")
	m.update(m.release(3, follower, entry("srv/a/x", "", "3"), entry("srv/c", "", "2")))
	m.hasRun("follower")
	m.boots(state.Done, "")
	m.hasRun("")
	must(t, m.tryRollback())
	m.hasRun("follower")

	// The files are written, and then an earlier script fails.
	m.write("srv/broken", "")
	m.updateFails(m.release(4, healthCheck(), follower, entry("srv/a/x", "", "4")), "exit status 1")
	m.hasRun("")
	must(t, os.Remove(m.path("srv/broken")))
	m.boots(state.Done, "")
	m.hasRun("follower")

	m.updateFails(m.release(5, logs("bad", `; when-changed="srv/{a"`)), "not a valid glob")
}

func TestTheSameBundleAgainMendsDrift(t *testing.T) {
	m := provisioned(t, entry("srv/a", "", "1"))
	second := m.release(2, entry("srv/a", "", "2"), logs("once", ""))
	m.update(second)
	m.hasRun("once")
	differs := func() bool {
		b := m.template
		plan, err := b.Compare(t.Context())
		must(t, err)
		return !changesNothing(plan)
	}
	m.writesNothing(func() {
		if m.update(second) != nil || differs() {
			t.Error("there is something to do")
		}
	})
	m.write("srv/a", "drift")
	if !differs() {
		t.Error("the drift is not seen")
	}
	m.update(second)
	m.has("srv/a", "2")
	m.hasRun("")

	// A newer bundle by hand is drift too, and no reason to show nothing.
	m.byHand(m.release(3, entry("srv/a", "", "3")))
	if !differs() {
		t.Error("what was applied by hand is not seen")
	}
}

func TestAFailedUpdateStays(t *testing.T) {
	m := provisioned(t)
	server := m.webServer()
	server.publish(m.release(2, entry("srv/broken", "", "2"), healthCheck(), logs("last", "")))
	if err := m.poll(); err == nil || m.state().Last.Result != state.Failed {
		t.Fatalf("got %v", err)
	}
	m.has("srv/broken", "2")
	must(t, os.Remove(m.path("srv/broken")))
	m.writesNothing(func() { must(t, m.poll()) })
	m.update(nil)
	m.hasRun("last")
	m.hasHistory("1 done, 2 done")
}

func TestTwoUpdatesAtOnce(t *testing.T) {
	m := provisioned(t)
	server := m.webServer()
	server.publish(m.release(2, logs("each", "-per-boot")))
	var group sync.WaitGroup
	for range 3 {
		b, machine := m.template, *m.template.Machine
		b.Machine = &machine
		group.Go(func() {
			if _, err := b.Update(t.Context(), Update{}); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	m.hasRun("each")
	m.hasHistory("1 done, 2 done")
}

func TestABundleIsNotStoredOverARivals(t *testing.T) {
	m := provisioned(t)
	b := m.template
	s, err := b.startUp(t.Context(), false)
	must(t, err)
	defer s.close()
	m.update(m.release(3))
	if _, err := s.runStored(t.Context(), s.keepStored(), runOptions{}); !errors.Is(err, errRival) {
		t.Errorf("running the stored bundle gives %v", err)
	}
	if s.store.resign(t.Context(), instance.Decision{Resigned: m.web.Sign(m.release(1))}); !errors.Is(s.store.err, errRival) {
		t.Errorf("storing new signatures gives %v", s.store.err)
	}
	m.hasHistory("1 done, 3 done")
}

// The policy has the old key and the new, the source gets signatures by both, and the old key goes.
func TestNewSignaturesOverTheStoredBundleAreTaken(t *testing.T) {
	for _, local := range []bool{false, true} {
		m := newMachine(t, "ignore")
		pol, bundle := m.template.Agent.Policy, m.release(1, logs("once", ""), logs("each", "-per-boot"))
		pol.Keys[1].Paths = nil
		offer := func(data []byte) {
			if m.serve("1", data); local {
				m.write("local.textar", string(data))
			}
		}
		offer(bundle)
		m.boots(state.Done, "")
		m.hasRun("once each")

		pol.Keys = pol.Keys[1:]
		if m.boots(state.Refused, ""); !strings.HasPrefix(m.err.Error(), "the stored bundle:") {
			t.Errorf("got %v", m.err)
		}
		offer(m.web.Sign(bundle))
		b := m.template
		m.writesNothing(func() {
			_, err := b.Plan(t.Context())
			must(t, err)
		})
		m.boots(state.Done, "")
		offer(nil)
		m.boots(state.Done, "")
		m.hasRun("each each")
		if m.warnings != nil {
			t.Errorf("warnings: %q", m.warnings)
		}
	}
}

func TestWorseSignaturesOverTheStoredBundleAreNotTaken(t *testing.T) {
	m := provisioned(t, entry("srv/a", "", "1"))
	m.template.Agent.Policy.Keys[1].Paths = []string{"**"}
	server, body := m.webServer(), unsigned(t, 1, entry("srv/a", "", "1"))
	stored := m.read(state.DefaultDir + "/bundle-*")
	for _, worse := range [][]byte{body, m.web.Sign(body)} {
		server.publish(worse)
		if err := m.poll(); !isRefusal(err) || m.read(state.DefaultDir+"/bundle-*") != stored {
			t.Errorf("got %v", err)
		}
	}

	better := m.web.Sign(m.ops.Sign(body))
	server.publish(better)
	// That is no update: it is judged as of when the bundle was accepted, and writes no file.
	m.template.Agent.Policy.Keys[0].Expires = time.Now()
	m.write("srv/a", "drift")
	must(t, m.poll())
	m.has(state.DefaultDir+"/bundle-*", string(better))
	m.has("srv/a", "drift")
}

func TestOtherValuesAreAnUpdate(t *testing.T) {
	m := newMachine(t, "ignore")
	m.template.Agent.Policy.Platform.Facts = true
	bundle := m.release(1, entry("vars", "text/x-textar-vars", "role: {one_of: [a, b, c]}\n"),
		entry("config", "text/cloud-config", "## template: jinja\nwrite_files: [{path: /srv/role, content: '{{ vars.role }}'}]\n"))
	with := func(role string) string {
		return "Content-Type: multipart/mixed; boundary=b\n\n--b\nContent-Type: text/x-textar-values\n\nrole: " + role +
			"\n--b\nContent-Type: application/x-textar\nContent-Transfer-Encoding: base64\n\n" + base64.StdEncoding.EncodeToString(bundle) + "\n--b--\n"
	}
	for _, role := range []string{"a", "b"} {
		m.write("local.textar", with(role))
		m.boots(state.Done, "")
		m.has("srv/role", "a")
	}
	must(t, m.poll())
	m.has("srv/role", "b")
	m.template.Agent.Vars = map[string]string{"role": "c"}
	must(t, m.poll())
	m.has("srv/role", "c")
	m.template.Agent.Vars = nil
	must(t, m.tryRollback())
	m.boots(state.Done, "")
	m.has("srv/role", "b")

	m.webServer().publish([]byte(with("c")))
	if err := m.poll(); !strings.Contains(fmt.Sprint(err), "those are not signed") {
		t.Errorf("values from the server of updates give %v", err)
	}
}

func TestAKeyThatIsDownRefusesNoUpdate(t *testing.T) {
	m := provisioned(t)
	sealed := m.withKMS()(m.release(2, entry("srv/a", "", "2")))
	m.webServer().publish(sealed)
	m.write("down", "")
	if err := m.poll(); !errors.Is(err, ErrUnreachable) || isRefusal(err) {
		t.Errorf("got %v", err)
	}
	must(t, m.poll())
	m.hasHistory("1 done, 2 done")
}

func TestWarningsOfGoingBack(t *testing.T) {
	m := provisioned(t)
	m.byHand(m.release(2))
	m.template.Agent.Force = true
	m.boots(state.Done, "")
	if got := fmt.Sprint(m.state().Setup.Warnings); !strings.Contains(got, "dated 2020-01-02T00:00:00Z to this one, dated 2020-01-01") {
		t.Errorf("the warnings are %s", got)
	}

	m = newMachine(t, "apply")
	m.serve("1", m.release(0))
	m.boots(state.Done, "")
	if got := fmt.Sprint(m.state().Setup.Warnings); !strings.Contains(got, "nothing keeps an older one from replacing it") {
		t.Errorf("the warnings are %s", got)
	}
}
