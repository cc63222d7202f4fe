//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/policy"
)

func cloudConfig(text string) agenttest.Entry {
	return entry("c", "text/cloud-config", "#cloud-config\n"+text+"\n")
}

// seedWithKey gives the instance i-1 some user-data, and the platform an SSH key.
func (m *machine) seedWithKey(userData []byte) {
	m.seed("1", userData)
	m.write(seedDir+"meta-data", "instance-id: i-1\npublic-keys: ["+platformKey+"]\n")
}

// newAccountsMachine returns a machine that believes the platform's keys, and has a
// stand-in for useradd to make the default user, admin, under chroot.
func newAccountsMachine(t *testing.T) *machine {
	testenv.NeedRoot(t)
	busybox, err := os.ReadFile(testenv.NeedTool(t, "busybox"))
	m := newStandalone(t)
	m.template.Agent.Policy.Platform.SSHKeys, m.template.Agent.Policy.Handlers.DefaultUser = true, "admin"
	m.write("bin/sh", string(busybox))
	m.write("usr/bin/sudo", "")
	m.write("bin/chpasswd", "#!/bin/sh\n")
	m.write("bin/useradd", `#!/bin/sh
for name; do :; done
echo "$name:x:1000:1000::/home/$name:/bin/sh" >>/etc/passwd; echo "$name:x:1000:" >>/etc/group; echo "$name:!:1::::::" >>/etc/shadow
`)
	for _, program := range []string{"bin/sh", "bin/chpasswd", "bin/useradd", "usr/bin/sudo", "usr/sbin/sshd"} {
		err = errors.Join(err, os.Chmod(m.path(program), 0o755))
	}
	if err != nil {
		t.Fatal(err)
	}
	m.write("etc/passwd", "root:x:0:0::/root:/bin/sh\n")
	m.write("etc/group", "root:x:0:\n")
	m.write("etc/shadow", "root:!:1::::::\n")
	m.write("etc/ssh/sshd_config", "UsePAM yes\n")
	m.write("etc/sudoers", "@includedir /etc/sudoers.d\n")
	return m
}

func (m *machine) byHand(bundle []byte) {
	m.t.Helper()
	agent := m.template.Agent
	agent.Jobs = setup.ByHand(agent.Policy)
	if _, err := agent.Apply(m.t.Context(), "by hand", bundle); err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) warned(want string) {
	m.t.Helper()
	saved, err := state.Read(m.path(state.DefaultDir))
	if err != nil || !strings.Contains(strings.Join(saved.Setup.Warnings, "\n"), want) {
		m.t.Errorf("%q is not among the warnings on record: %q (%v)", want, saved.Setup.Warnings, err)
	}
}

func TestAClaimTakesBackThePlatformsKeyAndSudo(t *testing.T) {
	for _, byHand := range []bool{false, true} {
		m := newAccountsMachine(t)
		m.seedWithKey(agenttest.Bundle(t))
		m.boots(state.Refused, "")
		m.has(authorizedKeys, platformKey)
		m.has("etc/sudoers.d/*", "admin ALL=(ALL) NOPASSWD:ALL")
		m.write(authorizedKeys, m.read(authorizedKeys)+"ssh-ed25519 AAAA own\n")

		if byHand {
			m.byHand(m.signed(cloudConfig("allow_public_ssh_keys: false")))
		} else { // the claim holds although the bundle fails before its files
			m.seedWithKey(m.signed(cloudConfig("allow_public_ssh_keys: false\nbootcmd: [exit 1]")))
			m.boots(state.Failed, "")
		}
		if m.has("etc/sudoers.d/*", ""); m.read(authorizedKeys) != "ssh-ed25519 AAAA own\n" {
			t.Errorf("the keys are %q", m.read(authorizedKeys))
		}
	}
}

func TestAKeyThatAnOlderAgentTookIsTakenBackToo(t *testing.T) {
	m := newStandalone(t)
	m.believeKeys()
	m.write(authorizedKeys, platformKey+"\n")
	m.write("etc/sudoers.d/90-textar-admin", "admin ALL=(ALL) NOPASSWD:ALL\n")
	m.write(state.DefaultDir+"/state.json", `{"version":1,"salt":"a","instance":"i-1","setup":{"instance":"i-1","done":["platform.ssh_keys"]},"last":{}}`)
	m.seedWithKey(m.signed(cloudConfig("allow_public_ssh_keys: false")))
	m.boots(state.Done, "")
	m.has(authorizedKeys, "")
	m.has("etc/sudoers.d/*", "")
}

func TestThePlatformMakesNoUserThatTheBundleDescribes(t *testing.T) {
	const limited = "user: {name: admin, sudo: 'ALL=(root) /usr/bin/uptime'}\nbootcmd: [test -e mended]"
	m := newAccountsMachine(t)
	m.seedWithKey(m.signed(cloudConfig(limited)))
	m.boots(state.Failed, "")
	if m.has("etc/sudoers.d/*", ""); strings.Contains(m.read("etc/passwd"), "admin") {
		t.Error("the user was made")
	}
	m.warned("until the bundle's files are written")
	m.write("mended", "")
	m.boots(state.Done, "")
	if m.has(authorizedKeys, platformKey); m.read("etc/sudoers.d/*") != "admin ALL=(root) /usr/bin/uptime\n" {
		t.Errorf("the rules are %q", m.read("etc/sudoers.d/*"))
	}
}

func TestAFailedBundleThatLeavesTheUserAloneCanStillBeLoggedInTo(t *testing.T) {
	m := newAccountsMachine(t)
	m.seedWithKey(m.signed(cloudConfig("users: [default]\nbootcmd: [exit 1]")))
	m.boots(state.Failed, "")
	m.has(authorizedKeys, platformKey)
	m.has("etc/sudoers.d/*", "NOPASSWD:ALL")
}

func TestAUserThatAScriptMakesGetsNoSudoFromThePlatform(t *testing.T) {
	m := newAccountsMachine(t)
	m.seedWithKey(m.signed(cloudConfig("bootcmd: [chroot . /bin/useradd admin]")))
	m.boots(state.Done, "")
	m.has(authorizedKeys, platformKey)
	m.has("etc/sudoers.d/*", "")
}

func TestTheBundlesDefaultUserGetsThePlatformsKey(t *testing.T) {
	for _, refusedFirst := range []bool{false, true} {
		m := newAccountsMachine(t)
		if refusedFirst {
			m.seedWithKey(agenttest.Bundle(t))
			m.boots(state.Refused, "")
		}
		m.seedWithKey(m.signed(cloudConfig("user: {name: app, sudo: false}")))
		m.boots(state.Done, "")
		m.has("home/app/.ssh/authorized_keys", platformKey)
		m.has(authorizedKeys, "")
		m.has("etc/sudoers.d/*", "")
		if got := fmt.Sprint(m.plans.Found.Logins.Accounts); got != "[SSH with 1 key]" || m.plans.Found.Logins.Accounts[0].User != "app" {
			t.Errorf("the logins are %s", got)
		}
	}
}

func TestLoginsListWhatThePolicyAddsWithNoBundle(t *testing.T) {
	m := newAccountsMachine(t)
	m.seedWithKey(nil)
	plans, err := m.template.Plan(t.Context())
	if err != nil || plans.NoBundle.Logins == nil {
		t.Fatalf("got %+v, %v", plans.NoBundle, err)
	}
	if got := plans.NoBundle.Logins.Accounts; len(got) != 1 || got[0].User != "admin" || got[0].Keys != 1 || got[0].Sudo != "nopasswd" {
		t.Errorf("the logins are %+v", got)
	}
}

func TestClaimsHoldWhenTheStoredBundleCannotRun(t *testing.T) {
	m := newStandalone(t)
	m.believeKeys()
	m.template.Agent.Policy.Platform.SSHKeys = false
	m.seedWithKey(m.signed(cloudConfig("allow_public_ssh_keys: false")))
	m.boots(state.Done, "")
	m.template.Agent.Policy.Platform.SSHKeys, m.template.Agent.Policy.Keys = true, nil
	m.boots(state.Refused, "")
	m.has(authorizedKeys, "")
}

func TestClaimsMadeByHandHoldOnThatMachine(t *testing.T) {
	for uuid, want := range map[string]string{firstUUID: "signed", secondUUID: "web1"} {
		m := newStandalone(t)
		m.write(uuidFile, firstUUID)
		m.byHand(m.signed(entry("etc/hostname", "", "signed")))
		m.write(uuidFile, uuid)
		m.boots(state.NothingToDo, "")
		m.has("etc/hostname", want)
	}
}

func TestThePlatformsNameWaitsForABundleAtAURL(t *testing.T) {
	m := newStandalone(t)
	bundle := m.signed(cloudConfig("preserve_hostname: true"))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(bundle) }))
	defer server.Close()
	pol := m.template.Agent.Policy
	pol.Boot.Sources = slices.Insert(pol.Boot.Sources, 0, policy.Source{URL: server.URL})
	m.write("etc/hostname", "image\n")
	m.networkStage()
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	m.has("etc/hostname", "image")
	m.boots(state.Done, "")
	m.has("etc/hostname", "image")
}

func TestPreserveHostnameTakesThePlatformsNameBack(t *testing.T) {
	for _, tt := range []struct{ image, renamed, want string }{{"image\n", "", "image"}, {"", "", ""}, {"image\n", "renamed\n", "renamed"}} {
		m := newStandalone(t)
		if tt.image != "" {
			m.write("etc/hostname", tt.image)
		}
		for _, id := range []string{"1", "2"} {
			m.seed(id, agenttest.Bundle(t))
			m.boots(state.Refused, "")
			m.has("etc/hostname", "web"+id)
		}
		if tt.renamed != "" {
			m.write("etc/hostname", tt.renamed)
		}
		m.seed("2", m.signed(cloudConfig("preserve_hostname: true")))
		m.boots(state.Done, "")
		m.has("etc/hostname", tt.want)
	}
}

func TestEtcHostsHasThePlatformsDomain(t *testing.T) {
	for _, staged := range []bool{false, true} {
		m := newStandalone(t)
		m.seed("1", m.signed(cloudConfig("manage_etc_hosts: true")))
		m.write(seedDir+"meta-data", "instance-id: i-1\nlocal-hostname: web-1.example.org\n")
		if staged {
			m.networkStage()
		}
		m.boots(state.Done, "")
		m.has("etc/hosts", "127.0.1.1 web-1.example.org web-1\n")
	}
}

func TestTheKeyOfABareCloudConfigIsSaidToBeTaken(t *testing.T) {
	m := newStandalone(t)
	m.believeKeys()
	m.seed("1", []byte("#cloud-config\nssh_authorized_keys: ["+platformKey+"]\n"))
	for range 2 {
		m.boots(state.NothingToDo, "")
		m.has(authorizedKeys, platformKey)
		m.warned("ignored apart from its SSH keys, which platform.ssh_keys takes")
	}
}

func TestADamagedPolicyStillGivesHostKeys(t *testing.T) {
	m := newStandalone(t)
	os.Remove(m.path(provision.HostKeyFile("rsa")))
	m.seed("1", agenttest.Bundle(t, entry("file", "", "unsigned")))
	m.template.Agent.Policy, m.template.BadPolicy = policy.Unverified(), errors.New("the policy is damaged")
	m.template.Agent.Policy.Boot.Sources = []policy.Source{{Name: "nocloud"}}
	m.networkStage()
	m.boots(state.Failed, "")
	m.has(provision.HostKeyFile("ed25519"), "PRIVATE KEY")
	if got := strings.Join(m.console, "\n"); !errors.Is(m.err, m.template.BadPolicy) || !strings.Contains(got, "network, host name and SSH keys are not set up") || !strings.Contains(got, "SHA256:") {
		t.Errorf("got %v, and on the console %q", m.err, got)
	}
}

func TestHostKeysAreMadeWhereSSHDLooks(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Boot.HostKeys = policy.HostKeysMissing
	m.write("etc/ssh/sshd_config", "Include /srv/more.conf\n")
	m.write("srv/more.conf", "HostKey /srv/keys/host_ecdsa\n")
	m.boots(state.NothingToDo, "")
	m.has("srv/keys/host_ecdsa.pub", "ecdsa-sha2")
}

func TestAJobIsOutsideTheRulesForBundlesAndFailsAlone(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Files.Allow, m.template.Agent.Policy.Files.Deny = []string{"file"}, []string{"etc/**"}
	m.write("etc/hostname/in-the-way", "")
	m.seed("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	m.has("etc/systemd/system/multi-user.target.wants", "")
	m.warned("platform.hostname: ")
	if slices.ContainsFunc(m.plans.Found.Files, func(f dispatch.PlannedFile) bool { return f.Path == "etc/hostname" }) {
		t.Error("the plan has the file of the job that failed")
	}

	// It is tried again.
	if err := os.RemoveAll(m.path("etc/hostname")); err != nil {
		t.Fatal(err)
	}
	m.boots(state.Done, "bootA")
	m.has("etc/hostname", "web1")
}

func TestThePlatformsKeysAreTakenOnceAnInstance(t *testing.T) {
	updated := func(m *machine) {
		m.template.Agent.Policy.Boot.ApplyUpdates = true
		m.seedWithKey(m.signed(entry("etc/motd", "", "two")))
	}
	for name, tt := range map[string]struct {
		config string
		then   func(*machine)
	}{
		"an update":                {"{}", updated},
		"an update with no claim":  {"allow_public_ssh_keys: false", updated},
		"another user in a policy": {"{}", func(m *machine) { m.template.Agent.Policy.Handlers.DefaultUser = "other" }},
		"an upgrade": {"{}", func(m *machine) {
			updated(m)
			m.write(state.DefaultDir+"/state.json", strings.Replace(m.read(state.DefaultDir+"/state.json"), `"done=admin"`, `"`+state.DoneByOlderAgent+`"`, 1))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newAccountsMachine(t)
			m.seedWithKey(m.signed(cloudConfig(tt.config)))
			m.boots(state.Done, "")
			m.write(authorizedKeys, "")
			tt.then(m)
			m.boots(state.Done, "")
			m.has("home/*/.ssh/authorized_keys", "")
		})
	}
}

func TestWhenThePlatformMakesNoUser(t *testing.T) {
	for name, change := range map[string]func(*machine){
		"no default user": func(m *machine) { m.template.Agent.Policy.Handlers.DefaultUser = "" },
		"no key":          func(m *machine) { m.seed("1", nil) },
		"a claim with no account": func(m *machine) {
			m.template.Agent.Handlers.Register("test/claim", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
				return dispatch.Effects{Claims: dispatch.Claims{Users: []string{"admin"}}}, nil
			}))
			m.seedWithKey(m.signed(entry("c", "test/claim", "")))
		},
	} {
		m := newAccountsMachine(t)
		m.seedWithKey(nil)
		change(m)
		plans, err := m.template.Plan(t.Context())
		plan := cmp.Or(plans.Found, plans.NoBundle)
		if err != nil || slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.Entry == "platform.ssh_keys" }) {
			t.Errorf("%s: got %v and the steps %v", name, err, plan.Steps)
		}
		if warned := strings.Contains(fmt.Sprint(plan.Warnings), "has not made it"); warned != (plans.Found != nil) {
			t.Errorf("%s: the warnings are %v", name, plan.Warnings)
		}
	}
}

func TestASignedSudoRuleIsNotReplacedByThePlatforms(t *testing.T) {
	m := newAccountsMachine(t)
	m.write("etc/ssh/sshd_config", "AuthorizedKeysFile /etc/ssh/keys\n")
	m.seedWithKey(m.signed(entry("etc/sudoers.d/90-textar-admin", "", "admin ALL=(root) /usr/bin/uptime\n")))
	m.boots(state.Done, "")
	m.has("etc/sudoers.d/*", "uptime")
	m.warned("AuthorizedKeysFile does not list")
}

func TestDescribingTheUserTakesBackOnlyItsSudo(t *testing.T) {
	m := newAccountsMachine(t)
	m.seedWithKey(agenttest.Bundle(t))
	m.boots(state.Refused, "")
	m.seedWithKey(m.signed(cloudConfig("users: [{name: admin}]\nbootcmd: [exit 1]")))
	m.boots(state.Failed, "")
	m.has(authorizedKeys, platformKey)
	m.has("etc/sudoers.d/*", "")
}

func TestAClaimMadeByHandOutlastsANewID(t *testing.T) {
	m := newStandalone(t)
	m.write(uuidFile, firstUUID)
	m.boots(state.NothingToDo, "")
	m.byHand(m.signed(entry("etc/hostname", "", "signed")))
	m.seed("2", nil)
	m.boots(state.NothingToDo, "")
	m.has("etc/hostname", "signed")
}
