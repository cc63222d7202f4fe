//go:build linux

package cloudconfig

import (
	"context"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

// trusts reports whether this process trusts the server's certificate. If not, it
// runs the test again in one that does, since Go reads the trust store only once.
func trusts(t *testing.T, server *httptest.Server) bool {
	t.Helper()
	const name = "test-server.pem"
	if filepath.Base(os.Getenv("SSL_CERT_FILE")) == name {
		return true
	}
	file := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	cmd := testenv.Command(t, os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), "SSL_CERT_FILE="+file)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

// importingFrom has a machine ask one server in place of GitHub and Launchpad.
func (m *machine) importingFrom(server *httptest.Server) *machine {
	host := server.Listener.Addr().String()
	m.Handlers.Register("text/cloud-config", dispatch.HandlerFunc(func(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		return planWith(ctx, req, module.Services{GitHub: host, LaunchpadKeys: host, Pause: func(int) time.Duration { return 0 }})
	}))
	return m
}

func TestImportID(t *testing.T) {
	one, _ := testKey(t, 1)
	two, _ := testKey(t, 2)
	three, _ := testKey(t, 3)
	plain := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a request went over plain HTTP") }))
	defer plain.Close()
	var tries atomic.Int32
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/alice.keys":
			fmt.Fprintf(w, "%s \x1b[2J\r\ncommand=\"x\" %s\n<html>\n", one, three)
		case "/~bob/+sshkeys":
			if tries.Add(1)%3 != 0 {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			fmt.Fprintf(w, "%s bob@home\n\n%s", two, one)
		case "/keyless.keys":
		case "/moved.keys":
			http.Redirect(w, r, plain.URL, http.StatusFound)
		default:
			http.NotFound(w, r)
		}
	}))
	defer server.Close()
	const file = "root/.ssh/authorized_keys"
	forRoot := func(ids string) string { return "users: [{name: root, ssh_import_id: [" + ids + "]}]" }
	fresh := func(files map[string]string) *machine { return newMachine(t, files).importingFrom(server) }
	if !trusts(t, server) {
		wantError(t, fresh(nil).tryApply(forRoot("gh:alice")), "certificate")
		return
	}

	m := fresh(nil)
	m.applyTwice(forRoot("gh:alice, bob"))
	m.want(file, one+" # ssh-import-id gh:alice\n"+two+" # ssh-import-id lp:bob\n")
	m.wantMode(file, 0o600)
	m.wantMode("root/.ssh", os.ModeDir|0o700)

	m = fresh(map[string]string{file: "restrict " + one})
	m.apply(forRoot("lp:bob"))
	m.want(file, "restrict "+one+"\n"+two+" # ssh-import-id lp:bob\n")

	m = fresh(map[string]string{sshdMain: "Include sshd_config.d/*\n"})
	m.plain = []agenttest.Entry{{Header: textar.Header{Name: "etc/ssh/sshd_config.d/a"}, Content: "AuthorizedKeysFile /etc/keys/%u\n"}}
	m.apply("{user: root, ssh_import_id: gh:alice}")
	wantText(t, m.read("etc/keys/root"), one)

	for id, cause := range map[string]string{"gh:nosuch": "no such account", "gh:keyless": "lists no SSH key", "gh:moved": "from https to http"} {
		m = fresh(nil)
		wantError(t, m.tryApply(forRoot(id+", gh:alice")), id, cause)
		wantText(t, m.read(file), one)
	}

	if os.Geteuid() != 0 {
		return
	}
	// The user's link appears only after planning.
	m = fresh(map[string]string{"etc/passwd": "u:x:1000:1000::/home/u:/bin/sh\n", "etc/private/keep": ""})
	must(t, os.MkdirAll(m.path("home/u"), 0o755))
	must(t, os.Chown(m.path("home/u"), 1000, 1000))
	wantError(t, m.tryApply("{bootcmd: ['ln -s /etc/private home/u/.ssh; chown -h 1000 home/u/.ssh'], users: [{name: u, ssh_import_id: gh:alice}]}"), "link")
	if m.exists("etc/private/authorized_keys") {
		t.Error("the keys were written through the user's link")
	}
}

func TestThePlanNamesTheHostsOfImports(t *testing.T) {
	plan, err := newMachine(t, equipped()).plan("{user: u, ssh_import_id: ['gh:a', 'lp:b, c']}")
	must(t, err)
	var summaries []string
	for _, s := range plan.Steps {
		summaries = append(summaries, s.Summary)
	}
	wantText(t, strings.Join(summaries, "\n"), "fetch the SSH keys of gh:a, lp:b, lp:c from github.com and launchpad.net, for u")
}
