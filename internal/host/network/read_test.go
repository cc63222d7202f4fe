package network

import (
	"strings"
	"testing"
)

const openStackData = "{\n\t" + `"links": [
	{"id": "vlan-x", "type": "vlan", "vlan_link": "agg", "vlan_id": 101, "vlan_mac_address": "52:54:00:00:00:09"},
	{"id": "tap1", "type": "ovs", "ethernet_mac_address": "52:54:00:00:00:01", "mtu": null, "vif_id": "a\/b"},
	{"id": "tap2", "type": "a-cloud's-own", "ethernet_mac_address": "52:54:00:00:00:02", "mtu": 9000},
	{"id": "agg", "type": "bond", "bond_links": ["tap1", "tap2"], "ethernet_mac_address": "52:54:00:00:00:01", "bond_mode": "802.3ad", "bond_miimon": 100}],
"networks": [
	{"id": "a", "link": "agg", "type": "ipv4_dhcp"},
	{"id": "b", "link": "vlan-x", "type": "ipv4", "ip_address": "192.0.2.7", "netmask": "255.255.255.255",
	 "routes": [{"network": "0.0.0.0", "netmask": "0.0.0.0", "gateway": "198.51.100.1"}]},
	{"id": "c", "link": "vlan-x", "type": "ipv6", "ip_address": "2001:db8::7", "netmask": "ffff:ffff:ffff::",
	 "routes": [{"network": "::", "netmask": "::", "gateway": "fe80::1", "services": [{"type": "dns", "address": "2001:db8::53"}]}]}],
"services": [{"type": "dns", "address": "192.0.2.53"}, {"type": "ntp", "address": "time.example"}]}`

var goodDocuments = map[string]struct{ text, want string }{
	"Proxmox's seed, whose global name server must reach the links": {`version: 1
config:
  - {type: physical, name: eth0, mac_address: 'BC:24:11:00:00:01', subnets: [{type: static, address: '192.0.2.7', netmask: '255.255.255.0', gateway: '192.0.2.1'}, {type: ipv6_slaac}]}
  - {type: physical, name: eth1, subnets: [{type: dhcp4, dns_nameservers: 192.0.2.8 192.0.2.9}]}
  - {type: physical, name: eth2}
  - {type: nameserver, address: ['192.0.2.53'], search: [example.com]}`,
		"eth0 (bc:24:11:00:00:01): SLAAC, 192.0.2.7/24, gateway 192.0.2.1, DNS 192.0.2.53\neth1: DHCPv4, DNS 192.0.2.8 192.0.2.9\neth2: no address"},
	"every way to give a length": {`network: {version: 1, config: [{type: physical, name: eth0, subnets: [
  {type: static, address: 10.0.0.1/255.255.0.0}, {type: static, address: 10.1.0.1, prefix: 20}, {type: static, address: 10.2.0.1, netmask: 21},
  {type: static, address: 10.3.0.1}, {type: static, address: "2001:db8::1", gateway: "fe80::1"}, {type: static6, address: "2001:db9::1/ffff:ffff::"}]}]}`,
		"eth0: 10.0.0.1/16, 10.1.0.1/20, 10.2.0.1/21, 10.3.0.1/24, 2001:db8::1/64, 2001:db9::1/32, gateway fe80::1"},
	"a route that names no device": {`config:
  - {type: route, destination: 0.0.0.0/0, gateway: 10.1.0.254}
  - {type: physical, name: a, subnets: [{type: static, address: 10.0.0.1/24}]}
  - {type: physical, name: b, subnets: [{type: static, address: 10.1.0.1/24}]}`,
		"a: 10.0.0.1/24\nb: 10.1.0.1/24, gateway 10.1.0.254"},
	"a bond that shares a member's MAC": {`config:
  - {type: physical, name: a, mac_address: "52:54:00:00:00:01"}
  - {type: bond, name: bond0, mac_address: "52:54:00:00:00:01", bond_interfaces: [a], params: {bond-mode: 4, bond-xmit_hash_policy: layer3+4, miimon: 100}}
  - {type: vlan, name: bond0.7, vlan_link: bond0, vlan_id: 7}
  - {type: bridge, name: br0, bridge_interfaces: [bond0.7], params: {bridge_stp: 'off', bridge_fd: 0}, subnets: [{type: dhcp6}]}`,
		"a (52:54:00:00:00:01): in bond0\nbond0 (802.3ad bond): no address\nbond0.7 (VLAN 7 on bond0): in br0\nbr0 (bridge): DHCPv6"},
	"a MAC that a YAML library made a number": {"ethernets: {a: {match: {macaddress: 41135085296}}, b: {match: {macaddress: 525400123457}}, c: {match: {macaddress: 52:54:00:12:34:58}}}",
		"a (52:54:00:12:34:56): no address\nb (52:54:00:12:34:57): no address\nc (52:54:00:12:34:58): no address"},
	"a gateway outside a /32": {"network:\n  version: 2\n  ethernets:\n    eth0: {dhcp4: no, addresses: [192.0.2.7/32], gateway4: 198.51.100.1}",
		"eth0: 192.0.2.7/32, gateway 198.51.100.1 (on-link)"},
	"a default route takes its gateway's family": {`ethernets: {eth0: {dhcp4: yes, addresses: ["2001:db8::7/128"], routes: [{to: default, via: "2001:db8:1::1"}, {to: default, via: 192.0.2.1}, {to: 10.0.0.1}]}}`,
		"eth0: DHCPv4, 2001:db8::7/128, gateway 2001:db8:1::1 (on-link), gateway 192.0.2.1, 1 other route"},
	"an empty wrapper beside the keys": {"network:\nversion: 2\nethernets: {eth0: {dhcp4: on}}", "eth0: DHCPv4"},
	"only comments":                    {"# version: 2\n", ""},
}

func TestParse(t *testing.T) {
	for name, tc := range goodDocuments {
		t.Run(name, func(t *testing.T) {
			c := mustParse(t, tc.text)
			equal(t, "devices", summary(c), tc.want)
			equal(t, "warnings", strings.Join(c.Warnings, "\n"), "")
		})
	}
	for _, text := range []string{"network: {config: disabled}", "config: disabled", "{version: 1, config: disabled}"} {
		if !mustParse(t, text).Disabled {
			t.Errorf("%q does not disable", text)
		}
	}
}

func TestParseOpenStack(t *testing.T) {
	c, err := ParseOpenStack([]byte(openStackData))
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "devices", summary(c), `bond0.101 (VLAN 101 on bond0): 192.0.2.7/32, 2001:db8::7/48, gateway 198.51.100.1 (on-link), gateway fe80::1, DNS 2001:db8::53
card0 (52:54:00:00:00:01): in bond0
card1 (52:54:00:00:00:02): in bond0, MTU 9000
bond0 (802.3ad bond): DHCPv4, DNS 192.0.2.53`)
	for text, want := range map[string]string{
		`[]`: "must be a JSON object",
		`{"links": [{"id": "a", "type": "phy"}]}`:       `needs "ethernet_mac_address"`,
		`{"networks": [{"link": "a", "type": "ipv4"}]}`: "networks[0].link: names no link",
		openStackData[:200]:                             "not valid YAML",
	} {
		if _, err := ParseOpenStack([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s gives %v, want %q", text, err, want)
		}
	}
}

func TestMistakesHaveTheirLine(t *testing.T) {
	const eth0 = "ethernets:\n  eth0:\n"
	const v1 = "version: 1\nconfig:\n- type: physical\n  name: eth0\n"
	for text, want := range map[string]string{
		"version: 3":                                                                       "line 1: version: must be 1 or 2",
		eth0 + "    adresses: [10.0.0.1/8]":                                                `line 3: ethernets.eth0.adresses: is not a known key; did you mean "addresses"?`,
		eth0 + "    colour: SECRET":                                                        "line 3: ethernets.eth0.colour: is not a known key here",
		eth0 + "    addresses:\n    - 10.0.0.300/8":                                        "line 4: ethernets.eth0.addresses[0]: not an IP address",
		eth0 + "    addresses: [10.0.0.1/33]":                                              "line 3: ethernets.eth0.addresses[0]: the prefix length",
		eth0 + "    addresses: [10.0.0.1/255.0.255.0]":                                     "line 3: ethernets.eth0.addresses[0]: the prefix length",
		eth0 + "    addresses: [224.0.0.1/8]":                                              "line 2: eth0: an address is not one",
		eth0 + "    gateway4: fe80::1":                                                     "line 3: ethernets.eth0.gateway4: is an address of the other",
		eth0 + "    gateway6: \"fe80::1%SECRET\"":                                          "line 3: ethernets.eth0.gateway6: not an IP address",
		eth0 + "    routes:\n    - via: 10.0.0.1":                                          `line 4: ethernets.eth0.routes[0]: needs "to"`,
		eth0 + "    routes:\n    - {to: '::/0', via: 1.1.1.1}":                             "line 4: ethernets.eth0.routes[0]: the gateway and the destination",
		eth0 + "    nameservers: {search: [\"a\\nSECRET\"]}":                               "line 3: ethernets.eth0.nameservers.search[0]: not a domain name",
		eth0 + "    match: {name: \"a\\nSECRET\"}":                                         "line 3: ethernets.eth0.match.name: not a name",
		eth0 + "    set-name: a-name-that-is-too-long":                                     "line 3: ethernets.eth0.set-name: an interface's name must",
		eth0 + "    mtu: 5":                                                                "line 2: eth0: the MTU",
		eth0 + "  eth0: {}":                                                                "line 3: ethernets.eth0: is given twice",
		eth0 + "  b: {match: {name: eth0}}":                                                "line 3: b: eth0 selects the same interface",
		"ethernets: {../SECRET: {}}":                                                       "line 1: ethernets.(key): a device's name or label",
		"network:\n  version: 2\nethernets: {}":                                            `line 3: ethernets: stands beside "network"`,
		"bonds:\n  b: {interfaces: [a]}":                                                   "line 2: b: one of its members is not defined",
		"bonds:\n  b:\n    parameters: {mode: SECRET}":                                     "line 3: bonds.b.parameters.mode: must be one of",
		"bridges:\n  b: {interfaces: [v]}\nvlans:\n  v: {id: 1, link: b}":                  "line 2: b: the device is stacked on itself",
		eth0 + "bonds:\n  a: {interfaces: [eth0]}\n  b: {interfaces: [eth0]}":              "line 5: b: eth0 is already a member of a",
		"vlans:\n  v: {id: 4095, link: b}":                                                 "line 2: vlans.v.id: must be a whole number",
		"wifis:\n  wlan0:\n    access-points:\n      home: {password: SECRET}":             "line 4: wifis.wlan0.access-points.home.password: must have 8 to 63",
		"wifis:\n  wlan0:\n    access-points: {home: {}}\n    addresses: [10.0.0.1]":       "line 4: wifis.wlan0.addresses[0]: needs a prefix length",
		v1 + "  subnets:\n  - type: static":                                                `line 6: config[0].subnets[0]: needs "address"`,
		v1 + "  subnet: [{type: dhcp}]":                                                    `line 5: config[0].subnet: is not a known key; did you mean "subnets"?`,
		v1 + "  mac_address: SECRET":                                                       "line 5: config[0].mac_address: not a MAC address",
		v1 + "- {type: route, destination: 10.0.0.0/8, gateway: 1.1.1.1}":                  "no device reaches its gateway",
		v1 + "- {type: nameserver, address: 1.1.1.1, interface: eth1}":                     "line 5: config[1].interface: names no device",
		"#" + strings.Repeat("\n", MaxSize):                                                "larger than 256 KiB",
		eth0 + "    addresses: [" + strings.Repeat("10.0.0.1/8,", maxItems) + "1.1.1.1/8]": "more than 4096",
	} {
		_, err := ParseSigned([]byte(text))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") && !strings.Contains(want, "SECRET") {
			t.Errorf("%.90q gives %.300v, want %q", text, err, want)
		}
	}
}

func TestUnsignedDocumentLosesWhatTheModelLacks(t *testing.T) {
	c := mustParse(t, "ethernets:\n  eth0: {dhcp4: true, colour: red, routes: [{to: 10.0.0.0/8, type: blackhole}]}\nwifis: {wlan0: {}}")
	equal(t, "devices", summary(c), "eth0: DHCPv4")
	if bridge := mustParse(t, "config: [{type: bridge, name: br0, params: {bridge_hw: x}}]"); len(bridge.Warnings) != 1 {
		t.Errorf("a bridge's option for ifupdown gives %v", bridge.Warnings)
	}
	equal(t, "warnings", strings.Join(c.Warnings, "\n"), `line 2: ethernets.eth0.colour: is not a known key, and is ignored
line 2: ethernets.eth0.routes[0].type: is ignored, as it can only be used in a signed document
line 3: wifis: is ignored, as it can only be used in a signed document`)
}
