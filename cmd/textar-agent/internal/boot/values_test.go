//go:build linux

package boot

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
)

func (m *machine) bundleWithValues() []byte {
	return m.signed(
		entry("vars", "text/x-textar-vars", "address: {type: cidr}\nrole: {one_of: [server, agent], default: agent}\n"),
		entry("s", "text/x-shellscript-per-boot", "echo $TEXTAR_VAR_ROLE >>log\n"),
		entry("n", "text/x-network-config", "## template: jinja\n"+strings.Replace(staticNetwork, "192.0.2.10/24", "{{ vars.address }}", 1)))
}

func TestTheNetworkStageHasTheValues(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Platform.Facts = true
	m.seed("1", agenttest.WithValues(m.bundleWithValues(), "address: 192.0.2.77/24"))
	m.write(seedDir+"meta-data", "instance-id: i-1\nrole: server\n")
	m.networkStage()
	m.has("etc/systemd/network/*", "192.0.2.77/24")
	m.write(seedDir+"meta-data", "instance-id: i-1\nrole: agent\n")
	m.boots(state.Done, "server")
	m.boots(state.Done, "server")
}

func TestTheNetworkStageTakesNoDefaultWhileASeedMayYetAppear(t *testing.T) {
	m := newMachine(t, "ignore")
	pol := m.template.Agent.Policy
	pol.Platform.Facts, pol.Boot.Sources = true, pol.Boot.Sources[:1]
	m.write("usr/lib/systemd/system/systemd-networkd.service", "[Unit]\n")
	m.write("usr/lib/systemd/systemd-networkd", "#!/bin/sh\n")
	m.write("local.textar", string(agenttest.WithValues(m.bundleWithValues(), "address: 192.0.2.77/24")))
	m.networkStage()
	m.has("etc/systemd/network/*", "")
	m.boots(state.Done, "agent")
	m.has("etc/systemd/network/*", "192.0.2.77/24")
}

func TestThePlatformIsAskedForValuesOnceAndOnlyIfNeeded(t *testing.T) {
	var listings atomic.Int64
	var id, userData atomic.Value
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch strings.TrimPrefix(r.URL.Path, "/latest/") {
		case "user-data":
			fmt.Fprintf(w, "%s", userData.Load())
		case "meta-data/instance-id":
			fmt.Fprint(w, id.Load())
		case "meta-data/tags/instance/":
			listings.Add(1)
			fmt.Fprint(w, "Role")
		case "meta-data/tags/instance/Role":
			fmt.Fprint(w, "server")
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	defer server.Close()
	m := newMachine(t, "ignore")
	pol := m.template.Agent.Policy
	pol.Platform.Facts, pol.Boot.Sources = true, []policy.Source{{Name: "ec2", Endpoint: server.URL}}
	bundle := m.signed(entry("vars", "text/x-textar-vars", "role:\n"), entry("s", "text/x-shellscript-per-boot", "echo $TEXTAR_VAR_ROLE >>log\n"))
	for i, boot := range []struct {
		id      string
		data    []byte
		effects string
		total   int64
	}{
		{"i-1", m.bundle("A"), "fileA bootA instanceA onceA", 0}, {"i-2", agenttest.WithValues(bundle, "role: agent"), "agent", 0},
		{"i-3", bundle, "server", 1}, {"i-3", bundle, "server", 1},
	} {
		id.Store(boot.id)
		userData.Store(boot.data)
		m.networkStage()
		m.boots(state.Done, boot.effects)
		if listings.Load() != boot.total {
			t.Errorf("after boot %d, the tags were listed %d times", i, listings.Load())
		}
	}
}

func TestThePlatformsValuesAreHandedOver(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Platform.Facts = true
	m.seed("1", m.signed(entry("vars", "text/x-textar-vars", "role:\n"), entry("s", "text/x-shellscript", "echo $TEXTAR_VAR_ROLE >>log\n")))
	m.write(seedDir+"meta-data", "instance-id: i-1\nrole: server\n")
	m.networkStage()
	m.write(seedDir+"meta-data", "instance-id: i-1\n")
	m.boots(state.Done, "server")
}
