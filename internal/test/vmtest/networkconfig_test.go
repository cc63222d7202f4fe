//go:build vmtest && linux

package vmtest

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

const offLinkAndBond = `network:
  version: 2
  ethernets:
    uplink:
      match: {macaddress: "52:54:00:00:00:01"}
      set-name: wan0
      mtu: 1400
      addresses: [192.0.2.7/32]
      gateway4: 198.51.100.1
      nameservers: {addresses: [198.51.100.1], search: [example.test]}
    left: {match: {macaddress: "52:54:00:00:00:02"}}
    right: {match: {macaddress: "52:54:00:00:00:03"}}
  bonds:
    bond0:
      interfaces: [left, right]
      parameters: {mode: active-backup, mii-monitor-interval: 100, primary: left}
  vlans:
    tagged: {id: 7, link: bond0, addresses: [10.7.0.2/24]}
`

// manySettings has a bridge, a VLAN on a card, a pattern, both IP versions and a routing rule.
const manySettings = `ethernets:
  uplink:
    match: {macaddress: "52:54:00:00:00:01"}
    accept-ra: false
    addresses: [192.0.2.8/32, "2001:db8::8/128"]
    routes:
      - {to: default, via: 198.51.100.1}
      - {to: default, via: "2001:db8:1::1"}
      - {to: 10.9.0.0/16, from: 192.0.2.8, table: 9, metric: 5}
    routing-policy: [{to: 10.9.0.0/16, table: 9, priority: 90}]
  left: {match: {macaddress: "52:54:00:00:00:02"}}
  rest: {match: {name: "en*", driver: "virtio*"}, addresses: [10.5.0.2/24]}
vlans:
  on-card: {id: 7, link: left}
bridges:
  br0: {interfaces: [on-card], addresses: [10.7.0.4/24], parameters: {stp: false, priority: 7}}
`

func networkConfig(text string) agenttest.Entry {
	return entry("network-config", "text/x-network-config", text)
}

// put writes a file in the guest.
func (m *Machine) put(name, content string) {
	m.t.Helper()
	m.Run(fmt.Sprintf("mkdir -p $(dirname %[1]s); echo %s | base64 -d >%[1]s", name, base64.StdEncoding.EncodeToString([]byte(content))))
}

// applyLive signs the entries, and applies them to the running guest.
func (m *Machine) applyLive(t *testing.T, entries ...agenttest.Entry) (string, int) {
	t.Helper()
	m.put("/run/bundle", signed(t, entries...))
	return m.Try("textar-agent /run/bundle 2>&1")
}

// showNetworkOnFailure logs the guest's network if the test fails.
func (m *Machine) showNetworkOnFailure(t *testing.T) {
	t.Cleanup(func() {
		if t.Failed() {
			out, _ := m.Try(`set +e; ip -d address; ip route show table all | grep -v local; tail -n 30 /var/lib/textar-agent/output.log
				journalctl -b -o cat -n 90 -u 'textar-agent*' -u systemd-networkd -u NetworkManager | cut -c1-220`)
			t.Log(out)
		}
	})
}

func TestSignedNetworkConfig(t *testing.T) {
	for _, variant := range []Variant{Networkd, NetworkManager} {
		t.Run(string(variant), func(t *testing.T) { testSignedNetworkConfig(t, variant) })
	}
}

func testSignedNetworkConfig(t *testing.T, variant Variant) {
	// The image's own DHCP must lose, and an idle networkd must be started.
	setup := "ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key\n"
	if variant == Networkd {
		setup += "systemctl disable systemd-networkd.service; printf '[Match]\\nName=e*\\n[Network]\\nDHCP=yes\\n' >/etc/systemd/network/20-image.network"
	}
	disk := newDisk(t, guest{variant: variant, setup: setup}.image)
	n, key := NewNetwork(t), NewSSHKey(t)
	bundle := signed(t, networkConfig(offLinkAndBond), entry("root/.ssh/authorized_keys", textar.TypeFile, key.Public+"\n"))
	boot := Boot{Seed: Credential("textar.bundle", bundle)}
	boot.Cards = []Card{n.Card("52:54:00:00:00:01", "198.51.100.1/32", "2001:db8:1::1/128"), n.Card("52:54:00:00:00:02"), n.Card("52:54:00:00:00:03")}
	// Logins come from an address that the guest can only answer through its gateway.
	n.Run(`echo 1 >/proc/sys/net/ipv4/conf/tap0/arp_ignore; echo 2 >/proc/sys/net/ipv4/conf/tap0/arp_announce
		ip address add 203.0.113.1/32 dev lo; ip route add 192.0.2.0/24 dev tap0 src 203.0.113.1
		ip address add 2001:db8:2::1/128 dev lo; ip route add 2001:db8::/64 dev tap0 src 2001:db8:2::1`)
	n.trunk(boot.Cards[1:], map[int]string{7: "10.7.0.1/24", 8: "10.8.0.1/24"})
	dnsmasq := n.Dnsmasq("--dhcp-range=198.51.100.10,198.51.100.20,255.255.255.0", "--host-record=peer.example.test,203.0.113.9")
	m := disk.Start(t, boot)
	m.showNetworkOnFailure(t)
	login := func(address, command, want string) {
		t.Helper()
		if got := strings.Join(strings.Fields(n.SSH(key, "root@"+address, command)), " "); got != want {
			t.Errorf("at %s, %s\n got: %s\nwant: %s", address, command, got, want)
		}
	}
	apply := func(entries ...agenttest.Entry) string {
		t.Helper()
		out, status := m.applyLive(t, entries...)
		if status != 0 {
			t.Fatalf("apply exited with %d:\n%s", status, out)
		}
		return out
	}

	contains(t, m.finished(true), "credential")
	login("192.0.2.7", "echo ${SSH_CLIENT%% *}; cat /sys/class/net/wan0/mtu; getent ahostsv4 peer | head -1 | cut -d' ' -f1", "203.0.113.1 1400 203.0.113.9")
	login("10.7.0.2", "cd /sys/class/net/bond0/bonding; cat mode miimon; wc -w <slaves", "active-backup 1 100 2")
	m.Run("ip link set $(cat /sys/class/net/bond0/bonding/active_slave) down")
	login("10.7.0.2", "echo failed over", "failed over")
	if strings.Contains(dnsmasq.Log(), "DHCPDISCOVER") {
		t.Error("the guest asked for a lease")
	}
	m.Run("for card in $(cat /sys/class/net/bond0/bonding/slaves); do ip link set $card up; done")

	t.Log("a running daemon is told of a changed VLAN, and an unchanged document runs nothing")
	changed := networkConfig(strings.NewReplacer("id: 7", "id: 8", "10.7.0.2", "10.8.0.2").Replace(offLinkAndBond))
	apply(changed)
	login("10.8.0.2", "ip -o address | grep -c 10.7.0.2 || true", "0")
	apply(changed)
	m.expect("grep -c 'put the network into effect' /var/lib/textar-agent/output.log", "2")

	t.Log("another document takes the place of the first")
	apply(networkConfig(manySettings))
	login("10.7.0.4", "cat /sys/class/net/br0/bridge/priority; ls /sys/class/net | grep -c -e bond0 -e tagged || true", "7 0")
	login("2001:db8::8", "echo ${SSH_CLIENT%% *}", "2001:db8:2::1")
	login("192.0.2.8", "ip -o route get 10.9.0.1 | grep -o 'table 9 src [0-9.]*'; ip -o address | grep -c 10.5.0.2", "table 9 src 192.0.2.8 1")

	t.Log("a plain file is in effect before a script runs")
	plain := entry("etc/systemd/network/01-mine.network", textar.TypeFile, "[Match]\nName=br0\n[Network]\nAddress=10.7.0.5/24\n")
	if variant == NetworkManager {
		plain = entry("etc/NetworkManager/system-connections/mine.nmconnection", textar.TypeFile,
			"[connection]\nid=mine\ntype=ethernet\ninterface-name=wan0\n[ipv4]\nmethod=manual\naddress1=192.0.2.9/32\ngateway=198.51.100.1\n")
		plain.Mode, plain.HasMode = 0o600, true
	}
	address := map[Variant]string{Networkd: "10.7.0.5", NetworkManager: "192.0.2.9"}[variant]
	apply(plain, script("uses-it", "ip -o address | grep -F "+address))
	login(address, "rm /"+plain.Name, "")

	if variant == Networkd {
		testThroughNetplan(t, m, login)
	}
}

func testThroughNetplan(t *testing.T, m *Machine, login func(address, command, want string)) {
	const tunnel = "ethernets:\n  wan0: {addresses: [192.0.2.10/32], routes: [{to: default, via: 198.51.100.1, on-link: true}]}\n" +
		"tunnels:\n  vx: {mode: vxlan, id: 5, link: wan0, port: 4789, addresses: [10.6.0.2/24]}\n"
	if out, status := m.applyLive(t, networkConfig(strings.Replace(tunnel, "mode: vxlan", "mode: pigeon", 1))); status == 0 {
		t.Errorf("a tunnel that netplan refuses was applied:\n%s", out)
	}
	m.expect("ls /etc/netplan", "")
	if out, status := m.applyLive(t, networkConfig(tunnel)); status != 0 {
		t.Fatal(out)
	}
	login("192.0.2.10", "ip -o address show vx | grep -o 10.6.0.2/24; ls /sys/class/net | grep -c br0 || true", "10.6.0.2/24 0")

	plain := entry("etc/netplan/95-mine.yaml", textar.TypeFile, "network: {ethernets: {wan0: {addresses: [192.0.2.11/32]}}}\n")
	if out, status := m.applyLive(t, plain, script("uses-it", "ip -o address | grep -F 192.0.2.11")); status != 0 {
		t.Fatal(out)
	}
	login("192.0.2.11", "echo in", "in")
}
