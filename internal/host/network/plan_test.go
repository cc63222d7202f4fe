package network

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

const (
	static = `ethernets: {lan: {match: {macaddress: "52:54:00:00:00:01"}, addresses: [192.0.2.7/24], nameservers: {addresses: [192.0.2.53]}}}`
	wifi   = `version: 2
ethernets:
  ens3: &dhcp {dhcp4: true}
  ens4:
wifis:
  wlan0:
    <<: *dhcp
    access-points: {"my home": {password: "12345678"}, open: }
`
)

func TestDaemon(t *testing.T) {
	idle := files("usr/lib/systemd/system/systemd-networkd.service")
	handsOff := files("usr/lib/NetworkManager/conf.d/10-globally-managed-devices.conf")
	for name, tc := range map[string]struct {
		root testRoot
		want Daemon
	}{
		"Debian":                         {newRoot(debianRoot), Networkd},
		"Fedora, which has both":         {newRoot(nmRoot, idle), NetworkManager},
		"Ubuntu's server with a desktop": {newRoot(nmRoot, idle, handsOff), Networkd},
		"masked":                         {newRoot(idle, files("etc/systemd/system/systemd-networkd.service->/dev/null")), ""},
	} {
		equal(t, name, string(tc.root.inspect().Daemon), string(tc.want))
	}
	if _, err := newRoot().inspect().PlanDHCP(nil); !errors.Is(err, errNoDaemon) {
		t.Errorf("an empty root gives %v", err)
	}
}

func TestIdleNetworkdIsEnabled(t *testing.T) {
	root := newRoot(resolved, files("lib/systemd/system/systemd-networkd.service", "lib/systemd/system/"+waitOnline))
	root.signed(t, static, ens3)
	if s := root.inspect(); !s.enabled(Networkd.unit()) || !s.enabled(waitOnline) {
		t.Error("networkd will not start at the next boot")
	}
	if root.signed(t, static, ens3).Changed {
		t.Error("the second run changes something")
	}
}

func TestWhichConfigurationWins(t *testing.T) {
	replaced := ens3
	replaced.MAC[5] = 9
	root := newRoot(networkdRoot)
	step := func(p *Plan, source, written string, changed bool) {
		t.Helper()
		equal(t, "source", p.Source, source)
		equal(t, "files", root.ours(), written)
		if p.Changed != changed {
			t.Errorf("Changed is %v", p.Changed)
		}
	}
	const dhcpFiles = "98-textar-dhcp-ens3.network 99-textar-dhcp-wired.network"
	step(root.platform(t, "", ens3), "the DHCP fallback", dhcpFiles, true)
	step(root.platform(t, "ethernets: {}", ens3), "the DHCP fallback", dhcpFiles, false)
	step(root.platform(t, static, ens3), "the platform's network data", "05-textar-platform-lan.network", true)
	step(root.platform(t, static, ens3), "the platform's network data", "05-textar-platform-lan.network", false)
	step(root.platform(t, "", ens3), "the platform's network data of an earlier boot", "05-textar-platform-lan.network", false)
	step(root.platform(t, "", replaced), "the DHCP fallback", dhcpFiles, true)
	step(root.platform(t, static, replaced), "the DHCP fallback", "05-textar-platform-lan.network "+dhcpFiles, true)
	step(root.signed(t, static, ens3), "the signed network-config", "03-textar-signed-lan.network", true)
	step(root.platform(t, "ethernets: {ens3: {dhcp4: true}}", ens3), "the signed network-config", "03-textar-signed-lan.network", false)
	step(root.platform(t, "", replaced), "the DHCP fallback", "03-textar-signed-lan.network "+dhcpFiles, true)
	step(root.signed(t, static, replaced), "the signed network-config", "03-textar-signed-lan.network "+dhcpFiles, false)
	step(root.platform(t, "", ens3), "the signed network-config", "03-textar-signed-lan.network", true)
	step(root.signed(t, "config: disabled", ens3), "the signed network-config", "00-textar-signed-disabled", true)
	step(root.platform(t, static, ens3), "the image's own, since the signed network-config says disabled", "00-textar-signed-disabled", false)
}

func TestOneOfTwoCardsIsReplaced(t *testing.T) {
	root := newRoot(networkdRoot)
	root.signed(t, `ethernets: {a: {match: {macaddress: "52:54:00:00:00:09"}, dhcp4: true}, ens4: {dhcp4: true}}`)
	twin := Card{Name: "ens5", MAC: ens3.MAC}
	warns(t, root.platform(t, "", ens3, ens4, twin), "is gone")
	equal(t, "files", root.ours(), "03-textar-signed-a.network 03-textar-signed-ens4.network 98-textar-dhcp-ens3.network")
}

func TestImageThatConfiguresItself(t *testing.T) {
	for name, tc := range map[string]struct {
		root testRoot
		want string
	}{
		"netplan":        {newRoot(debianRoot, defaultNetplan), "/etc/netplan/90-default.yaml:3"},
		"networkd":       {newRoot(networkdRoot, files(networkdDir+"/20-wired.network=[Match]\nType=ether")), "/etc/systemd/network/20-wired.network"},
		"NetworkManager": {newRoot(nmRoot), "NetworkManager's automatic DHCP"},
		"ifupdown": {newRoot(ifupdownUnits, files("etc/network/interfaces=iface lo inet loopback\nsource interfaces.d/*", "etc/network/interfaces.d/a=auto ens3\niface ens3 inet dhcp")),
			"/etc/network/interfaces.d/a:2"},
		"the initramfs":                {newRoot(networkdRoot, files("run/net-ens3.conf")), "what the initramfs set up"},
		"netplan's file without it":    {newRoot(networkdRoot, defaultNetplan), "the DHCP fallback"},
		"cloud-init's, for an old MAC": {newRoot(debianRoot, files(`etc/netplan/50-cloud-init.yaml=network: {ethernets: {ens3: {match: {macaddress: "52:54:00:00:00:09"}}}}`)), "the DHCP fallback"},
		"no automatic DHCP":            {newRoot(nmRoot, files("usr/lib/NetworkManager/conf.d/00-server.conf=[main]\nno-auto-default=*")), "the DHCP fallback"},
	} {
		p := tc.root.platform(t, "", ens3)
		if equal(t, name, p.Source, tc.want); p.Changed != (tc.want == "the DHCP fallback") {
			t.Errorf("%s: Changed is %v", name, p.Changed)
		}
	}
}

func TestRivals(t *testing.T) {
	warns(t, newRoot(debianRoot, defaultNetplan).signed(t, static, ens3), "/etc/netplan/90-default.yaml:3 also configures lan, and is overridden")
	warns(t, newRoot(debianRoot, defaultNetplan).signed(t, static), "it may be that /etc/netplan/90-default.yaml:3 also")
	warns(t, newRoot(debianRoot, defaultNetplan).signed(t, "ethernets: {eth0: {dhcp4: true}}"), "")
	warns(t, newRoot(networkdRoot, files(networkdDir+"/00.network=[Match]\nName=ens3")).signed(t, static, ens3), "wins, since its name sorts first")
	warns(t, newRoot(debianRoot, files(networkdDir+"/10-a.network=[Match]\nName=ens3")).signed(t, wifi, ens3), "wins, since its name sorts first")
	warns(t, newRoot(networkdRoot, nmRoot, files(networkdDir+"/50.network=[Match]\nName=ens3")).signed(t, static, ens3), "has systemd-networkd set it up as well")
	warns(t, newRoot(networkdRoot).signed(t, static, ens4), "lan matches no card of this machine, which has ens4 (52:54:00:00:00:02)")

	root := newRoot(networkdRoot, ifupdownUnits, files("etc/network/interfaces=auto ens3\niface ens3 inet dhcp"))
	const held = "line 1: lan: ifupdown configures this card, in /etc/network/interfaces:2"
	doc, _ := ParseSigned([]byte(static))
	if _, err := root.inspect().PlanSigned(doc, []Card{ens3}); err == nil || !strings.Contains(err.Error(), held) {
		t.Errorf("a card of ifupdown's gives %v", err)
	}
	warns(t, root.platform(t, static, ens3), held)
	equal(t, "files", root.ours(), "")
}

func TestInvalidModelFallsBackToDHCP(t *testing.T) {
	c := mustParse(t, static)
	c.Devices[0].DNS.Search = []string{"a\nb"}
	p, err := newRoot(networkdRoot).inspect().PlanPlatform(c, []Card{ens3})
	if err != nil {
		t.Fatal(err)
	}
	warns(t, p, "is not used: line 1: lan: a search domain")
	equal(t, "source", p.Source, "the DHCP fallback")
}

func TestBeyondTheModel(t *testing.T) {
	root := newRoot(debianRoot, defaultNetplan)
	p := root.signed(t, wifi, ens3, ens4)
	warns(t, p, "is switched off")
	equal(t, "summary", strings.Join(p.Summary, "; "), "ens3: DHCPv4; ens4: no address; wifis wlan0: DHCPv4")
	equal(t, "netplan's file", string(root[netplanFile].Data), signed.header()+`network:
    version: 2
    ethernets:
        ens3:
            dhcp4: true
        ens4: {}
    wifis:
        wlan0:
            access-points:
                "my home":
                    password: "12345678"
                open: {}
            dhcp4: true
`)
	const hidden = networkdDir + "/10-netplan-all-en.network"
	if root[netplanFile].Mode != 0o600 || root[hidden] == nil {
		t.Error("the password is not private, or the image's file still goes first")
	}
	if root.signed(t, static, ens3); root[netplanFile] != nil || root[hidden] != nil {
		t.Error("the earlier files remain")
	}

	doc, _ := ParseSigned([]byte(wifi))
	if _, err := newRoot(networkdRoot).inspect().PlanSigned(doc, nil); err == nil || !strings.HasPrefix(err.Error(), "line 5: wifis: can only be carried out by netplan") {
		t.Errorf("without netplan: %v", err)
	}
}

func TestNameServersWithoutResolved(t *testing.T) {
	root := newRoot(enabledUnit(Networkd.unit()))
	root.signed(t, static)
	equal(t, "resolv.conf", string(root["etc/resolv.conf"].Data), signed.header()+"nameserver 192.0.2.53\n")

	root = newRoot(enabledUnit(Networkd.unit()), files("etc/resolv.conf=nameserver 10.0.0.1 # of the machine that built the image"))
	root.platform(t, static)
	equal(t, "resolv.conf", string(root["etc/resolv.conf"].Data), platform.header()+"nameserver 192.0.2.53\n")
	root["etc/resolv.conf"].Data = []byte("nameserver 10.0.0.2 # from a bundle")
	if root.platform(t, static).Changed {
		t.Error("the platform's name servers replace the bundle's")
	}
	warns(t, newRoot(enabledUnit(Networkd.unit()), files("etc/resolv.conf->/run/resolvconf/resolv.conf")).signed(t, static), "will not be used")
}

func TestMatchSuitsTheCard(t *testing.T) {
	hyperV, veth := ens3, ens3
	hyperV.Driver, veth.Virtual = "hv_netvsc", true
	for card, want := range map[Card]string{
		ens3:   "[Match]\nPermanentMACAddress=52:54:00:00:00:01\n\n",
		hyperV: "[Match]\nPermanentMACAddress=52:54:00:00:00:01\nDriver=hv_netvsc\n\n",
		veth:   "[Match]\nMACAddress=52:54:00:00:00:01\nType=ether\n\n",
	} {
		if got := string(newRoot(networkdRoot).signed(t, static, card).Files[0].Content); !strings.Contains(got, want) {
			t.Errorf("for %+v:\n%s", card, got)
		}
	}
}

func TestCards(t *testing.T) {
	card := func(name, mac, driver string, more ...string) []string {
		specs := slices.Concat(more, files("type=1\n", "address=52:54:00:00:00:"+mac+"\n"))
		if driver != "" {
			specs = append(specs, "device/driver->../"+driver)
		}
		for i := range specs {
			specs[i] = "sys/class/net/" + name + "/" + specs[i]
		}
		return specs
	}
	root := newRoot(
		card("ens10", "01", "e1000", "bonding_slave/perm_hwaddr=52:54:00:00:00:0a", "flags=0x1803\n"), card("ens3", "01", "e1000", "flags=0x1002\n"),
		card("bond0", "01", "", "uevent=DEVTYPE=bond\n"), card("ens3.7", "01", "", "uevent=DEVTYPE=vlan\n"), card("veth12", "05", ""),
		card("eth0", "02", "hv_netvsc"), card("enP1s1", "02", "mlx5_core"), card("wlan0", "03", "iwlwifi", "uevent=DEVTYPE=wlan\n"),
		card("ens5nsby", "04", "virtio_net", "master/device"))
	cards := Cards(fstest.MapFS(root))
	equal(t, "cards", describeCards(cards), "eth0 (52:54:00:00:00:02), ens3 (52:54:00:00:00:01), ens10 (52:54:00:00:00:0a)")
	if len(cards) == 3 && (cards[1].Up || !cards[2].Up || cards[1].Driver != "e1000") {
		t.Errorf("cards: %+v", cards)
	}
}

func TestActivate(t *testing.T) {
	const renamed = `{ethernets: {lan: {match: {macaddress: "52:54:00:00:00:01"}, set-name: lan0}}, vlans: {v: {id: 7, link: lan}}}`
	commands := func(p *Plan, state, failing string) string {
		var ran []string
		err := p.Activate(t.Context(), func(_ context.Context, args ...string) ([]byte, error) {
			if slices.Contains(args, "show") {
				return []byte(state + "\n"), nil
			}
			if ran = append(ran, strings.Join(args, " ")); args[0] == failing {
				return nil, errors.New("failed")
			}
			return nil, nil
		})
		if err != nil {
			ran = append(ran, err.Error())
		}
		return strings.Join(ran, "\n")
	}
	root, up := newRoot(networkdRoot, files("sys/class/net/v")), ens3
	up.Up, up.Carrier = true, true
	equal(t, "early in the boot", commands(root.signed(t, renamed, ens3), "inactive", "udevadm"),
		"udevadm control --reload\nsystemctl start --no-block systemd-networkd.service")
	for name, tt := range map[string]struct {
		root testRoot
		want string
	}{
		"a daemon that is about to start": {newRoot(networkdRoot), ""},
		"one that is not enabled":         {newRoot(resolved, files("usr/lib/systemd/system/systemd-networkd.service")), "systemctl start --no-block systemd-networkd.service"},
		"one that has run":                {newRoot(networkdRoot, files("run/systemd/netif/state")), "systemctl start --no-block systemd-networkd.service"},
	} {
		p, _ := tt.root.inspect().PlanDHCP([]Card{ens3})
		p.BeforeDaemon = true
		equal(t, name, commands(p, "inactive", ""), tt.want)
	}
	equal(t, "a rename", commands(root.signed(t, renamed, ens3), "inactive", ""),
		"udevadm control --reload\nudevadm trigger --action=add --settle /sys/class/net/ens3\nsystemctl start --no-block systemd-networkd.service")
	maps.Copy(root, newRoot(files("sys/class/net/ens3/type=1", "sys/class/net/ens3/address=52:54:00:00:00:01", "sys/class/net/ens3/flags=0x1003")))
	warns(t, root.signed(t, renamed, up), "ens3 is up, so it may not be named lan0 until the next boot")
	equal(t, "a changed VLAN", commands(root.signed(t, strings.Replace(renamed, "id: 7", "id: 8", 1), up), "active", ""),
		"networkctl delete v\nnetworkctl reload")
	equal(t, "no D-Bus", commands(root.signed(t, strings.Replace(renamed, "id: 7", "id: 8", 1), up), "active", "networkctl"),
		"networkctl reload\nsystemctl restart --no-block systemd-networkd.service")
	equal(t, "NetworkManager", commands(newRoot(nmRoot).signed(t, static, up), "active", ""),
		"nmcli connection reload\nnmcli --wait 0 connection up uuid "+signed.uuid("lan"))
	root = newRoot(nmRoot, files("sys/class/net/br0"))
	root.signed(t, "bridges: {br0: {}}")
	equal(t, "NetworkManager's earlier bridge", commands(root.signed(t, "ethernets: {ens4: {}}"), "active", ""), "nmcli device delete br0\nnmcli connection reload")
	equal(t, "a pattern leaves a card its own profile",
		commands(newRoot(nmRoot).signed(t, "ethernets: {ens3: {}, rest: {match: {name: 'e*'}}}", ens3, ens4), "active", ""),
		"nmcli connection reload\nnmcli --wait 0 connection up uuid "+signed.uuid("ens3")+"\nnmcli --wait 0 connection up uuid "+signed.uuid("rest")+" ifname ens4")
	equal(t, "a bundle's own profile is waited for",
		commands(newRoot(nmRoot, files(keyfileDir+"/a=[connection]\nid=a")).inspect().PlanPlain(files(keyfileDir+"/a"), nil), "active", ""),
		"nmcli connection reload\nnmcli --wait 30 connection up id a")
	equal(t, "netplan refuses", commands(newRoot(debianRoot).signed(t, wifi), "active", "netplan"), "netplan generate\nnetplan generate: failed")
}

func TestPlainFileWinsOverThePlatform(t *testing.T) {
	const both = "ethernets: {ens3: {dhcp4: true}, ens4: {dhcp4: true}}"
	const file = networkdDir + "/50-mine.network"
	root := newRoot(networkdRoot)
	root.platform(t, both, ens3, ens4)
	root[file] = &fstest.MapFile{Data: []byte("[Match]\nName=ens4\n")}
	root.apply(root.inspect().PlanPlain([]string{file}, []Card{ens3, ens4}))
	const want = "textar-bundle-files 05-textar-platform-ens3.network"
	equal(t, "after the bundle", root.ours(), want)
	p := root.platform(t, both, ens3, ens4)
	equal(t, "after the next boot", root.ours(), want)
	equal(t, "summary", strings.Join(p.Summary, "; "), "ens3: DHCPv4; ens4: left to /"+file+", which is signed")
}

func TestBundleTakesACardFromIfupdown(t *testing.T) {
	root := newRoot(networkdRoot, ifupdownUnits, files("etc/network/interfaces=iface ens3 inet dhcp"))
	s := InspectPlanned(fstest.MapFS(root), plannedFiles{fstest.MapFS(newRoot(files("etc/network/interfaces=iface lo inet loopback")))})
	doc, _ := ParseSigned([]byte(static))
	if _, err := s.PlanSigned(doc, []Card{ens3}); err != nil {
		t.Error(err)
	}
}

type plannedFiles struct{ fstest.MapFS }

func (p plannedFiles) Planned(pattern string) []string {
	names, _ := p.Glob(pattern)
	return names
}
