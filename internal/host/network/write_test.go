package network

import (
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"
)

var update = flag.Bool("update", false, "rewrite the files under testdata")

const everything = `network:
  version: 2
  ethernets:
    uplink:
      match: {macaddress: "52:54:00:00:00:01"}
      set-name: wan0
      wakeonlan: true
      mtu: 1400
      accept-ra: false
      addresses: [192.0.2.7/32, "2001:db8::7/64"]
      routes:
        - {to: default, via: 198.51.100.1, metric: 0}
        - {to: 10.0.0.0/8, from: 192.0.2.7, table: 7, mtu: 1300, metric: 5}
        - {to: default, via: "fe80::1"}
      routing-policy: [{from: 192.0.2.7, table: 7, priority: 70}]
      nameservers: {addresses: [192.0.2.53, "2001:db8::53"], search: [example.com, example.net]}
    rest:
      match: {name: "enp*", driver: [e1000*, igb]}
      optional: true
      dhcp4: true
      dhcp6: true
      dhcp4-overrides: {route-metric: 300, use-dns: false, hostname: web}
    ens8: {}
    ens9: {macaddress: "02:00:00:00:00:09"}
  bonds:
    bond0:
      interfaces: [ens8, ens9]
      parameters: {mode: active-backup, mii-monitor-interval: 100, up-delay: 1s, primary: ens9, lacp-rate: fast, arp-ip-targets: [192.0.2.1]}
  vlans:
    bond0.7: {id: 7, link: bond0}
    tagged: {id: 8, link: uplink, dhcp6: true, accept-ra: false}
  bridges:
    br0: {interfaces: [bond0.7], dhcp4: true, dhcp-identifier: duid, parameters: {forward-delay: 4, priority: 0}}
`

// TestFiles pins the writers' output. The guest tests show that the daemons
// act on such files as meant.
func TestFiles(t *testing.T) {
	for name, root := range map[string][]string{"networkd": networkdRoot, "NetworkManager": nmRoot} {
		var archive txtar.Archive
		for _, f := range newRoot(root).signed(t, everything).Files {
			archive.Files = append(archive.Files, txtar.File{Name: f.Path + " " + f.Mode.String(), Data: f.Content})
		}
		golden := "testdata/" + name + ".txtar"
		if *update {
			if err := os.WriteFile(golden, txtar.Format(&archive), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		want, err := os.ReadFile(golden)
		if err != nil {
			t.Fatal(err)
		}
		equal(t, name, string(txtar.Format(&archive)), string(want))
	}
}

// NetworkManager drops a whole profile for any of these lines, where the kernel does not mind.
func TestProfilesLackWhatNetworkManagerRefuses(t *testing.T) {
	for text, refused := range map[string]string{
		"ethernets: {lo: {addresses: [10.0.0.1/32]}}":                                 "method=ignore",
		"bridges: {br0: {parameters: {forward-delay: 0}}}":                            "forward-delay=0",
		"{ethernets: {a: }, bonds: {b: {interfaces: [a], parameters: {primary: a}}}}": "primary=",
		"bonds: {b: {parameters: {mode: balance-xor, lacp-rate: fast}}}":              "lacp_rate=",
	} {
		for _, f := range newRoot(nmRoot).signed(t, text).Files {
			if strings.Contains(string(f.Content), refused) {
				t.Errorf("%s gives\n%s", text, f.Content)
			}
		}
	}
}
