//go:build vmtest && linux

package vmtest

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// Each document has marks, which show in the guest once it is fully up.
var parityDocuments = []struct {
	name  string
	marks []string
	text  string
}{
	{"version 1, as Proxmox writes it", []string{"2001:db8::7"}, `version: 1
config:
  - type: physical
    name: eth0
    mac_address: '52:54:00:00:00:01'
    subnets:
      - {type: static, address: '192.0.2.7', netmask: '255.255.255.0', gateway: '192.0.2.1'}
      - {type: static6, address: '2001:db8::7/64', gateway: '2001:db8::1'}
  - {type: nameserver, address: ['192.0.2.53'], search: ['example.test']}
`},
	{"version 2, with a rename, routes and a rule", []string{"table 9"}, `network:
  version: 2
  ethernets:
    lan:
      match: {macaddress: "52:54:00:00:00:01"}
      set-name: lan0
      mtu: 1400
      addresses: [192.0.2.7/24, 192.0.2.8/24]
      gateway4: 192.0.2.1
      routes:
        - {to: 10.1.0.0/16, via: 192.0.2.2, metric: 50}
        - {to: 10.2.0.0/16, via: 198.51.100.9, on-link: true}
        - {to: 10.3.0.0/16}
        - {to: default, via: 192.0.2.3, table: 9}
      routing-policy: [{from: 192.0.2.8/32, table: 9, priority: 90}]
      nameservers: {addresses: [192.0.2.53, 192.0.2.54], search: [a.test, b.test]}
`},
	{"version 2, with DHCP on two cards", []string{"198.51.100.10/24"}, `version: 2
ethernets:
  first: {match: {macaddress: "52:54:00:00:00:01"}, dhcp4: yes}
  second:
    match: {macaddress: "52:54:00:00:00:02"}
    dhcp4: true
    dhcp4-overrides: {route-metric: 200, use-dns: false}
    nameservers: {addresses: [198.51.100.53]}
`},
	{"version 1, with a bond and a VLAN", []string{"10.7.0.2/24"}, `version: 1
config:
  - {type: physical, name: eth0, mac_address: '52:54:00:00:00:01'}
  - {type: physical, name: eth1, mac_address: '52:54:00:00:00:02'}
  - {type: bond, name: bond0, bond_interfaces: [eth0, eth1], params: {bond-mode: active-backup, bond-miimon: 100}}
  - type: vlan
    name: bond0.7
    vlan_link: bond0
    vlan_id: 7
    subnets:
      - type: static
        address: 10.7.0.2/24
        dns_nameservers: [10.7.0.53]
        routes: [{network: 0.0.0.0, netmask: 0.0.0.0, gateway: 10.7.0.1}, {network: 10.9.0.0, netmask: 255.255.0.0, gateway: 10.7.0.9, metric: 3}]
`},
	{"version 2, with a bridge and SLAAC", []string{"2001:db8:0:2:5054:ff:fe00:2", "default via fe80:"}, `version: 2
ethernets:
  port: {match: {macaddress: "52:54:00:00:00:01"}}
  auto: {match: {macaddress: "52:54:00:00:00:02"}, accept-ra: true}
bridges:
  br0:
    interfaces: [port]
    parameters: {stp: false, forward-delay: 0}
    addresses: [192.0.2.7/24]
    routes: [{to: default, via: 192.0.2.1}]
    nameservers: {addresses: [192.0.2.1]}
`},
}

// resetNetwork stops networkd, and leaves the cards as the kernel found them.
const resetNetwork = `systemctl stop systemd-networkd.socket systemd-networkd.service
rm -rf /etc/netplan/* /etc/systemd/network/* /run/systemd/network/* /run/systemd/netif/l*/*
udevadm control --reload
for link in bond0 br0; do ip link delete $link 2>/dev/null || true; done
ip rule delete priority 90 2>/dev/null || true
for dir in /sys/class/net/*/device; do
	card=$(basename ${dir%/*}); ip link set $card down mtu 1500; ip address flush $card
	ip link set $card name card$(cut -d: -f6 ${dir%/*}/address)
done`

const showNetwork = `ip -o link | awk '{print $2, "mtu", $5, $8 == "master" ? $9 : ""}' | sort
ip -o address show scope global | awk '{print $2, $4}' | sort
ip -o route show table all | grep -v -e 'table local' -e ^fe80 | sed -E 's/ (expires|nhid) [0-9sec]+//g' | sort
ip rule
(resolvectl dns; resolvectl domain) | sed -E 's/^Link [0-9]+ //' | sort`

// TestNetworkLikeCloudInit gives each document to cloud-init and then to the
// agent, in one guest, and compares the addresses, routes and DNS settings.
func TestNetworkLikeCloudInit(t *testing.T) {
	disk := newDisk(t, guest{variant: CloudInitNetworkd, files: map[string]string{"etc/cloud/cloud-init.disabled": ""},
		setup: "systemctl disable systemd-networkd-wait-online.service; systemctl mask textar-agent.service textar-agent-network.service ssh.service"}.image)
	n := NewNetwork(t)
	cards := []Card{n.Card("52:54:00:00:00:01", "192.0.2.1/24"), n.Card("52:54:00:00:00:02", "198.51.100.1/24")}
	n.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-range=198.51.100.10,198.51.100.10", "--dhcp-ignore-clid",
		"--domain=lease.test", "--dhcp-option=option:mtu,1450", "--dhcp-range=2001:db8:0:2::,ra-only", "--ra-param=tap1,4,1800")
	m := disk.Start(t, Boot{Cards: cards})
	m.showNetworkOnFailure(t)
	// settle returns the network once it passes a test twice running, or after two minutes.
	settle := func(done func(string) bool) (now string) {
		for last, deadline := "", time.Now().Add(2*time.Minute); time.Now().Before(deadline); last = now {
			time.Sleep(5 * time.Second)
			if now = m.Run(showNetwork); now == last && done(now) {
				break
			}
		}
		return now
	}
	for _, doc := range parityDocuments {
		if strings.Contains(doc.name, "SLAAC") {
			n.Run("ip address add 2001:db8:0:2::1/64 dev tap1 nodad") // dnsmasq now advertises the prefix
		}
		m.Run(resetNetwork)
		m.put("/var/lib/cloud/seed/nocloud/network-config", doc.text)
		m.Run(`cd /var/lib/cloud; echo 'instance-id: i-1' >seed/nocloud/meta-data; : >seed/nocloud/user-data
			rm -rf instance instances data /run/cloud-init; cloud-init init --local || [ $? = 2 ]
			test -s /etc/netplan/50-cloud-init.yaml; systemctl start systemd-networkd`)
		want := settle(func(now string) bool {
			return !slices.ContainsFunc(doc.marks, func(mark string) bool { return !strings.Contains(now, mark) })
		})
		contains(t, want, doc.marks...)

		m.Run(resetNetwork)
		if out, status := m.applyLive(t, networkConfig(doc.text)); status != 0 {
			t.Fatalf("%s: %s", doc.name, out)
		}
		if got := settle(func(now string) bool { return now == want }); got != want {
			t.Errorf("%s: the agent gives\n%s\n\nand cloud-init\n%s", doc.name, got, want)
		} else {
			t.Logf("%s: both give\n%s", doc.name, got)
		}
	}
}
