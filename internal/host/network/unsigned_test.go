package network

import (
	"strings"
	"testing"
	"testing/fstest"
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

func TestABundlesOwnBondWinsOverThePlatforms(t *testing.T) {
	const bonded = "{ethernets: {ens3: {}, ens4: {dhcp4: true}}, bonds: {bond0: {interfaces: [ens3], dhcp4: true}}}"
	for name, tc := range map[string]struct {
		root   testRoot
		bundle []string
		suffix string
	}{
		"networkd": {newRoot(networkdRoot), files(networkdDir+"/50-port.network=[Match]\nName=ens3", networkdDir+"/50-bond.network=[Match]\nName=bond0",
			networkdDir+"/50-bond.netdev=[NetDev]\nName=bond0"), ".network"},
		"netplan": {newRoot(debianRoot), files(netplanDir + "/50.yaml=network: {ethernets: {ens3: {}}, bonds: {bond0: {interfaces: [ens3]}}}"), ".network"},
		"NetworkManager": {newRoot(nmRoot), files(keyfileDir+"/port=[connection]\ntype=ethernet\ninterface-name=ens3",
			keyfileDir+"/bond=[connection]\ntype=bond\ninterface-name=bond0"), ".nmconnection"},
	} {
		tc.root.platform(t, bonded, ens3, ens4)
		var names []string
		for file, content := range newRoot(tc.bundle) {
			names, tc.root[file] = append(names, file), &fstest.MapFile{Data: content.Data}
		}
		tc.root.apply(tc.root.inspect().PlanPlain(names, []Card{ens3, ens4}))
		want := "05-textar-platform-ens4" + tc.suffix
		left := func() string { return strings.TrimSpace(strings.Replace(tc.root.ours(), "textar-bundle-files", "", 1)) }
		equal(t, name+", after the bundle", left(), want)
		tc.root.platform(t, bonded, ens3, ens4)
		equal(t, name+", after the next boot", left(), want)
	}
}

func TestABundleMayConfigureABondThatThePlatformMakes(t *testing.T) {
	const file = networkdDir + "/50-bond.network"
	root := newRoot(networkdRoot, files(file+"=[Match]\nName=bond0", plainRecord+"="+file))
	warns(t, root.platform(t, "{ethernets: {ens3: {}}, bonds: {bond0: {interfaces: [ens3], dhcp4: true}}}", ens3), file)
	equal(t, "files", root.ours(), "textar-bundle-files 05-textar-platform-bond0.netdev 05-textar-platform-ens3.network")
}

// Each level of merges would go through all the keys again.
func TestDeepNestingIsRefused(t *testing.T) {
	for depth, refused := range map[int]bool{15: false, 16: true} {
		text := []byte("---\n---\n" + strings.Repeat("{<<: ", depth) + "{version: 2}" + strings.Repeat("}", depth))
		for _, parse := range []func([]byte) (*Config, error){Parse, ParseOpenStack} {
			if _, err := parse(text); (err != nil) != refused {
				t.Errorf("%d merges give %v", depth, err)
			}
		}
	}
}
