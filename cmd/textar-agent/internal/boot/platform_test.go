//go:build linux

package boot

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
)

const (
	platformKey    = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g"
	authorizedKeys = "home/admin/.ssh/authorized_keys"
)

// believeKeys has the policy give the platform's keys to admin, who exists.
func (m *machine) believeKeys() {
	m.template.Agent.Policy.Platform.SSHKeys, m.template.Agent.Policy.Handlers.DefaultUser = true, "admin"
	m.write("etc/passwd", fmt.Sprintf("admin:x:%d:%d::/home/admin:/bin/sh\n", os.Getuid(), os.Getgid()))
	m.write("etc/group", fmt.Sprintf("admin:x:%d:\n", os.Getgid()))
	m.write("etc/shadow", "admin:!:1::::::\n")
	m.write("home/admin/.profile", "")
}

func TestASeedBehindItsOwnNetworkStillGivesItsNameAndKeys(t *testing.T) {
	m := newStandalone(t)
	m.believeKeys()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/meta-data" {
			fmt.Fprintf(w, "local-hostname: remote\npublic-keys: [%s]\n", platformKey)
		}
	}))
	defer server.Close()
	m.write(seedDir+"meta-data", "instance-id: i-1\nseedfrom: "+server.URL+"\n")
	m.networkStage()
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	m.boots(state.NothingToDo, "")
	m.has("etc/hostname", "remote")
	m.has(authorizedKeys, platformKey)
}

func TestADisabledNetworkStaysSoAtLaterBoots(t *testing.T) {
	m := newStandalone(t)
	m.write(seedDir+"network-config", "config: disabled\n")
	for range 2 {
		m.networkStage()
		m.boots(state.NothingToDo, "")
		m.has("etc/systemd/network/*", "")
	}
}

func TestThePlatformsKeysLoosenNothingThatIsSigned(t *testing.T) {
	other := strings.Replace(platformKey, "Hh8g", "Hh8h", 1)
	for sudo, want := range map[string]string{"false": "", `"ALL=(root) /usr/bin/uptime"`: "/usr/bin/uptime"} {
		m := newStandalone(t)
		m.believeKeys()
		m.write("usr/bin/sudo", "")
		m.seed("1", m.signed(entry("c", "text/cloud-config",
			"#cloud-config\nusers: [{name: admin, sudo: "+sudo+", ssh_authorized_keys: ['restrict "+platformKey+"']}]\n")))
		m.write(seedDir+"meta-data", "instance-id: i-1\npublic-keys: ["+platformKey+", "+other+"]\n")
		m.boots(state.Done, "")
		m.has("etc/sudoers.d/*", want)
		if got := m.read(authorizedKeys); got != "restrict "+platformKey+"\n"+other+" textar-agent:platform\n" {
			t.Errorf("the keys are:\n%s", got)
		}
	}
}
