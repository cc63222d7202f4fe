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

func TestLoginsFollowTheRootsConfiguration(t *testing.T) {
	testenv.NeedRoot(t)
	const (
		key      = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop\n"
		config   = "etc/ssh/sshd_config="
		rootKeys = "root/.ssh/authorized_keys"
		users    = "root:*:0:0::/root:/bin/sh\nann:*:1000:1000::/home/ann:/bin/sh\n"
		annsKey  = "home/ann/.ssh/authorized_keys=" + key
		uid0     = "has uid 0, and so all of root's rights"
	)
	fetch := func(name string) entry {
		return typed("config", "text/cloud-config", "write_files: [{path: /"+name+", source: {uri: 'https://example.org/a'}}]")
	}
	unknown := func(name string) string {
		return " (only the run can tell what /" + name + " will hold, and who may read it)"
	}
	for name, c := range map[string]struct {
		root    []string
		entries []entry
		want    string
	}{
		"fetched keys":                 {nil, []entry{fetch(rootKeys)}, "root: SSH with the keys of /" + rootKeys + unknown(rootKeys)},
		"fetched keys replace the old": {[]string{rootKeys + "=" + key}, []entry{fetch(rootKeys)}, "root: SSH with the keys of /" + rootKeys + unknown(rootKeys)},
		"a later file replaces the fetched keys": {
			nil, []entry{typed("config", "text/cloud-config", "write_files: [{path: /"+rootKeys+", source: {uri: /a}}, {path: /"+rootKeys+", defer: true, content: "+key+"}]")},
			"root: SSH with 1 key",
		},
		"fetched keys that sshd does not read": {
			[]string{config + "AuthorizedKeysFile none"}, []entry{fetch(rootKeys)},
			"root: cannot log in; sshd ignores /" + rootKeys + ", as AuthorizedKeysFile does not list it" + unknown(rootKeys),
		},
		"fetched keys in another place": {
			[]string{config + "AuthorizedKeysFile /srv/%u"}, []entry{fetch("srv/ann")}, "ann: SSH with the keys of /srv/ann" + unknown("srv/ann"),
		},
		"a fetched sudo rule":   {[]string{annsKey}, []entry{fetch("etc/sudoers.d/a")}, "ann: SSH with 1 key" + unknown("etc/sudoers.d/a")},
		"another fetched file":  {[]string{annsKey}, []entry{fetch("srv/a")}, "no section"},
		"a file of each user's": {[]string{config + "AuthorizedKeysFile /srv/%u"}, []entry{file("srv/ann", key)}, "ann: SSH with 1 key"},
		"a file of nobody's":    {[]string{config + "AuthorizedKeysFile /srv/%u"}, []entry{file("srv/bob", key)}, "no section"},
		"a file in the home":    {[]string{config + "AuthorizedKeysFile .keys"}, []entry{file("root/.keys", key)}, "root: SSH with 1 key"},
		"a file by a link's name": {
			[]string{config + "AuthorizedKeysFile /srv/%u", "srv/other=", "keys -> srv"}, []entry{file("keys/ann", key)}, "ann: SSH with 1 key",
		},
		"a file for some addresses": {
			[]string{config + "Match Address 10.*\nAuthorizedKeysFile /srv/%U"}, []entry{file("srv/1000", key)},
			"ann: SSH with 1 key; SSH depends on where the connection comes from",
		},
		"a certificate authority": {
			[]string{config + "Match User ann\nTrustedUserCAKeys /srv/ca", annsKey}, []entry{file("srv/ca", key)}, "ann: SSH with 1 key or a certificate",
		},
		"an include of sshd's": {
			[]string{config + "Include /srv/*.conf", annsKey}, []entry{file("srv/a.conf", "DenyUsers ann")}, "ann: cannot log in; sshd's DenyUsers turns it away",
		},
		"an include of sudo's": {
			[]string{"etc/sudoers=@include /srv/rules", annsKey}, []entry{file("srv/rules", "ann ALL=NOPASSWD:ALL")}, "ann: SSH with 1 key; sudo without a password",
		},
		"uid 0 with no way in": {nil, []entry{file("etc/passwd", users+"toor:x:00:0::/:/bin/sh\n")}, "toor: cannot log in; " + uid0},
		"uid 0 with no shell": {
			nil, []entry{file("etc/passwd", users+"toor:x:0:0::/:/bin/false\n")}, "toor: cannot log in; its shell is /bin/false; " + uid0,
		},
		// The first line with an id names the owner of that id's files.
		"uid 0 before root": {
			[]string{annsKey, "etc/sudoers.d/a=ann ALL=NOPASSWD:ALL", rootKeys + "=" + key}, []entry{file("etc/passwd", "toor:*:0:0::/root:/bin/sh\n"+users)},
			"toor: SSH with 1 key; " + uid0 + " root: SSH with 1 key ann: SSH with 1 key; sudo without a password",
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			r.Handlers = handlers.Builtin()
			r.put(append([]string{"etc/passwd=" + users, "usr/sbin/sshd=", "usr/bin/sudo=", "bin/sh="}, c.root...)...)
			for _, program := range []string{"usr/sbin/sshd", "usr/bin/sudo", "bin/sh"} {
				r.check(os.Chmod(r.path(program), 0o755))
			}
			plan, err := r.Plan(t.Context(), "b", r.signed(c.entries...))
			r.check(err)
			if got := describeLogins(plan.Logins); got != c.want {
				t.Errorf("got  %s\nwant %s", got, c.want)
			}
			if warned := strings.Contains(fmt.Sprint(plan.Warnings), "nobody"); warned && strings.Contains(c.want, "SSH with") {
				t.Errorf("the warnings are %v", plan.Warnings)
			}
		})
	}
}

func describeLogins(logins *dispatch.Logins) string {
	if logins == nil {
		return "no section"
	}
	var parts []string
	for _, l := range logins.Accounts {
		parts = append(parts, l.User+": "+l.String())
	}
	for _, caveat := range logins.Caveats {
		parts = append(parts, "("+caveat+")")
	}
	return strings.Join(parts, " ")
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
