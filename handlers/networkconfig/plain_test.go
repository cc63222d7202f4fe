//go:build linux

package networkconfig_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/handlers/networkconfig"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// On a running system the daemon is told as well, which the guest tests show.
func TestPlainNetworkFiles(t *testing.T) {
	const profile = "etc/NetworkManager/system-connections/lan.nmconnection"
	bundle := agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: profile}, Content: "[connection]\n"})
	for _, network := range []policy.Network{policy.NetworkImage, policy.NetworkPlatform} {
		a := agenttest.New(t)
		networkconfig.Register(a.Handlers)
		a.Policy.Platform.Network = network
		plan, err := a.Apply(t.Context(), "b", bundle)
		if err != nil {
			t.Fatal(err)
		}
		if last := plan.Warnings[len(plan.Warnings)-1]; !strings.Contains(last.Message, "give it the mode 0600") {
			t.Errorf("the warnings are %v", plan.Warnings)
		}
		record, _ := os.ReadFile(filepath.Join(a.Root, "etc/network/textar-bundle-files"))
		if want := network == policy.NetworkPlatform; (string(record) == profile+"\n") != want || len(plan.Steps) != 0 {
			t.Errorf("under %v, the record is %q and the steps are %v", network, record, plan.Steps)
		}
	}
}
