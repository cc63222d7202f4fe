//go:build linux

package cloudconfig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

// withSSHD returns a root that has the account tools, sshd and sudo.
func withSSHD() map[string]string {
	files := equipped()
	files[sshdMain] = "Include /etc/ssh/sshd_config.d/*.conf\nKbdInteractiveAuthentication no\nUsePAM yes\n"
	files["etc/os-release"] = "ID=debian\nVERSION_CODENAME=trixie\n"
	files["etc/passwd"] += "old:x:1000:1000::/home/old:/bin/sh\n"
	files["etc/shadow"] = "root:*:1::::::\nold:$6$old$old:1::::::\n"
	files["usr/sbin/sshd"], files["usr/bin/sudo"] = "#!/bin/sh\n", "#!/bin/sh\n"
	return files
}

// report plans documents, and returns the problems, warnings, steps and logins as text.
func (m *machine) report(docs ...string) string {
	key, _ := testKey(m.t, 1)
	for i := range docs {
		docs[i] = strings.NewReplacer("KEY", key, "HASH", testHash).Replace(docs[i])
	}
	plan, err := m.plan(docs...)
	if err != nil {
		return "error: " + err.Error()
	}
	text := fmt.Sprintf("warnings: %v\nsteps:", plan.Warnings)
	for _, s := range plan.Steps {
		text += " " + s.ID
	}
	if plan.Logins != nil {
		for _, l := range plan.Logins.Accounts {
			text += "\n" + l.User + ": " + l.String()
		}
	}
	return text + "\n"
}

func TestWhatAPlanSaysOfAccess(t *testing.T) {
	const keys = "ssh_authorized_keys: [KEY]"
	for doc, want := range map[string][]string{
		"{system_info: {default_user: {name: u, sudo: false}, distro: debian}, " + keys + "}": {"system_info.distro: is ignored", "\nu: SSH with 1 key\n"},
		"{system_info: {default_user: {name: u, shell: /bin/false}}, user: v, " + keys + "}":  {"\nv: cannot log in; its shell is /bin/false"},
		"{system_info: {default_user: {name: u}}, users: [a]}":                                {"makes no user", "steps: users/a\n"},

		"{users: [a], password: x}":       {"also makes the default user, with sudo", "must change the password"},
		"{users: [a], " + keys + "}":      {"also makes the default user, with sudo"},
		"{users: [debian], " + keys + "}": {"who then also gets sudo"},
		"{users: [a], ssh_import_id: b}":  {"imports nothing", "steps: users/a\n"},
		"ssh_import_id: gh:b":             {"\ndebian: SSH with the keys of gh:b; sudo without a password\n"},
		"ssh_import_id: gl:b":             {"error", "gh:NAME"},
		"ssh_import_id: gh:a/../b":        {"error", "gh:NAME"},
		"ssh_import_id: 'gh:'":            {"error", "gh:NAME"},

		"groups: [{ops: [debian]}]":                  {"users/debian"},
		"write_files: [{path: /a, owner: debian}]":   {"users/debian"},
		"groups: [ops]":                              {"steps: groups\n"},
		"{users: [a], chpasswd: {list: 'debian:x'}}": {"neither in the root nor under users"},
		"users: [{name: debian, sudo: false}]|chpasswd: {list: debian:x, expire: 0}": {"came from]", "console with a password\n"},

		"users: [a, {name: b, uid: 1001}]":                                     {"steps: users/b users/a\n"},
		"users: [a, {name: b, uid: 1500}]":                                     {"steps: users/a users/b\n"},
		"users: [{name: b, uid: 1000}]":                                        {"is the id of old"},
		"users: [a@b.c]":                                                       {"error", "with @ in its name"},
		"groups: [a$b]":                                                        {"error", "with @ in its name"},
		"users: [{name: a, groups: a@b}]":                                      {"error", "with @ in its name"},
		"users: [{name: a, homedir: /etc/textar-agent/policy.d}]":              {"error", "protect_agent"},
		"users: [{name: a, homedir: /srv/a}]|users: [{name: a, " + keys + "}]": {"came from]", "\na: SSH with 1 key\n"},
		"users: [{name: old, passwd: HASH}]":                                   {"passwd: is not applied"},

		"users: [{name: a, ssh_authorized_keys: [KEY KEY]}]":                                                     {"error", "holds a second key"},
		"users: [{name: a, ssh_authorized_keys: [restrict KEY]}]|users: [{name: a, ssh_authorized_keys: [KEY]}]": {"with other options"},
		"{disable_root_opts: 'a b', " + keys + "}":                                                               {"error", "joined by commas"},
		"{disable_root_opts: restrict, disable_root: true, " + keys + "}":                                        {"takes the place of", "\nroot: SSH with 1 key\n"},
		"disable_root_opts: restrict":                                                                            {"does nothing"},

		"users: [{name: a, home: /a, ssh_pwauth: true, chpasswd: {expire: false}}]": {"homedir?", "ssh_pwauth: is ignored", "chpasswd: is ignored"},
		"users: [{name: a, ssh_pwauth: false}]":                                     {"error", "remove its indentation"},
		"users: [{name: a, chpasswd: {expire: true}}]":                              {"error", "remove its indentation"},
		"ssh: {emit_keys_to_console: false, allow-pw: true}":                        {"never printed", "the key is ssh_pwauth"},
		"ssh: {allow-pw: false}":                                                    {"error", "the key is ssh_pwauth"},
		"allow_public_ssh_keys: false":                                              {"steps:\n"},
		"ssh_pwauth: false":                                                         {"nobody will be able to log in over SSH", "\nold: console with a password\n"},
	} {
		t.Run(doc, func(t *testing.T) {
			m := newMachine(t, withSSHD())
			m.Policy.Handlers.DefaultUser = "debian"
			got := m.report(strings.Split(doc, "|")...)
			if wantText(t, got, want...); strings.HasPrefix(got, "error") != (want[0] == "error") {
				t.Error(got)
			}
		})
	}
}

func TestAPasswordWithNoDefaultUserIsOnlyAWarning(t *testing.T) {
	wantText(t, newMachine(t, withSSHD()).report("{users: [a], password: x}"), "there is none; move it", "steps: users/a\n")
}

func TestNamingAnExistingDefaultUserGivesItNoSudo(t *testing.T) {
	m := newMachine(t, withSSHD())
	m.Policy.Handlers.DefaultUser = "old"
	wantText(t, m.report("chpasswd: {list: 'old:x', expire: false}"), "steps: chpasswd/old\n", "console with a password\n")
}

func TestABlockOfKeys(t *testing.T) {
	one, _ := testKey(t, 1)
	two, _ := testKey(t, 2)
	m := newMachine(t, nil)
	m.apply("user: root\nssh_authorized_keys: |\n  " + one + "\n\n  # old\n  " + two + "\n")
	m.want("root/.ssh/authorized_keys", one+"\n"+two+"\n")
}

func TestPasswordPromptsFollowSSHPwauth(t *testing.T) {
	m := newMachine(t, map[string]string{sshdMain: "Include sshd_config.d/*\nUsePAM yes\n"})
	m.applyTwice("ssh_pwauth: false")
	wantText(t, m.read(sshdDropIn), "\nKbdInteractiveAuthentication no\n", "\nChallengeResponseAuthentication no\n")
	m.apply("ssh_pwauth: true")
	m.want(sshdDropIn, sshdMark+"\nPasswordAuthentication yes\n")
}

func TestSkeletonInDebian(t *testing.T) {
	m := newDebian(t)
	m.plain = []agenttest.Entry{{Header: textar.Header{Name: "etc/skel/.late"}, Content: "a"}}
	const doc = `{users: [a], write_files: [{path: /etc/skel/.x, content: x, permissions: "0600"},
 {path: /etc/skel/.bashrc, content: "# mine\n", append: yes}, {path: /etc/login.defs, content: "UID_MIN 5000\n", append: yes}]}`
	wantText(t, m.report(doc), "new users do not get /etc/skel/.late")
	m.applyTwice(doc)
	m.wantSh("stat -c '%a %U %u' /home/a/.x; tail -1 /home/a/.bashrc", "600 a 5000\n# mine")
}

func TestOneUserWithAKeyTakesOneProcess(t *testing.T) {
	m := newDebian(t)
	m.record(`PATH=/usr/sbin:/usr/bin exec $name "$@"`, "useradd", "usermod", "groupadd", "chpasswd", "chage", "visudo")
	key, _ := testKey(t, 1)
	m.apply("users: [{name: a, groups: 'sudo, adm', sudo: 'ALL=(ALL) NOPASSWD:ALL', ssh_authorized_keys: [" + key + "]}]")
	m.want("calls", "useradd -d /home/a -m -U -G sudo,adm a\n")
	m.wantSh("id -Gn a; visudo -cq", "a adm sudo")
}

func TestACentralDirectoryOfKeysStaysRoots(t *testing.T) {
	key, _ := testKey(t, 1)
	for _, c := range []struct {
		home, pattern string
		users         bool
	}{
		{"/", "/etc/ssh/keys/%u", false},
		{"/", "/etc/ssh/keys/%u/authorized_keys", false},
		{"/srv/sftp", "/srv/sftp/keys/%u", false},
		{"/", ".ssh/authorized_keys", true},
		{"/", "%h/.ssh/keys", true},
		{"/home/u", "/home/%u/.ssh/authorized_keys", true},
	} {
		files := withSSHD()
		files["etc/passwd"] += "u:x:1001:1001::" + c.home + ":/bin/sh\n"
		files[sshdMain] = "AuthorizedKeysFile " + c.pattern + "\n"
		m := newMachine(t, files)
		must(t, m.tryPlan("users: [{name: u, ssh_authorized_keys: ["+key+"]}]"))
		for _, f := range m.effects.Files {
			if (f.Owner == "u") != c.users {
				t.Errorf("with the home %s and %s, %s has the owner %q", c.home, c.pattern, f.Path, f.Owner)
			}
		}
	}
}

func TestASettingAfterMatchAllWins(t *testing.T) {
	files := withSSHD()
	files[sshdMain] += "Match User a\nX11Forwarding no\nMatch all\nPasswordAuthentication yes\nUsePAM no\nPort 2\n"
	wantText(t, newMachine(t, files).report("ssh_pwauth: false"), "a Match block in /etc/ssh/sshd_config", "\nold: SSH with a password")
}

func TestATildeInAuthorizedKeysFileIsRootsHome(t *testing.T) {
	files := withSSHD()
	files[sshdMain] += "AuthorizedKeysFile ~/.ssh/authorized_keys\n"
	got := newMachine(t, files).report("users: [{name: a, ssh_authorized_keys: [KEY]}, {name: root, ssh_authorized_keys: [KEY]}]")
	wantText(t, got, "AuthorizedKeysFile does not list", "\nroot: SSH with 1 key\n")
}

func TestNewHostKeysLeaveTheLoginsCertain(t *testing.T) {
	plan, err := newMachine(t, withSSHD()).plan("{ssh_deletekeys: true, users: [a]}")
	must(t, err)
	if len(plan.Logins.Caveats) > 0 {
		t.Errorf("the caveats are %q", plan.Logins.Caveats)
	}
}
