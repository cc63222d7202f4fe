//go:build linux

package source

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/policy"
)

const (
	dmiDir    = "/sys/class/dmi/id/"
	testUUID  = "0f8fad5b-d9cb-469f-a165-70867728950e"
	testMID   = "5d41402abc4b2a76b9719d911017c592"
	seedFiles = "/var/lib/cloud/seed/nocloud/"
)

// net/http reads the proxy variables once, and never uses them for loopback.
func TestMain(m *testing.M) {
	os.Setenv("HTTP_PROXY", "http://proxy.test:3128")
	os.Unsetenv("NO_PROXY")
	os.Unsetenv("no_proxy")
	m.Run()
}

type tree map[string]string

// newMachine is the only way that tests make a Machine: it has a tree of its
// own and can reach nothing but loopback, whatever its DMI says.
func newMachine(t *testing.T, files tree) *Machine {
	t.Helper()
	m := &Machine{
		Root: t.TempDir(), MaxSize: 100, Log: t.Logf,
		Backoff: func(int) time.Duration { return time.Millisecond },
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			if to, err := netip.ParseAddrPort(address); err != nil || !to.Addr().IsLoopback() {
				t.Errorf("tried to dial %s", address)
				return nil, fmt.Errorf("%s is not loopback", address)
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}
	write(t, m, files)
	return m
}

func write(t *testing.T, m *Machine, files tree) {
	t.Helper()
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(m.path(name)), 0o755))
		must(t, os.WriteFile(m.path(name), []byte(content), 0o644))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func auto() []policy.Source { return []policy.Source{{Name: "auto"}} }

func wantRefs(t *testing.T, m *Machine, listed []policy.Source, want ...string) []Source {
	t.Helper()
	sources := slices.Collect(m.Present(t.Context(), listed))
	var refs []string
	for _, src := range sources {
		refs = append(refs, src.Ref())
		if again, err := m.Find(t.Context(), listed, src.Ref()); err != nil || again.Name() != src.Name() {
			t.Errorf("%s is not found again: %v", src.Ref(), err)
		}
	}
	if !slices.Equal(refs, want) {
		t.Fatalf("found %q, want %q", refs, want)
	}
	return sources
}

func only(t *testing.T, m *Machine, listed ...policy.Source) Source {
	t.Helper()
	if listed == nil {
		listed = auto()
	}
	sources := slices.Collect(m.Present(t.Context(), listed))
	if len(sources) != 1 {
		t.Fatalf("found %d sources, want 1", len(sources))
	}
	return sources[0]
}

func wantID(t *testing.T, src Source, want string) {
	t.Helper()
	if id, err := src.InstanceID(t.Context()); err != nil || id != want {
		t.Errorf("%s: id %q, %v; want %q", src.Name(), id, err, want)
	}
}

// wantData takes "" to mean no user-data, which must be nil.
func wantData(t *testing.T, src Source, want string) {
	t.Helper()
	if data, err := src.UserData(t.Context()); err != nil || string(data) != want || want == "" && data != nil {
		t.Errorf("%s: user-data %q, %v; want %q", src.Name(), data, err, want)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "SECRET") {
		t.Errorf("got %v, want an error with %q and no secret", err, text)
	}
}

func serve(t *testing.T, h http.HandlerFunc) string {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

// site serves files by their path and query.
func site(t *testing.T, files tree) string {
	return serve(t, func(w http.ResponseWriter, r *http.Request) {
		body, ok := files[r.RequestURI]
		if !ok {
			w.WriteHeader(http.StatusNotFound)
		}
		fmt.Fprint(w, body)
	})
}

func (m *Machine) path(name string) string { return m.shared().Path(name) }
func (m *Machine) text(name string) string { return m.shared().Text(name) }
