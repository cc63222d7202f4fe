//go:build linux

package boot

import (
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

func TestOneBundleNamesEachMachine(t *testing.T) {
	m := newMachine(t, "ignore")
	pol := m.template.Agent.Policy
	pol.Boot.Sources = []policy.Source{{Name: "nocloud"}}
	bundle := m.ops.Sign(agenttest.Bundle(t, agenttest.Entry{
		Header:  textar.Header{Name: "s", Type: "text/x-shellscript-per-boot"},
		Content: "## template: jinja\necho {{ v1.local_hostname }} {{ v1.instance_id }} $TEXTAR_FACT_PLATFORM >>log\n",
	}))
	m.seed("1", bundle)
	m.boots(state.Refused, "")
	pol.Platform.Facts = true
	m.boots(state.Done, "web1 i-1 nocloud")
	m.write(seedDir+"meta-data", "instance-id: i-1\nlocal-hostname: renamed\n")
	m.boots(state.Done, "web1 i-1 nocloud")
	m.seed("2", bundle)
	m.boots(state.Done, "web2 i-2 nocloud")
}
