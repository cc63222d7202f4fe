//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
)

const (
	macA, macB, macC = "52:54:00:00:00:0a", "52:54:00:00:00:0b", "52:54:00:00:00:0c"

	// standalonePolicy takes the list of sources.
	standalonePolicy = `platform: {network: platform, hostname: true, ssh_keys: true, facts: true}
handlers: {default_user: debian}
boot: {host_keys: fresh, grow_root: true, retry_failed: false, sources: [%s]}
`
)

func standaloneGuest(variant Variant, sources string) guest {
	return guest{variant: variant, policy: fmt.Sprintf(standalonePolicy, sources)}
}

// A mockOpenStack is a metadata service whose network data asks for DHCP or SLAAC on one card.
type mockOpenStack struct {
	mu                  sync.Mutex
	userData, key       string
	mac, networkType    string
	address             string // the server's property of that name
	requestsForUserData int
}

func (o *mockOpenStack) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch strings.TrimPrefix(r.URL.Path, "/openstack/latest/") {
	case "meta_data.json":
		fmt.Fprintf(w, `{"uuid": "i-cloud", "hostname": "cloud1.novalocal", "public_keys": {"k": %q}, "meta": {"address": %q}}`, o.key, o.address)
	case "network_data.json":
		fmt.Fprintf(w, `{"links": [{"id": "tap", "type": "ovs", "ethernet_mac_address": %q}],
			"networks": [{"id": "n", "link": "tap", "type": %q}]}`, o.mac, o.networkType)
	case "user_data":
		o.requestsForUserData++
		fmt.Fprint(w, o.userData)
	default:
		http.NotFound(w, r)
	}
}

// hostKey returns the fingerprint of the key that the guest's sshd shows over the network.
func (n *Network) hostKey(address string) string {
	n.t.Helper()
	return n.Run("ssh-keyscan -T 60 -t ed25519 " + address + " 2>/dev/null | ssh-keygen -lf - | cut -d' ' -f2")
}

func (m *Machine) logBoot() {
	m.t.Helper()
	m.t.Log(m.Run("journalctl -b -o short-monotonic --no-hostname -u textar-agent -u textar-agent-network"))
}

// The service is behind the second card, whose lease is a /32. The first card has a lease too.
func TestMockCloud(t *testing.T) {
	disk := newDisk(t, standaloneGuest(Networkd, `{name: openstack, endpoint: "http://203.0.113.9"}`).image)
	n, key := NewNetwork(t), NewSSHKey(t)
	boot := Boot{Cards: []Card{n.Card(macA, "198.51.100.1/24"), n.Card(macB, "192.0.2.1/24")}}
	n.Run(`ip address add 203.0.113.9/32 dev lo
		echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore
		ip rule add to 203.0.113.9 iif tap0 blackhole pref 1; ip rule add lookup local pref 2; ip rule del pref 0`)
	dhcp := n.Dnsmasq("--dhcp-range=198.51.100.10,198.51.100.10", "--dhcp-range=set:b,192.0.2.10,192.0.2.11",
		"--dhcp-host="+macB+",192.0.2.10", "--dhcp-host="+macC+",192.0.2.11", "--dhcp-option=tag:b,1,255.255.255.255")
	cloud := &mockOpenStack{key: key.Public, mac: macB, networkType: "ipv4_dhcp",
		userData: basic(t, script("online.sh", "curl -sS http://203.0.113.9/openstack/latest/meta_data.json >/run/online"))}
	n.Serve("203.0.113.9:80", cloud)

	m := disk.Start(t, boot)
	status := m.provisioned("openstack", "i-cloud")
	m.logBoot()
	contains(t, status, "platform.network", "platform.ssh_keys")
	contains(t, n.SSH(key, "debian@192.0.2.10", "sudo hostname; ip -4 -br address; cat /run/online"), "cloud1\n", "192.0.2.10/32", "i-cloud")
	hostKey := n.hostKey("192.0.2.10")
	contains(t, m.Console(), hostKey)
	m.expect("{ ip address; ip route; ls /run/textar-agent || :; } 2>&1 | grep -E '198[.]51|metric 10485|handover'", "")
	// The temporary lease comes first, and has no name yet.
	leases := strings.Split(dhcp.Log(), "DHCPACK(tap1)")
	contains(t, leases[1], "DHCPDISCOVER(tap1)")
	beforeDiscover, _, _ := strings.Cut(leases[1], "DHCPDISCOVER(tap1)")
	contains(t, beforeDiscover, "client provides name: cloud1")
	m.PowerOff()

	m = disk.Start(t, boot)
	m.finished(true)
	m.logBoot()
	m.expect("journalctl -b -u textar-agent-network | grep temporary || :; cat /var/log/instances", "i-cloud")
	if n.SSH(key, "debian@192.0.2.10", "true"); n.hostKey("192.0.2.10") != hostKey {
		t.Error("the second boot has another host key")
	}
	m.PowerOff()

	// The card is replaced.
	cloud.mu.Lock()
	cloud.mac, boot.Cards[1].MAC = macC, macC
	cloud.mu.Unlock()
	m = disk.Start(t, boot)
	m.finished(true)
	m.logBoot()
	if n.SSH(key, "debian@192.0.2.11", "true"); n.hostKey("192.0.2.11") != hostKey {
		t.Error("the new card brought another host key")
	}
	cloud.mu.Lock()
	defer cloud.mu.Unlock()
	if cloud.requestsForUserData != 1 {
		t.Errorf("three boots fetched the user-data %d times", cloud.requestsForUserData)
	}
}

func TestIPv6OnlyAndARefusedBundle(t *testing.T) {
	disk := newDisk(t, standaloneGuest(Networkd, `{name: openstack, endpoint: "http://[2001:db8:9::9]"}`).image)
	n, key := NewNetwork(t), NewSSHKey(t)
	card := n.Card(macA, "2001:db8::1/64")
	n.Run("ip address add 2001:db8:9::9/128 dev lo")
	n.Dnsmasq("--enable-ra", "--dhcp-range=2001:db8::,ra-only")
	tampered := strings.Replace(basic(t), "from the bundle", "from a stranger", 1)
	n.Serve("[2001:db8:9::9]:80", &mockOpenStack{key: key.Public, mac: macA, networkType: "ipv6_slaac", userData: tampered})

	m := disk.Start(t, Boot{Cards: []Card{card}})
	contains(t, m.finished(false), "refused")
	m.logBoot()
	if got := n.SSH(key, "debian@2001:db8::5054:ff:fe00:a", "hostname; ls /etc/provisioned 2>/dev/null || :"); got != "cloud1" {
		t.Errorf("got %q", got)
	}
}

// proxmoxNetwork is in the form that Proxmox gives.
const proxmoxNetwork = `version: 1
config:
    - type: physical
      name: eth0
      mac_address: '` + macA + `'
      subnets:
      - type: static
        address: '192.0.2.50'
        netmask: '255.255.255.0'
        gateway: '192.0.2.1'
    - type: nameserver
      address:
      - '192.0.2.1'
      search:
      - 'example.org'
`

func TestStaticSeed(t *testing.T) {
	for _, variant := range []Variant{Networkd, NetworkManager} {
		t.Run(string(variant), func(t *testing.T) {
			disk := newDisk(t, standaloneGuest(variant, "auto").image)
			n, key := NewNetwork(t), NewSSHKey(t)
			card := n.Card(macA, "192.0.2.1/24")
			dhcp := n.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--host-record=mirror.example.org,192.0.2.99")
			bundle := func(name string) string {
				return basic(t, script("online.sh", "ping -c1 -W20 192.0.2.1"),
					entry("facts.sh", "text/x-shellscript", "## template: jinja\n#!/bin/sh\necho {{ v1.local_hostname }} >/run/fact\n"),
					entry("user-data", "text/cloud-config", "#cloud-config\nhostname: "+name+"\nssh_authorized_keys: ["+key.Public+"]\n"))
			}
			seed := NoCloud("i-1", bundle("pve1"))
			seed["network-config"] = proxmoxNetwork
			seed["meta-data"] += "local-hostname: unsigned\n"

			m := disk.Start(t, Boot{Seed: ISO(t, "cidata", seed), Cards: []Card{card}})
			m.provisioned("nocloud", "i-1")
			m.logBoot()
			contains(t, n.SSH(key, "debian@192.0.2.50", "hostname; ip route; getent hosts mirror"), "pve1", "default via 192.0.2.1 dev eth0", "192.0.2.99")
			hostKey := n.hostKey("192.0.2.50")
			m.expect("cat /run/fact", "unsigned")
			m.Run("sync")
			m.Kill()
			if strings.Contains(dhcp.Log(), "DHCPDISCOVER") {
				t.Errorf("DHCP was asked:\n%s", dhcp.Log())
			}

			// A clone, with another card and no network data. Only its bundle knows its name.
			card.MAC = macB
			seed = NoCloud("i-2", bundle("pve2"))
			seed["meta-data"] += "local-hostname: unsigned\n"
			m = disk.Start(t, Boot{Seed: ISO(t, "cidata", seed), Cards: []Card{card}})
			m.finished(true)
			m.logBoot()
			if n.SSH(key, "debian@192.0.2.10", "true"); n.hostKey("192.0.2.10") == hostKey {
				t.Error("the clone has the same host key")
			}
			firstRequest, _, _ := strings.Cut(dhcp.Log(), "DHCPOFFER")
			contains(t, firstRequest, "client provides name: pve2")
		})
	}
}

func TestNoCardDoesNotWait(t *testing.T) {
	disk := newDisk(t, standaloneGuest(Networkd, `{name: openstack, endpoint: "http://203.0.113.9"}`).image)
	m := disk.Start(t, Boot{})
	contains(t, m.finished(false), "no network card has a carrier")
	m.logBoot()

	// Nor does a card whose cable is out.
	out, _ := m.Try(`ip link add eth0 type veth peer name far; ip link set eth0 up
		textar-agent boot --network-stage; textar-agent boot`)
	contains(t, out, "going on without user-data for now: openstack http://203.0.113.9: no network card has a carrier")
	t.Log(out)
}

func TestStandalonePolicyBesideCloudInit(t *testing.T) {
	g := standaloneGuest(CloudInitNetworkd, "auto")
	g.setup = "cp /usr/share/textar-agent/90-textar-agent.cfg /etc/cloud/cloud.cfg.d/"
	disk := newDisk(t, g.image)
	n, key := NewNetwork(t), NewSSHKey(t)
	seed := NoCloud("i-1", basic(t))
	seed["meta-data"] += "public-keys: [" + key.Public + "]\n"
	seed["network-config"], seed["vendor-data"] = proxmoxNetwork, "#!/bin/sh\ntouch /run/unsigned\n"

	m := disk.Start(t, Boot{Seed: ISO(t, "cidata", seed), Cards: []Card{n.Card(macA, "192.0.2.1/24")}})
	status := m.provisioned("nocloud", "i-1")
	if contains(t, status, "cloud-init, which keeps"); strings.Contains(status, "warning") {
		t.Errorf("status warns, though the drop-in is installed:\n%s", status)
	}
	n.SSH(key, "debian@192.0.2.50", "sudo cloud-init status --wait")
	m.expect("ls /run/unsigned /etc/systemd/network/*textar* 2>/dev/null || :; systemctl show -P ConditionResult textar-agent-network", "no")
	// The unit makes no cycle even if it does run beside cloud-init.
	m.expect("systemd-analyze verify --man=no textar-agent-network.service multi-user.target; echo $?", "0")

	// Without the drop-in's lines on vendor-data, the script does run.
	contains(t, m.Run("echo 'allow_userdata: false' >/etc/cloud/cloud.cfg.d/90-textar-agent.cfg; textar-agent status"), "runs unsigned vendor-data")
	m.expect("{ cloud-init clean; cloud-init init; cloud-init single --name scripts_vendor; } >/dev/null 2>&1 || :; ls /run/unsigned", "/run/unsigned")
}
