//go:build linux

package boot

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

const (
	seedDir       = "var/lib/cloud/seed/nocloud/"
	staticNetwork = "version: 2\nethernets: {eth0: {addresses: [192.0.2.10/24]}}\n"
)

// newStandalone returns a machine with sshd, networkd and a NoCloud seed, whose policy believes the seed.
func newStandalone(t *testing.T) *machine {
	m := newMachine(t, "ignore")
	pol := m.template.Agent.Policy
	pol.Boot.Sources, pol.Boot.HostKeys = []policy.Source{{Name: "nocloud"}}, policy.HostKeysFresh
	pol.Platform = policy.Platform{Network: policy.NetworkPlatform, Hostname: true}
	m.write("usr/sbin/sshd", "#!/bin/sh\n")
	m.write("usr/lib/systemd/system/systemd-networkd.service", "[Unit]\n")
	m.write("usr/lib/systemd/systemd-networkd", "#!/bin/sh\n")
	m.write(provision.HostKeyFile("rsa"), "the image's")
	m.write(seedDir+"network-config", staticNetwork)
	m.seed("1", nil)
	return m
}

func (m *machine) seed(id string, userData []byte) {
	m.write(seedDir+"meta-data", "instance-id: i-"+id+"\nlocal-hostname: web"+id+"\n")
	m.write(seedDir+"user-data", string(userData))
}

// read returns the text of all the files that match.
func (m *machine) read(glob string) (text string) {
	names, _ := fs.Glob(os.DirFS(m.path("")), glob)
	for _, name := range names {
		data, _ := os.ReadFile(m.path(name))
		text += string(data)
	}
	return text
}

func (m *machine) has(glob, want string) {
	m.t.Helper()
	if got := m.read(glob); !strings.Contains(got, want) || want == "" && got != "" {
		m.t.Errorf("%s holds %q; want %q (warnings: %q)", glob, got, want, m.warnings)
	}
}

func (m *machine) networkStage() {
	m.t.Helper()
	b := m.template
	if err := b.RunNetwork(m.t.Context()); err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) signed(entries ...agenttest.Entry) []byte {
	return m.ops.Sign(agenttest.Bundle(m.t, entries...))
}

func entry(name string, kind textar.Type, content string) agenttest.Entry {
	return agenttest.Entry{Header: textar.Header{Name: name, Type: kind}, Content: content}
}

func TestJobsAreDoneWhateverBecomesOfTheBundle(t *testing.T) {
	for _, result := range []state.Result{state.Done, state.NothingToDo, state.Refused, state.Failed} {
		for _, staged := range []bool{true, false} {
			t.Run(fmt.Sprint(result, staged), func(t *testing.T) {
				m := newStandalone(t)
				m.seed("1", map[state.Result][]byte{
					state.Done:    m.signed(entry("etc/motd", "", "")),
					state.Refused: agenttest.Bundle(t, entry("etc/hostname", "", "unsigned\n")),
					state.Failed:  m.signed(entry("hook", "text/cloud-boothook", "#!/bin/sh\nfalse\n")),
				}[result])
				if staged {
					m.networkStage()
				} else {
					m.boots(result, "")
				}
				m.has("etc/hostname", "web1\n")
				m.has("etc/systemd/network/*", "192.0.2.10/24")
				if staged {
					m.has("etc/motd", "")
					m.boots(result, "")
				}
				m.has(provision.HostKeyFile("rsa"), "")
				m.has(provision.HostKeyFile("ed25519"), "OPENSSH PRIVATE KEY")
				m.has(handoverDir+"/*", "")
			})
		}
	}
}

func TestTheDefaultPolicyBelievesNothing(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Platform, m.template.Agent.Policy.Boot.HostKeys = policy.Platform{}, policy.HostKeysMissing
	m.networkStage()
	m.boots(state.NothingToDo, "")
	m.has("etc/hostname", "")
	m.has("etc/systemd/network/*", "")
	m.has(provision.HostKeyFile("rsa"), "the image's")
	m.has(provision.HostKeyFile("ed25519"), "")
}

func TestCloudInitKeepsTheJobs(t *testing.T) {
	m := newStandalone(t)
	m.write("run/cloud-init/enabled", "")
	m.networkStage()
	m.boots(state.NothingToDo, "")
	m.has("etc/hostname", "")
	m.has("etc/systemd/network/*", "")
	m.has(provision.HostKeyFile("rsa"), "the image's")
}

func TestADryRunOnlyNamesTheJobs(t *testing.T) {
	m := newStandalone(t)
	plans, err := m.template.Plan(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	notes := fmt.Sprint(plans.NoBundle.Steps)
	for _, want := range []string{"remove the SSH host keys", "host name web1", "192.0.2.10/24", "make SSH host keys"} {
		if !strings.Contains(notes, want) {
			t.Errorf("%q is not in:\n%s", want, notes)
		}
	}
	m.has("etc/hostname", "")
	m.has("etc/systemd/network/*", "")
	m.has(provision.HostKeyFile("rsa"), "the image's")
	m.has(state.DefaultDir+"/*", "")
}

func TestJobsAreDoneOnceAnInstance(t *testing.T) {
	m := newStandalone(t)
	m.networkStage()
	m.boots(state.NothingToDo, "")
	key := m.read(provision.HostKeyFile("ed25519"))
	m.write("etc/hostname", "renamed\n")
	m.write(seedDir+"network-config", strings.Replace(staticNetwork, ".10/", ".20/", 1))
	m.console = nil
	m.networkStage()
	m.boots(state.NothingToDo, "")
	m.has("etc/hostname", "renamed")
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	if m.has(provision.HostKeyFile("ed25519"), key); m.console != nil {
		t.Errorf("a later boot announces %q", m.console)
	}

	m.seed("2", nil)
	m.networkStage()
	m.has("etc/hostname", "web2")
	m.has("etc/systemd/network/*", "192.0.2.20/24")
	if m.boots(state.NothingToDo, ""); m.read(provision.HostKeyFile("ed25519")) == key {
		t.Error("the new instance has the old one's host key")
	}
}

func TestASeedThatTurnsUpLateCostsNoHostKeys(t *testing.T) {
	m := newStandalone(t)
	if err := os.RemoveAll(m.path(seedDir)); err != nil {
		t.Fatal(err)
	}
	m.boots(state.NothingToDo, "")
	key := m.read(provision.HostKeyFile("ed25519"))
	m.seed("1", nil)
	m.boots(state.NothingToDo, "")
	m.has("etc/hostname", "web1")
	m.has(provision.HostKeyFile("ed25519"), key)
}

func TestASignedBundleWins(t *testing.T) {
	for _, staged := range []bool{true, false} {
		m := newStandalone(t)
		m.seed("1", m.signed(
			entry("c", "text/cloud-config", "#cloud-config\nhostname: signed\n"),
			entry("n", "text/x-network-config", strings.Replace(staticNetwork, ".10/", ".99/", 1)),
			entry(provision.HostKeyFile("ed25519"), "", "the bundle's")))
		for range 2 {
			if staged {
				m.networkStage()
				m.has("etc/systemd/network/*", "192.0.2.99/24")
			}
			m.boots(state.Done, "")
			m.has("etc/hostname", "signed")
			m.has(provision.HostKeyFile("ed25519"), "the bundle's")
			m.has(provision.HostKeyFile("rsa"), "")
			if got := m.read("etc/systemd/network/*"); strings.Contains(got, "192.0.2.10") || !strings.Contains(got, "192.0.2.99") {
				t.Errorf("the network is:\n%s", got)
			}
		}
	}
}

func TestThePlatformsSSHKeys(t *testing.T) {
	const key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g"
	for _, tt := range []struct {
		believed     bool
		config, want string
	}{{true, "{}", key}, {false, "{}", ""}, {true, "allow_public_ssh_keys: false", ""}} {
		m := newStandalone(t)
		m.believeKeys()
		m.template.Agent.Policy.Platform.SSHKeys = tt.believed
		m.seed("1", m.signed(entry("c", "text/cloud-config", "#cloud-config\n"+tt.config+"\n")))
		m.write(seedDir+"meta-data", "instance-id: i-1\npublic-keys: ["+key+" comment]\n")
		m.networkStage()
		m.boots(state.Done, "")
		m.has("home/admin/.ssh/authorized_keys", tt.want)
	}
}

func TestBadNetworkDataIsAWarning(t *testing.T) {
	m := newStandalone(t)
	m.write(seedDir+"network-config", "version: 2\nethernets: {eth0: {addresses: [\"192.0.2.10/24\\nDNS=192.0.2.66\"]}}\n")
	m.seed("1", m.bundle("A"))
	m.networkStage()
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.has("etc/systemd/network/*", "DHCP=")
	m.has(state.DefaultDir+"/*.json", "network-config")
	if got := m.read("etc/systemd/network/*"); strings.Contains(got, "192.0.2") {
		t.Errorf("the network is:\n%s", got)
	}
}

func TestHostKeysAreRealAndAnnounced(t *testing.T) {
	keygen := testenv.NeedTool(t, "ssh-keygen")
	m := newStandalone(t)
	m.write("etc/ssh/sshd_config", "Include /etc/ssh/local/*\n")
	m.write("etc/ssh/local/old", "HostKey /etc/ssh/ssh_host_rsa_key\n")
	m.boots(state.NothingToDo, "")
	for _, kind := range []string{"ecdsa", "ed25519", "rsa"} {
		// ssh-keygen refuses a private key that others can read.
		out, err := testenv.Command(t, "sh", "-c", `"$0" -y -f "$1" | "$0" -l -f -`, keygen, m.path(provision.HostKeyFile(kind))).CombinedOutput()
		if err != nil || !strings.Contains(strings.Join(m.console, "\n"), strings.Fields(string(out))[1]) {
			t.Errorf("%s: ssh-keygen says %s (%v), and the console %q", kind, out, err, m.console)
		}
	}
}

func TestWhenNoHostKeyIsMade(t *testing.T) {
	for name, change := range map[string]func(*machine){
		"keep":    func(m *machine) { m.template.Agent.Policy.Boot.HostKeys = policy.HostKeysKeep },
		"no sshd": func(m *machine) { os.Remove(m.path("usr/sbin/sshd")) },
		"a key elsewhere": func(m *machine) {
			m.write("etc/ssh/sshd_config", "hostkey=/srv/key\n")
			m.write("srv/key", "key")
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := newStandalone(t)
			m.template.Agent.Policy.Boot.HostKeys = policy.HostKeysMissing
			os.Remove(m.path(provision.HostKeyFile("rsa")))
			change(m)
			m.boots(state.NothingToDo, "")
			m.has("etc/ssh/ssh_host_*", "")
		})
	}
}

func TestUserDataThatIsNoBundleIsExplained(t *testing.T) {
	for data, want := range map[string]string{
		"\ufeff#cloud-config\npassword: SECRET\n": "a bare #cloud-config", "#!/bin/sh\nSECRET\n": "a bare script",
		"#include\nhttps://SECRET/\n": "boot.sources", "SECRET": "textar-agent pack",
	} {
		m := newStandalone(t)
		m.seed("1", []byte(data))
		m.boots(state.NothingToDo, "")
		m.has(state.DefaultDir+"/*.json", want)
		if got := strings.Join(m.console, "\n"); !strings.Contains(got, want) || strings.Contains(got, "SECRET") {
			t.Errorf("the console has %q", got)
		}
	}
}

func TestAnUnreachableNetworkNamesTheSetting(t *testing.T) {
	m := newMachine(t, "ignore")
	m.template.Agent.Policy.Boot.Timeout = time.Second
	m.template.Machine.Dial = func(context.Context, string, string) (net.Conn, error) { return nil, syscall.ENETUNREACH }
	if m.boots(state.Failed, ""); !strings.Contains(m.err.Error(), "platform.network") {
		t.Error(m.err)
	}
}

func TestReportsToAzure(t *testing.T) {
	m := newMachine(t, "ignore")
	var reports []string
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.mu.Lock()
		defer m.mu.Unlock()
		switch body, _ := io.ReadAll(r.Body); r.URL.Query().Get("comp") {
		case "goalstate":
			fmt.Fprint(w, `<GoalState><Incarnation>1</Incarnation><Container><ContainerId>c</ContainerId>
				<RoleInstanceList><RoleInstance><InstanceId>r</InstanceId></RoleInstance></RoleInstanceList></Container></GoalState>`)
		case "health":
			reports = append(reports, string(body)+"file:"+m.read("file"))
		}
	}))
	defer server.Close()
	m.template.reportAnywhere = true
	m.template.Agent.Policy.Boot.Sources[1] = policy.Source{Name: "azure", Endpoint: server.URL}
	reported := func(want ...string) {
		t.Helper()
		m.mu.Lock()
		defer m.mu.Unlock()
		if got := strings.Join(reports, "\n"); len(reports) != min(len(want), 1) || slices.ContainsFunc(want, func(s string) bool { return !strings.Contains(got, s) }) {
			t.Errorf("got the reports %q; want %q", reports, want)
		}
		reports = nil
	}

	m.boots(state.NothingToDo, "")
	reported("<State>Ready")
	m.write("local.textar", string(agenttest.Bundle(t, entry("file", "", "file"))))
	m.networkStage()
	reported()
	m.boots(state.Refused, "")
	reported("<State>NotReady", "not signed")

	// A late script's failure comes after the machine is ready.
	m.write("local.textar", string(m.signed(entry("file", "", "written"), entry("s", "text/x-shellscript", "false\n"))))
	m.boots(state.Failed, "written")
	reported("<State>Ready", "file:written")
	m.template.Agent.Policy.Keys = nil
	m.boots(state.Refused, "")
	reported()

	m.write("run/cloud-init/enabled", "")
	if err := os.RemoveAll(m.path(state.DefaultDir)); err != nil {
		t.Fatal(err)
	}
	m.boots(state.Refused, "")
	reported()
}
