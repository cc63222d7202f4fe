//go:build linux

package boot

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
)

// hasLeftovers compares a plan's leftovers, a line each. A key's fingerprint is left out.
func hasLeftovers(t *testing.T, plan *dispatch.Plan, want ...string) {
	t.Helper()
	var got []string
	for _, l := range plan.Leftovers {
		verdict := l.Reason
		if l.Pruned {
			verdict = "pruned"
		}
		got = append(got, regexp.MustCompile(`SHA256:\S+ `).ReplaceAllString(l.Kind+" "+l.Name+": "+verdict, ""))
	}
	if len(got) != len(want) {
		t.Fatalf("the leftovers are\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	for i := range got {
		if !strings.HasPrefix(got[i], want[i]) {
			t.Errorf("got %q, want %q", got[i], want[i])
		}
	}
}

func (m *machine) prune(bundle []byte) *dispatch.Plan {
	m.t.Helper()
	out, err := m.tryUpdate(Update{Bundle: bundle, Prune: true})
	must(m.t, err)
	return out.Plan
}

func TestPruningFiles(t *testing.T) {
	m := newMachine(t, "ignore")
	m.webServer()
	m.write("srv/image", "the image's")
	m.write("etc/crypttab", "vault UUID=1 /srv/key luks\n")
	must(t, os.Symlink("srv", m.path("lib")))
	m.serve("1", m.release(1, entry("srv/image", "", "1"), entry("srv/plain", "", "1"), entry("srv/edited", "", "1"), entry("srv/chmod", "", "1"),
		entry("srv/gone", "", "1"), entry("srv/key", "", "1"), entry("srv/denied", "", "1"), entry("srv/moved", "", "1"),
		link("srv/to-edited", "edited"), link("srv/to-image", "/srv/image"),
		entry("config", "text/cloud-config", "write_files: [{path: /srv/shared, append: true, content: line}, {path: /srv/late, defer: true}]")))
	m.boots(state.Done, "")
	m.write("srv/edited", "2")
	must(t, os.Chmod(m.path("srv/chmod"), 0o400))
	must(t, os.Remove(m.path("srv/gone")))
	m.template.Agent.Policy.Files.Deny = []string{"srv/denied"}

	// The new bundle names one file through a link.
	const changed, off = ": it has been changed", ": pruning is off"
	hasLeftovers(t, m.update(m.release(2, entry("lib/moved", "", "2"))),
		"file srv/chmod"+changed, "file srv/denied: the policy keeps", "file srv/edited"+changed, "file srv/image: it was there before",
		"file srv/key: it is the key", "file srv/late"+off, "file srv/plain"+off, "file srv/to-edited"+off, "file srv/to-image"+off)
	m.has("srv/plain", "1")

	hasLeftovers(t, m.prune(nil),
		"file srv/chmod"+changed, "file srv/denied: the policy keeps", "file srv/edited"+changed, "file srv/key: it is the key",
		"file srv/late: pruned", "file srv/plain: pruned", "file srv/to-edited: it is a link to a file that stays", "file srv/to-image: pruned")
	left, err := os.ReadDir(m.path("srv"))
	must(t, err)
	if got := regexp.MustCompile(`[-L] `).ReplaceAllString(fmt.Sprint(left), ""); got != "[chmod denied edited image key moved shared to-edited]" {
		t.Errorf("left: %s", got)
	}
}

func TestAFileThatAnEarlierStepMadeIsNotOurs(t *testing.T) {
	m := provisioned(t, entry("install", "text/cloud-boothook", "echo packaged >conf"), entry("conf", "", "1"))
	hasLeftovers(t, m.prune(m.release(2)), "file conf: it was there before")
}

func TestALongRecordLeavesTheState(t *testing.T) {
	var entries []agenttest.Entry
	for i := range 300 {
		entries = append(entries, entry(fmt.Sprint("srv/", i), "", "1"))
	}
	m := provisioned(t, entries...)
	if text := m.read(state.DefaultDir + "/state.json"); len(text) > 3000 {
		t.Errorf("the state has %d bytes", len(text))
	}
	hasLeftovers(t, m.prune(m.release(2, entries[1:]...)), "file srv/0: pruned")
	hasLeftovers(t, m.prune(m.release(3, entries[2:]...)), "file srv/1: pruned")

	// With the record damaged, updates go on and nothing is pruned.
	m.write(state.DefaultDir+"/made-"+m.state().Made.File, "{}")
	hasLeftovers(t, m.prune(m.release(4)))
	m.has("srv/2", "1")
}

func TestLimitedKeysAndClonesPruneNothing(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.web.Sign(unsigned(t, 1, entry("file", "", "1"))))
	m.boots(state.Done, "1")
	m.write("file", "1")
	hasLeftovers(t, m.prune(m.web.Sign(unsigned(t, 2))), "file file: keys with paths or types cannot prune")

	m.serve("clone", m.release(1))
	b := m.template
	_, err := b.Run(t.Context())
	must(t, err)
	hasLeftovers(t, m.prune(m.release(2)))
	m.has("file", "1")
}

func TestPruningLeavesTheNetworkAndTheAgentsOwnFiles(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Files.ProtectAgent = false
	m.seed("1", m.release(1, entry("network", "text/x-network-config", networkWith(signedAddress(1))), entry("etc/textar-agent/note", "", "1"),
		entry("etc/ssh/ssh_host_ed25519_key-cert.pub", "", "1")))
	m.boots(state.Done, "")
	m.template.Agent.Policy.Files.ProtectAgent = true
	for _, l := range m.prune(m.release(2)).Leftovers {
		if l.Pruned {
			t.Errorf("%s is pruned", l.Name)
		}
	}
	m.has("etc/systemd/network/*", signedAddress(1))
}

// withAccountTools adds stand-ins for the tools that lock accounts and change groups.
func withAccountTools(t *testing.T) *machine {
	m := newAccountsMachine(t)
	m.template.Agent.Policy.Platform.SSHKeys = false
	m.write("etc/group", "root:x:0:\nadm:x:4:\n")
	for name, script := range map[string]string{
		"usermod": `case $1 in -e) sed -i "s/^\($3:[^:]*:[^:]*\):.*/\1:::::$2:/" /etc/shadow;; -a) sed -i "/^$3:/s/:[^:]*$/:$4/" /etc/group;; esac`,
		"gpasswd": `sed -i "/^$3:/s/:$2$/:/" /etc/group`,
		"useradd": `for name; do :; done; case $* in *"-G adm"*) usermod -a -G adm $name;; esac
			echo "$name:x:1000:1000::/home/$name:/bin/sh" >>/etc/passwd; echo "$name:x:1000:" >>/etc/group; echo "$name:!:1::::::" >>/etc/shadow`,
	} {
		m.write("bin/"+name, "#!/bin/sh\n"+script+"\n")
		must(t, os.Chmod(m.path("bin/"+name), 0o755))
	}
	must(t, os.Symlink("sh", m.path("bin/sed")))
	return m
}

func config(format string, args ...any) agenttest.Entry {
	return entry("config", "text/cloud-config", fmt.Sprintf(format, args...))
}

func TestPruningAccess(t *testing.T) {
	m := withAccountTools(t)
	images, first, second, edited := sshKey(t, 1), sshKey(t, 2), sshKey(t, 3), sshKey(t, 4)
	m.write("root/.ssh/authorized_keys", images+"\n")
	whole := config(`users: [{name: root, ssh_authorized_keys: [%s, %s, %s]}, {name: bob, groups: adm, sudo: "ALL=(ALL) NOPASSWD:ALL", ssh_authorized_keys: [%[2]s]}]`, images, first, edited)
	m.seed("1", m.release(1, whole))
	m.boots(state.Done, "")
	hasLeftovers(t, m.prune(m.release(2, whole)))
	m.write("root/.ssh/authorized_keys", strings.Replace(m.read("root/.ssh/authorized_keys"), edited, "no-pty "+edited, 1))
	m.write("home/bob/work", "bob's")

	plan := m.prune(m.release(3, config("users: [{name: root, ssh_authorized_keys: [%s]}]", second)))
	if got, want := m.read("root/.ssh/authorized_keys"), images+"\nno-pty "+edited+"\n"+second+"\n"; got != want {
		t.Errorf("root's keys are\n%swant\n%s", got, want)
	}
	if len(plan.Leftovers) != 7 || strings.Contains(fmt.Sprint(plan.Logins.Accounts), "bob") {
		t.Errorf("the plan has %+v and %+v", plan.Leftovers, plan.Logins)
	}
	isOut := func() {
		t.Helper()
		m.has("etc/shadow", "bob:!:1:::::1:")
		m.has("etc/group", "adm:x:4:\n")
		m.has("etc/sudoers.d/*", "")
		m.has("home/bob/.ssh/authorized_keys", "")
		m.has("home/bob/work", "bob's")
	}
	isIn := func() {
		t.Helper()
		m.has("etc/shadow", "bob:!:1::::::")
		m.has("etc/group", "adm:x:4:bob\n")
		m.has("etc/sudoers.d/*", "bob ALL")
		m.has("home/bob/.ssh/authorized_keys", first)
	}
	isOut()
	must(t, m.tryRollback())
	isIn()

	// It can go and come again, however long it was away.
	m.prune(m.release(4))
	m.prune(m.release(5))
	isOut()
	m.update(m.release(6, whole))
	isIn()
	m.prune(m.release(7))
	isOut()
	m.update(m.release(8, whole))
	must(t, m.tryRollback())
	isOut()
}

func TestAKeyThatMovesIntoTheBundlesOwnFileStays(t *testing.T) {
	key := sshKey(t, 1)
	for _, moved := range []agenttest.Entry{
		entry("root/.ssh/authorized_keys", "", key+"\n"),
		config("write_files: [{path: /root/.ssh/authorized_keys, append: true, defer: true, content: %s}]", key),
	} {
		m := withAccountTools(t)
		m.seed("1", m.release(1, config("users: [{name: root, ssh_authorized_keys: [%s]}]", key)))
		m.boots(state.Done, "")
		hasLeftovers(t, m.prune(m.release(2, moved)), "account root: it was there", "key in root/.ssh/authorized_keys: the bundle has its own text")
		m.has("root/.ssh/authorized_keys", key)
	}
}

func TestPruningBesideAPlainNetworkFile(t *testing.T) {
	m := newStandalone(t)
	own := entry("etc/systemd/network/05-own.network", "", "[Match]\nName=eth0\n")
	m.seed("1", m.release(1, own))
	m.boots(state.Done, "")
	hasLeftovers(t, m.prune(m.release(2, own)))
}

func TestAnAdministratorsLockStays(t *testing.T) {
	m := withAccountTools(t)
	m.seed("1", m.release(1, config("users: [bob]")))
	m.boots(state.Done, "")
	m.write("etc/shadow", "root:!:1::::::\nbob:!:1:::::1:\n")
	m.update(m.release(2, config("users: [bob]")))
	m.has("etc/shadow", "bob:!:1:::::1:")
}

func TestRollbackLocksTheAccountsOfTheUpdate(t *testing.T) {
	m := withAccountTools(t)
	m.seed("1", m.release(1))
	m.boots(state.Done, "")
	m.update(m.release(2, config("users: [root, {name: eve, groups: adm, ssh_authorized_keys: [%s]}]", sshKey(t, 1))))
	must(t, m.tryRollback())
	m.has("etc/shadow", "root:!:1::::::\neve:!:1:::::1:")
	m.has("etc/group", "adm:x:4:\n")
	m.has("home/eve/.ssh/authorized_keys", "")
}

func TestTheDefaultUserIsNotPrunedWhileItIsInUse(t *testing.T) {
	m := withAccountTools(t)
	owned := config("write_files: [{path: /srv/a, owner: admin}]")
	m.seed("1", m.release(1, owned))
	m.boots(state.Done, "")
	m.has("etc/sudoers.d/*", "admin ALL")
	hasLeftovers(t, m.prune(m.release(2, owned)))

	m.template.Agent.Policy.Platform.SSHKeys = true
	hasLeftovers(t, m.prune(m.release(3, entry("srv/a", "", ""))), "account admin: the policy gives it the platform's", "file etc/sudoers.d/90-textar-admin: pruned")
}

func sshKey(t *testing.T, n byte) string {
	key, err := ssh.NewPublicKey(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, ed25519.SeedSize)).Public())
	must(t, err)
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}
