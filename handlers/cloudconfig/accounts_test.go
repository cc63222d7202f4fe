//go:build linux

package cloudconfig

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

const testHash = "$6$salt$SECRETxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxyzxy"

func (m *machine) shadow(name string) string {
	m.t.Helper()
	return m.sh("grep ^" + name + ": /etc/shadow | cut -d: -f2")
}

// wantPassword asks the system's own crypt.
func (m *machine) wantPassword(name, password string) {
	m.t.Helper()
	hash := m.shadow(name)
	m.wantSh(fmt.Sprintf(`perl -e 'print crypt($ARGV[0], $ARGV[1])' '%s' '%s'`, password, hash), hash)
}

func TestUsersInDebian(t *testing.T) {
	m := newDebian(t)
	m.record(`exec /usr/sbin/$name "$@"`, "useradd", "usermod", "chpasswd")
	m.Policy.Handlers.DefaultUser = "debian"
	m.plain = []agenttest.Entry{{Header: textar.Header{Name: "srv/plain", Owner: "alice", Group: "ops"}}}
	key, _ := testKey(t, 1)
	doc := fmt.Sprintf(`
groups: [ops, {audit: [root, bob.b]}]
users:
- default
- name: alice
  uid: "1500"
  gecos: Alice $(A), room 1
  shell: /bin/bash
  groups: ops, sudo, fresh
  plain_text_passwd: "SECRET: one"
  lock-passwd: no
  expiredate: 2099-01-02
  sudo: ["ALL=(ALL) NOPASSWD: /usr/bin/id", "ALL=(ALL:ALL) ALL"]
  doas: [permit nopass alice as root]
  ssh_authorized_keys: [%[1]s alice, %[1]s alice]
- {name: bob.b, homedir: /srv/bob, primary_group: ops, hashed_passwd: %[2]s, sudo: ALL=(ALL) ALL}
- {name: carol, passwd: %[2]s, lock_passwd: false, no_user_group: yes}
- {name: dave, plain_text_passwd: SECRET2}
- {name: ops, system: yes}
- {name: games, passwd: %[2]s, shell: /bin/sh, groups: [ops]}
ssh_authorized_keys: [%[1]s]
password: 123456
write_files: [{path: /home/alice/.config/a, owner: "alice:ops"}]`, key, testHash)
	m.applyTwice(doc)

	m.wantSh("getent passwd alice", "alice:x:1500:1500:Alice $(A), room 1:/home/alice:/bin/bash")
	m.wantSh("for u in alice bob.b carol ops games debian; do id -Gn $u; done", "alice sudo ops fresh\nops audit\nusers\nops\ngames ops\ndebian")
	m.wantSh("stat -c '%a %U:%G' /home/alice/.ssh /home/alice/.ssh/* /home/alice/.config/a /home/debian/.ssh/*",
		"700 alice:alice\n600 alice:alice\n644 alice:ops\n600 debian:debian")
	m.wantSh("stat -c %U /home/alice /home/alice/.profile /srv/bob; test ! -e /home/ops -a ! -e /root/.ssh/authorized_keys", "alice\nalice\nbob.b")
	m.wantSh("stat -c %U:%G /srv/plain", "alice:ops")
	m.wantSh("getent passwd games debian | cut -d: -f7", "/bin/sh\n/bin/bash")
	m.want("home/alice/.ssh/authorized_keys", key+" alice\n")
	m.wantPassword("alice", "SECRET: one")
	m.wantPassword("debian", "123456")
	for name, want := range map[string]string{"bob.b": "!" + testHash, "carol": testHash, "ops": "!", "games": "!" + testHash} {
		if got := m.shadow(name); got != want {
			t.Errorf("%s has the hash %q, want %q", name, got, want)
		}
	}
	m.wantSh("passwd -S dave | cut -d' ' -f2; grep ^debian: /etc/shadow | cut -d: -f3", "L\n0")
	m.sh("visudo -c")
	wantText(t, m.sh("sudo -l -U bob.b; sudo -l -U alice; sudo -l -U debian"), "(ALL) ALL", "NOPASSWD: /usr/bin/id", "NOPASSWD: ALL")
	m.sh("doas -C /etc/doas.conf")
	m.want("etc/doas.conf", "permit nopass alice as root\n")
	if text := m.read("calls") + m.log.String() + fmt.Sprint(m.warnings); strings.Contains(text, "SECRET") {
		t.Errorf("a password is in the arguments or the log:\n%s", text)
	}

	m.apply("users: [{name: bob.b, sudo: false, lock_passwd: false}, {name: alice, lock_passwd: true}]")
	m.wantSh("passwd -S bob.b | cut -d' ' -f2; passwd -S alice | cut -d' ' -f2; ls /etc/sudoers.d", "P\nL\n90-textar-alice\n90-textar-debian\nREADME")
}

// Debian's BusyBox is built without the account tools, so these are stand-ins.
func TestUsersWithBusyBox(t *testing.T) {
	m := newDebian(t)
	m.sh("mkdir /shadow; cd /usr/sbin; mv useradd usermod groupadd /shadow")
	m.record(`for last; do :; done
		case $name:$#:$1 in
		adduser:*) /shadow/useradd -N -c A -s /bin/ash $last;;
		addgroup:1:* | addgroup:2:-S) /shadow/groupadd $last;;
		*) /shadow/usermod -aG $2 $1;;
		esac`, "adduser", "addgroup")
	m.applyTwice("users: [{name: a, uid: 1500, gecos: A, shell: /bin/ash, groups: [adm, new]}, {name: s, system: yes}]")
	m.want("calls", `addgroup new
adduser -u 1500 -s /bin/ash -h /home/a -g A -D a
addgroup a adm
addgroup a new
addgroup -S s
adduser -h /home/s -G s -S -H -D s
`)
	wantError(t, m.tryPlan("users: [{name: b, inactive: 5}]"), "BusyBox")
	wantError(t, m.tryPlan("chpasswd: {list: 'a:b'}"), "BusyBox")
}

func TestChpasswdInDebian(t *testing.T) {
	m := newDebian(t)
	m.applyTwice("users: a, b, c", `
chpasswd:
  expire: False
  users: [{name: a, password: "p w", type: text}]
  list: |
    root:a:b
    b:`+testHash)
	m.wantPassword("a", "p w")
	m.wantPassword("root", "a:b")
	m.wantSh("grep -c '^b:.6.salt.*:[1-9][0-9]*:0:' /etc/shadow", "1")
	wantError(t, m.tryApply("chpasswd: {list: 'nosuch:p'}"), "nosuch")
}

func TestBlanksAfterAPasswordInABlock(t *testing.T) {
	m := newDebian(t)
	m.apply("users: \n- name: a \n  lock_passwd: no \n  plain_text_passwd: | \n    one \nchpasswd: \n  list: | \n    root:two \t\n    games:" + testHash + " \n")
	m.wantPassword("a", "one")
	m.wantPassword("root", "two")
	m.wantSh("grep ^games: /etc/shadow | cut -d: -f2", testHash)
}

func TestRemovedUserIsMadeAgain(t *testing.T) {
	m := newDebian(t)
	const doc = "{groups: [{ops: a}], users: [a], chpasswd: {list: 'a:one'}, write_files: [{path: /srv/a, owner: 'a:ops'}]}"
	m.apply(doc)
	m.sh("userdel a; groupdel ops")
	m.apply(doc)
	m.wantSh("id -Gn a; stat -c %U:%G /srv/a", "a ops\na:ops")
	m.wantPassword("a", "one")
}

func TestFailedStepsShowNoPassword(t *testing.T) {
	const doc = "{users: [{name: a, plain_text_passwd: SECRET, groups: ops}, {name: games, groups: ops}, {name: b, passwd: " + testHash + "}], chpasswd: {list: 'root:SECRET'}}"
	// The real tool runs, in a state in which it fails.
	for tool, fault := range map[string]string{
		"groupadd": "set -- $@ extra", "useradd": "set -- $@ extra", "usermod": "set -- $@ extra", "chage": "set -- $@ extra",
		"chpasswd": "sed s/^/no/ | /usr/sbin/chpasswd $@; exit",
	} {
		m := newDebian(t)
		m.Policy.Handlers.ContinueOnError = true
		m.record(fault+"\nPATH=/usr/sbin:/usr/bin exec $name $@", tool)
		plan, err := m.Apply(t.Context(), "b.textar", m.bundle(doc))
		wantError(t, err, tool)
		text := fmt.Sprint(plan, err, m.read("calls"), &m.log)
		state, _ := filepath.Glob(m.StateDir + "/*")
		for _, name := range state {
			data, _ := os.ReadFile(name)
			text += string(data)
		}
		if strings.Contains(text, "SECRET") {
			t.Errorf("when %s fails, a password is in\n%s", tool, text)
		}
	}
}

func TestLockKeepsKeysWorkingWithoutPAM(t *testing.T) {
	m := newDebian(t)
	m.sh("sed -i '/^UsePAM/d' /etc/ssh/sshd_config")
	m.applyTwice("users: [a, {name: b, hashed_passwd: " + testHash + "}, {name: c, lock_passwd: no}]")
	if got := m.shadow("a") + " " + m.shadow("b") + " " + m.shadow("c"); got != "* *"+testHash+" *" {
		t.Errorf("the hashes are %s", got)
	}
}

// Planning must agree with the real parsers on these.
func TestRulesAgainstTheRealTools(t *testing.T) {
	m := newDebian(t)
	agree := func(key, rule, line, check string) {
		m.write("rule", line+"\n")
		_, theirs := m.trySh(check)
		ours := m.tryPlan(fmt.Sprintf("users: [{name: root, %s: [%q]}]", key, rule))
		if (ours == nil) != (theirs == nil) {
			t.Errorf("%s rule %q: we say %v, the tool says %v", key, rule, ours, theirs)
		}
	}
	for _, rule := range []string{
		"ALL=(ALL) NOPASSWD:ALL", "ALL = (ALL : ALL) NOPASSWD : SETENV: ALL # why", "ALL=ALL, !/bin/su", "ALL=(:adm) /bin/ls \"\"",
		`a, b=(#0) CWD=/tmp /bin/chown a\:b *, (www) sudoedit /etc/a : c=/bin/ls`, "ALL=/usr/bin/systemctl restart a, /bin/env A=b",
		"ALL", "ALL=", "ALL=(ALL NOPASSWD:ALL", "ALL=(ALL) NOPASSWD ALL", "ALL=(ALL) NOPASSWORD:ALL", "ALL=(ALL) ls", "ALL=(ALL) NOPASSWD:",
		"root ALL=(ALL) ALL", "ALL=ALL,", "ALL=(ALL) nopasswd:ALL", "ALL=/bin/chown a:b /c", `ALL=/bin/ls \`,
	} {
		agree("sudo", rule, "root "+rule, "visudo -cf /rule")
	}
	for _, rule := range []string{
		"permit root", "deny root as a", "permit nopass keepenv root as a cmd /bin/ls args -l \"a b\"", "permit setenv {A=b -C} root # why",
		"permit", "allow root", "deny nopass root", "permit root as", "permit root cmd", "permit root args a", "permit setenv { A root",
		"permit nopass persist root", "permit root cmd \"a", "permit root nopass", `permit root \`,
	} {
		agree("doas", rule, rule, "doas -C /rule")
	}

	m.apply("users: [{name: ALL, sudo: ALL=ALL}, {name: Defaults, sudo: ALL=ALL}]")
	wantText(t, m.sh("visudo -c; sudo -l -U games; sudo -l -U Defaults"), "games is not allowed", "(root) ALL")
	wantError(t, m.tryApply("users: [{name: games, sudo: ALL=NOSUCH=1 ALL}]"), "visudo rejects")
	if m.exists("etc/sudoers.d/90-textar-games") {
		t.Error("a rule that visudo rejects was written")
	}
}

func TestSSHDInDebian(t *testing.T) {
	m := newDebian(t)
	m.sh(`mkdir -p /run/sshd; printf 'Match User games\n PasswordAuthentication yes\n' >>/etc/ssh/sshd_config
		ssh-keygen -q -t ed25519 -N '' -f /ca; ssh-keygen -q -t ecdsa -N '' -f /host; ssh-keygen -q -s /ca -h -I a /host.pub`)
	m.write("etc/machine-id", "aaaa\n")
	key := func() string { return m.read("etc/ssh/ssh_host_ed25519_key") }
	image := key()
	doc := fmt.Sprintf("{ssh_pwauth: no, disable_root: yes, ssh_deletekeys: yes, ssh_genkeytypes: [ed25519], ssh_keys: {ecdsa_private: %q, ecdsa_certificate: %q}}",
		m.read("host"), m.read("host-cert.pub"))
	m.applyTwice(doc)
	m.wantWarning("Match block")
	m.wantSh("sshd -t; ls /etc/ssh | grep -c ssh_host", "5")
	wantText(t, m.sh("sshd -T -C user=a"), "passwordauthentication no", "permitrootlogin no", "hostcertificate /etc/ssh/ssh_host_ecdsa_key-cert.pub")
	first := key()

	m.write("etc/machine-id", "bbbb\n")
	m.loseState()
	m.apply(doc)
	if first == image || key() == first {
		t.Error("the image's key was kept, or a clone kept its parent's")
	}
}

func TestDeleteKeysLeavesTheKeyThatSSHDNames(t *testing.T) {
	m := newDebian(t)
	m.sh("mkdir -p /run/sshd; echo HostKey /etc/ssh/ssh_host_ecdsa_key >/etc/ssh/sshd_config")
	m.applyTwice("{ssh_deletekeys: yes, ssh_genkeytypes: [ed25519], ssh_pwauth: no}")
	wantText(t, m.sh("sshd -t; sshd -T"), "passwordauthentication no")
}
