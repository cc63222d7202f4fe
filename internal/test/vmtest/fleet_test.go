//go:build vmtest && linux

package vmtest

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// fleetInputs add a network to the example, with an address that only the platform gives.
var fleetInputs = map[string]string{
	"address.yaml": "#textar-vars\naddress: {type: cidr}\n",
	"network-config": `## template: jinja
version: 2
ethernets:
  lan: {match: {macaddress: "` + macA + `"}, addresses: [{{ vars.address }}]}
`,
}

// One signed bundle makes a server and an agent, by the user-data that OpenTofu gives each.
func TestFleet(t *testing.T) {
	tofu := testenv.NeedTool(t, "tofu")
	image := standaloneGuest(Networkd, `nocloud, {name: openstack, endpoint: "http://192.0.2.1"}`).image
	newDisk(t, image) // this builds the agent and its key
	dir := writeTree(t, fleetInputs)
	if err := os.CopyFS(dir, os.DirFS("../../../docs/examples/fleet")); err != nil {
		t.Fatal(err)
	}
	mustRun(t, "sh", "-ec", `cd "$1"
		"$2" pack --strict vars.yaml address.yaml user-data.yaml network-config --date 2027-01-01 --key "$3" -o fleet.textar
		"$4" init; "$4" apply -auto-approve
		for role in server agent; do "$4" output -raw $role >$role; done`, "sh", dir, agent(), filepath.Join(shared.dir, "ops.key"), tofu)
	output := func(t *testing.T, role string) string {
		data, err := os.ReadFile(filepath.Join(dir, role))
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	// The address is the bundle's, and the first unit has set it up.
	reach := func(t *testing.T, m *Machine, n *Network, key SSHKey, address string, want ...string) {
		contains(t, m.finished(true)+m.Run("cat /etc/motd /etc/fleet/node.conf"), want...)
		m.logBoot()
		contains(t, m.Run("journalctl -b -u textar-agent-network -o cat"), address+"/24")
		defer func() {
			if t.Failed() {
				t.Log(m.Run("ip address; ip route; journalctl -b -u ssh -o cat"))
			}
		}()
		n.SSH(key, "debian@"+address, "true")
	}

	t.Run("server", func(t *testing.T) {
		n, key := NewNetwork(t), NewSSHKey(t)
		seed := NoCloud("i-server", output(t, "server"))
		seed["meta-data"] += "address: 192.0.2.10/24\npublic-keys: [" + key.Public + "]\n"
		m := newDisk(t, image).Start(t, Boot{Cards: []Card{n.Card(macA, "192.0.2.1/24")}, Seed: ISO(t, "CIDATA", seed)})
		reach(t, m, n, key, "192.0.2.10", "server (user-data)", "192.0.2.10/24 (platform)", "This is a fleet server.\nsite=ams1\nlisten=6443")
	})
	// This one's values take a temporary network.
	t.Run("agent", func(t *testing.T) {
		n, key := NewNetwork(t), NewSSHKey(t)
		card := n.Card(macA, "192.0.2.1/24")
		n.Dnsmasq("--dhcp-range=192.0.2.99,192.0.2.99")
		n.Serve("192.0.2.1:80", &mockOpenStack{key: key.Public, mac: macA, networkType: "ipv4_dhcp", userData: output(t, "agent"), address: "192.0.2.11/24"})
		m := newDisk(t, image).Start(t, Boot{Cards: []Card{card}})
		reach(t, m, n, key, "192.0.2.11", "agent (default)", "192.0.2.11/24 (platform)", "This is a fleet agent.\nsite=ams1\nserver=192.0.2.10")
		m.expect("ip -4 address | grep 192.0.2.99", "")
	})
}
