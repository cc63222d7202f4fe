package network

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

const networkdDir = "etc/systemd/network"

// networkdFiles returns a link's .network file, and its .netdev if it is virtual.
func networkdFiles(l *link, from origin) []File {
	stem := networkdDir + "/" + from.stem(l)
	w := from.newFile()
	writeMatch(w, l)
	writeNetwork(w, l)
	writeDHCP(w, l)
	for _, r := range l.Routes {
		writeRoute(w, r)
	}
	for _, r := range l.Rules {
		w.section("RoutingPolicyRule")
		w.set("From", nonzero(r.From.Masked()))
		w.set("To", nonzero(r.To.Masked()))
		w.set("Table", nonzero(r.Table))
		w.set("Priority", optional(r.Priority))
	}
	files := []File{{Path: stem + ".network", Content: w.text, Mode: 0o644}}
	if l.Kind != Ethernet {
		files = append(files, File{Path: stem + ".netdev", Content: netdev(l, from), Mode: 0o644})
	}
	return files
}

func writeMatch(w *iniWriter, l *link) {
	w.section("Match")
	w.set("Name", strings.Join(l.names(), " "))
	// Bonds, bridges and VLANs borrow a card's current MAC, but not its permanent one.
	virtual := len(l.cards) > 0 && l.cards[0].Virtual
	w.set("PermanentMACAddress", when(!virtual, nonzero(l.Match.MAC)))
	w.set("MACAddress", when(virtual, nonzero(l.Match.MAC)))
	w.set("Driver", l.Match.Driver)
	w.set("Type", when(l.pattern() || virtual, "ether"))
}

func writeNetwork(w *iniWriter, l *link) {
	w.section("Link")
	w.set("MACAddress", when(l.Kind == Ethernet, nonzero(l.MAC)))
	w.set("MTUBytes", nonzero(l.MTU))
	w.set("ActivationPolicy", when(l.Manual, "manual"))
	w.set("RequiredForOnline", when(l.Optional || l.Manual || !l.addressed(), "false"))

	w.section("Network")
	w.set("DHCP", families(l.DHCP4.Enabled, l.DHCP6.Enabled))
	w.set("LinkLocalAddressing", families(l.LinkLocal4 == On, l.LinkLocal6 != Off))
	w.set("IPv6AcceptRA", l.AcceptRA.word())
	w.set("IPv6PrivacyExtensions", l.IPv6Privacy.word())
	w.set("ConfigureWithoutCarrier", when(l.Kind != Ethernet, "true"))
	w.set("KeepConfiguration", when(l.Keep, "true"))
	for _, address := range l.Addresses {
		w.set("Address", address.String())
	}
	for _, server := range l.DNS.Servers {
		w.set("DNS", server.String())
	}
	w.set("Domains", strings.Join(l.DNS.Search, " "))
	if m := l.master; m != nil {
		w.set("Bond", when(m.Kind == Bond, m.ID))
		w.set("PrimarySlave", when(m.Kind == Bond && m.Bond.Primary == l.ID, "true"))
		w.set("Bridge", when(m.Kind == Bridge, m.ID))
	}
	for _, vlan := range l.vlans {
		w.set("VLAN", vlan)
	}
}

func families(v4, v6 bool) string {
	switch {
	case v4 && v6:
		return "yes"
	case v4:
		return "ipv4"
	case v6:
		return "ipv6"
	}
	return "no"
}

func writeDHCP(w *iniWriter, l *link) {
	shared := func(dhcp DHCP) {
		w.set("UseDNS", dhcp.UseDNS.word())
		w.set("UseDomains", dhcp.UseDomains.word())
	}
	client := func(dhcp DHCP) {
		shared(dhcp)
		w.set("UseNTP", dhcp.UseNTP.word())
		w.set("UseHostname", dhcp.UseHostname.word())
		w.set("SendHostname", dhcp.SendHostname.word())
		w.set("Hostname", dhcp.Hostname)
	}
	if dhcp := l.DHCP4; dhcp.Enabled {
		w.section("DHCPv4")
		// The default identifier comes from the machine id, which clones may share.
		w.set("ClientIdentifier", when(!l.DUID, "mac"))
		w.set("UseMTU", toggle(dhcp.UseMTU != Off && l.MTU == 0).word())
		// The metric of 100 is netplan's, which other routes' metrics are chosen around.
		w.set("RouteMetric", optional(dhcp.Metric)+when(dhcp.Metric == nil, "100"))
		w.set("RouteTable", nonzero(dhcp.Table))
		w.set("UseRoutes", dhcp.UseRoutes.word())
		client(dhcp)
	}
	if dhcp := l.DHCP6; dhcp.Enabled {
		w.section("DHCPv6")
		w.set("WithoutRA", when(l.AcceptRA == Off, "solicit"))
		client(dhcp)
	} else if l.AcceptRA != Off && l.master == nil { // a router can still start DHCPv6
		w.section("DHCPv6")
		w.set("UseNTP", dhcp.UseNTP.word())
		w.set("UseHostname", dhcp.UseHostname.word())
	}
	w.section("IPv6AcceptRA") // IPv6 takes its routes from the router, not from DHCP
	w.set("RouteMetric", optional(l.DHCP6.Metric))
	w.set("RouteTable", nonzero(l.DHCP6.Table))
	w.set("UseGateway", l.DHCP6.UseRoutes.word())
	shared(l.DHCP6)
}

func writeRoute(w *iniWriter, r Route) {
	w.section("Route")
	w.set("Destination", r.To.String())
	w.set("Gateway", nonzero(r.Via))
	w.set("GatewayOnLink", when(r.OnLink, "true"))
	w.set("Scope", when(r.Via == netip.Addr{} && r.To.Addr().Is4(), "link"))
	w.set("PreferredSource", nonzero(r.From))
	w.set("Metric", optional(r.Metric))
	w.set("Table", nonzero(r.Table))
	w.set("MTUBytes", nonzero(r.MTU))
}

func netdev(l *link, from origin) []byte {
	millis := func(d time.Duration) string { return when(d != 0, fmt.Sprint(d.Milliseconds(), "ms")) }
	timer := func(d *time.Duration) string {
		if d == nil {
			return ""
		}
		return fmt.Sprint(d.Milliseconds(), "ms")
	}
	w := from.newFile()
	w.section("NetDev")
	w.set("Name", l.ID)
	w.set("Kind", strings.ToLower(l.Kind.String()))
	w.set("MACAddress", nonzero(l.MAC))
	w.set("MTUBytes", nonzero(l.MTU))
	switch l.Kind {
	case Bond:
		w.section("Bond")
		for _, word := range l.Bond.words() {
			w.set(word.networkd, *word.value)
		}
		w.set("MIIMonitorSec", millis(l.Bond.MIIMonitor))
		w.set("UpDelaySec", millis(l.Bond.UpDelay))
		w.set("DownDelaySec", millis(l.Bond.DownDelay))
		w.set("ARPIntervalSec", millis(l.Bond.ARPInterval))
		w.set("ARPIPTargets", join(l.Bond.ARPTargets, " "))
		w.set("MinLinks", nonzero(l.Bond.MinLinks))
		w.set("GratuitousARP", nonzero(l.Bond.GratuitousARP))
	case Bridge:
		w.section("Bridge")
		w.set("STP", l.Bridge.STP.word())
		w.set("Priority", optional(l.Bridge.Priority))
		w.set("ForwardDelaySec", timer(l.Bridge.ForwardDelay))
		w.set("HelloTimeSec", timer(l.Bridge.HelloTime))
		w.set("MaxAgeSec", timer(l.Bridge.MaxAge))
		w.set("AgeingTimeSec", timer(l.Bridge.Ageing))
	case VLAN:
		w.section("VLAN")
		w.set("Id", fmt.Sprint(l.VLANID))
	case Ethernet:
	}
	return w.text
}

// udevFiles returns the .link file that renames a card or sets it to wake the
// machine, if it needs one. udev reads it whichever daemon runs.
func udevFiles(l *link, from origin) []File {
	if l.Kind != Ethernet || l.Rename == "" && !l.WakeOnLAN || len(l.cards) > 0 && l.cards[0].Virtual {
		return nil
	}
	m := l.selector()
	// udev only knows the kernel's first name for a card, so a MAC is surer.
	if len(l.cards) == 1 {
		m.Name, m.MAC = "", l.cards[0].MAC
	}
	w := from.newFile()
	w.section("Match")
	w.set("OriginalName", m.Name)
	w.set("PermanentMACAddress", nonzero(m.MAC))
	w.set("Driver", m.Driver)
	w.section("Link")
	w.set("Name", l.Rename)
	// This file takes the place of the default one, which holds the naming policy.
	w.set("NamePolicy", when(l.Rename == "", "keep kernel database onboard slot path"))
	w.set("WakeOnLan", when(l.WakeOnLAN, "magic"))
	return []File{{Path: networkdDir + "/" + from.stem(l) + ".link", Content: w.text, Mode: 0o644}}
}
