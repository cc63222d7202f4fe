package network

import (
	"strings"
	"testing"
)

func TestDataThatLeavesEveryCardWithoutAnAddressIsNotUsed(t *testing.T) {
	for text, used := range map[string]bool{
		"ethernets: {ens3: {mtu: 9000}, eth0: {dhcp4: true}}":                                                  false,
		"ethernets: {ens3: {}, lo: {addresses: [192.0.2.7/32]}}":                                               false,
		"{ethernets: {ens3: {dhcp4: true}}, bonds: {b: {interfaces: [ens3]}}}":                                 false,
		"{ethernets: {ens3: {}, eth0: {}}, vlans: {v: {id: 7, link: eth0, dhcp4: true}}}":                      false,
		"{ethernets: {ens3: {}, eth0: {}}, bonds: {b: {interfaces: [eth0, ens3], dhcp4: true}}}":               true,
		"{ethernets: {ens3: {}}, bonds: {b: {interfaces: [ens3]}}, vlans: {v: {id: 7, link: b, dhcp4: true}}}": true,
	} {
		p := newRoot(networkdRoot).platform(t, text, ens3)
		if got := p.Source == platform.describe(); got != used || !used && !strings.Contains(strings.Join(p.Warnings, "\n"), "is not used") {
			t.Errorf("%s: the network is from %s, with the warnings %q", text, p.Source, p.Warnings)
		}
	}
}

func TestDHCPLeavesTheInitramfsItsNetwork(t *testing.T) {
	p, err := newRoot(networkdRoot, files("run/net-ens3.conf")).inspect().PlanDHCP([]Card{ens3})
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "source", p.Source, "what the initramfs set up")
}
