//go:build linux

package dispatch_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// planWithSSHD plans entries in a root that has root, sshd and the files named.
func planWithSSHD(t *testing.T, more []string, entries ...entry) *dispatch.Plan {
	t.Helper()
	a := agenttest.New(t)
	a.Handlers = handlers.Builtin()
	for _, name := range append(more, "etc/passwd", "usr/sbin/sshd", "bin/sh") {
		path := filepath.Join(a.Root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte("root:*:0:0::/root:/bin/sh\n"), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	plan, err := a.Plan(t.Context(), "b", agenttest.Bundle(t, entries...))
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func TestLoginsOfPlainEntries(t *testing.T) {
	if plan := planWithSSHD(t, nil, file("etc/motd", "")); plan.Logins != nil {
		t.Errorf("a bundle that touches no account has the logins %v", plan.Logins)
	}
	key := file("root/.ssh/authorized_keys", "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop\n")
	plan := planWithSSHD(t, nil, key, file("etc/ssh/sshd_config", "StrictModes no\n"))
	const want = `{"accounts":[{"user":"root","ssh":["key"],"keys":1,"console":false}],"caveats":[]}`
	if got, _ := json.Marshal(plan.Logins); string(got) != want || strings.Contains(fmt.Sprint(plan.Warnings), "nobody") {
		t.Errorf("the logins are %s, and the warnings %v", got, plan.Warnings)
	}
	plan = planWithSSHD(t, nil, key, file("etc/ssh/sshd_config", "PermitRootLogin no\n"), script("a", "true"))
	if !strings.Contains(fmt.Sprint(plan.Warnings), "nobody will be able to log in, unless one of the bundle's commands") {
		t.Errorf("the warnings are %v", plan.Warnings)
	}
}

// The plan follows a user's link to a place of theirs. Of any other, it says that it did not.
func TestLoginsThroughAUsersLink(t *testing.T) {
	testenv.NeedRoot(t)
	const key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop\n"
	for owner, want := range map[int]string{1000: `"keys":1`, 0: `{"accounts":[],"caveats":["keys behind a user's link`} {
		r := newRig(t, "")
		r.put("etc/passwd=ann:*:1000:1000::/home/ann:/bin/sh\n", "usr/sbin/sshd=", "bin/sh=",
			"srv/keys/authorized_keys="+key, "home/ann/.ssh -> ../../srv/keys")
		r.check(os.Chmod(r.path("bin/sh"), 0o755))
		r.check(os.Chmod(r.path("usr/sbin/sshd"), 0o755))
		r.check(os.Lchown(r.path("srv/keys"), owner, owner))
		r.check(os.Lchown(r.path("home/ann"), 1000, 1000))
		r.check(os.Lchown(r.path("home/ann/.ssh"), 1000, 1000))
		plan := r.apply(r.signed(file("etc/ssh/sshd_config", "StrictModes no\n")))
		if got, _ := json.Marshal(plan.Logins); !strings.Contains(string(got), want) {
			t.Errorf("with the keys in a directory of uid %d, the logins are %s", owner, got)
		}
	}
}

func TestAPortThatTheSocketIgnores(t *testing.T) {
	const socket, generator = "etc/systemd/system/sockets.target.wants/ssh.socket", "usr/lib/systemd/system-generators/sshd-socket-generator"
	for _, c := range []struct {
		config string
		root   []string
		warns  bool
	}{
		{"Port 2222", []string{socket}, true},
		{"Port 22", []string{socket}, false},
		{"Port 2222", nil, false},
		{"Port 2222", []string{socket, generator}, false},
	} {
		plan := planWithSSHD(t, c.root, file("etc/ssh/sshd_config", c.config))
		if strings.Contains(fmt.Sprint(plan.Warnings), "ListenStream") != c.warns {
			t.Errorf("with %+v, the warnings are %v", c, plan.Warnings)
		}
	}
}
