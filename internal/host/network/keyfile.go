package network

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"uuid"
)

const keyfileDir = "etc/NetworkManager/system-connections"

// uuid returns the lasting identity of a device's NetworkManager profile.
func (o origin) uuid(id string) string {
	sum := sha256.Sum256([]byte("textar-agent " + string(o) + " " + id))
	sum[6], sum[8] = sum[6]&0x0f|0x80, sum[8]&0x3f|0x80 // version 8
	return uuid.UUID(sum[:16]).String()
}

// keyfile returns a link's NetworkManager profile, and warnings about what it cannot say.
func keyfile(l *link, from origin, all []link) (File, []string) {
	find := func(id string) *link { return &all[slices.IndexFunc(all, func(l link) bool { return l.ID == id })] }
	var warnings []string
	w := from.newFile()
	writeConnection(w, l, from)
	switch l.Kind {
	case Bond:
		writeBond(w, l.Bond)
		if id := l.Bond.Primary; id != "" && slices.Contains([]string{"active-backup", "balance-tlb", "balance-alb"}, l.Bond.Mode) {
			name := find(id).finalName()
			if cards := find(id).cards; name == "" && len(cards) > 0 {
				name = cards[0].Name
			}
			w.set("primary", name)
			if name == "" {
				warnings = append(warnings, fmt.Sprintf("%s gets no primary, as NetworkManager needs the name of %s; give it set-name", l.ID, id))
			}
		}
	case Bridge:
		writeBridge(w, l.Bridge)
	case VLAN:
		w.section("vlan")
		w.set("id", fmt.Sprint(l.VLANID))
		if parent := find(l.Parent); parent.Kind == Ethernet {
			w.set("parent", from.uuid(parent.ID)) // which holds whatever the card is named
		} else {
			w.set("parent", parent.ID)
		}
	case Ethernet:
	}
	if l.master == nil {
		writeIP(w, l, true)
		writeIP(w, l, false)
		if l.DHCP4.UseHostname == Off || l.DHCP6.UseHostname == Off {
			// Without a name from DHCP, NetworkManager would take one from the lease's name server.
			w.section("hostname")
			w.set("from-dhcp", "0")
			w.set("from-dns-lookup", "0")
		}
		for _, server := range l.DNS.Servers {
			if !l.speaks(server.Is4()) {
				warnings = append(warnings, fmt.Sprintf("%s has no address of the family of name server %s, so NetworkManager will not use it", l.ID, server))
			}
		}
	}
	return File{Path: keyfileDir + "/" + from.stem(l) + ".nmconnection", Content: w.text, Mode: 0o600}, warnings
}

func writeConnection(w *iniWriter, l *link, from origin) {
	kind := strings.ToLower(l.Kind.String())
	if l.ID == "lo" {
		kind = "loopback"
	} else if l.Kind == Ethernet {
		kind = "ethernet"
	}
	names := l.names()
	exact := len(names) == 1 && validName(names[0])
	w.section("connection")
	w.set("id", fmt.Sprintf("textar-%s-%s", from, l.ID))
	w.set("uuid", from.uuid(l.ID))
	w.set("type", kind)
	w.set("interface-name", when(exact, strings.Join(names, "")))
	w.set("autoconnect", when(l.Manual, "false"))
	if rank := from.rank(l); from == fallback {
		w.set("autoconnect-priority", fmt.Sprint(-rank))
	} else {
		w.set("autoconnect-priority", fmt.Sprint(1002-rank)) // the highest is 999
	}
	w.set("autoconnect-retries", "0") // never give up on a late DHCP server
	w.set("multi-connect", when(l.pattern(), "3"))
	w.set("autoconnect-slaves", when(len(l.Members) > 0, "1"))
	if l.master != nil {
		w.set("master", l.master.ID)
		w.set("slave-type", l.master.Kind.String())
	}
	w.section("match")
	w.set("interface-name", when(!exact, keyfileList(names)))
	w.set("driver", keyfileList(strings.Fields(l.Match.Driver)))
	w.section(cmp.Or(when(kind == "loopback", kind), "ethernet"))
	w.set("mac-address", nonzero(l.Match.MAC)) // NetworkManager compares the permanent one
	w.set("cloned-mac-address", nonzero(l.MAC))
	w.set("mtu", nonzero(l.MTU))
	w.set("wake-on-lan", when(l.WakeOnLAN, "64"))
}

func keyfileList(items []string) string { return when(len(items) > 0, strings.Join(items, ";")+";") }

func writeBond(w *iniWriter, b BondOptions) {
	w.section("bond")
	b.Mode = cmp.Or(b.Mode, "balance-rr")
	// NetworkManager refuses a whole profile for an option that its mode has no use for.
	if b.Mode != "802.3ad" {
		b.LACPRate = ""
	}
	if b.MIIMonitor != 0 || b.Mode == "802.3ad" || b.Mode == "balance-tlb" || b.Mode == "balance-alb" || len(b.ARPTargets) == 0 || b.ARPInterval == 0 {
		b.ARPInterval, b.ARPTargets, b.ARPValidate = 0, nil, ""
	}
	if b.MIIMonitor == 0 {
		b.UpDelay, b.DownDelay = 0, 0
	}
	for _, word := range b.words() {
		w.set(word.kernel, *word.value)
	}
	w.set("miimon", nonzero(b.MIIMonitor.Milliseconds()))
	w.set("updelay", nonzero(b.UpDelay.Milliseconds()))
	w.set("downdelay", nonzero(b.DownDelay.Milliseconds()))
	w.set("arp_interval", nonzero(b.ARPInterval.Milliseconds()))
	w.set("arp_ip_target", join(b.ARPTargets, ","))
	w.set("min_links", nonzero(b.MinLinks))
	w.set("num_grat_arp", nonzero(b.GratuitousARP))
}

func writeBridge(w *iniWriter, b BridgeOptions) {
	seconds := func(d *time.Duration) string {
		if d == nil {
			return ""
		}
		return fmt.Sprint(int64(d.Round(time.Second).Seconds()))
	}
	// The kernel narrows this delay when STP is on, where NetworkManager would refuse the profile.
	if b.STP == On && b.ForwardDelay != nil {
		b.ForwardDelay = new(min(max(*b.ForwardDelay, 2*time.Second), 30*time.Second))
	}
	w.section("bridge")
	w.set("stp", toggle(b.STP == On).word()) // the kernel's default is off, and NetworkManager's is on
	w.set("priority", optional(b.Priority))
	w.set("forward-delay", seconds(b.ForwardDelay))
	w.set("hello-time", seconds(b.HelloTime))
	w.set("max-age", seconds(b.MaxAge))
	w.set("ageing-time", seconds(b.Ageing))
}

func ipMethod(l *link, v4 bool) string {
	switch {
	case v4 && l.DHCP4.Enabled, !v4 && l.AcceptRA == On, !v4 && l.DHCP6.Enabled && l.AcceptRA == Unset:
		return "auto"
	case !v4 && l.DHCP6.Enabled:
		return "dhcp"
	case l.speaks(v4):
		return "manual"
	case v4 && l.LinkLocal4 == On, !v4 && l.LinkLocal6 != Off && l.AcceptRA == Off:
		return "link-local"
	case !v4 && l.LinkLocal6 != Off:
		return "ignore" // the kernel follows router advertisements, and nothing waits for one
	}
	return "disabled"
}

// writeIP writes the section for IPv4, or else for IPv6.
func writeIP(w *iniWriter, l *link, v4 bool) {
	section, dhcp := "ipv6", l.DHCP6
	if v4 {
		section, dhcp = "ipv4", l.DHCP4
	}
	w.section(section)
	// The loopback device always has both families, and may not switch one off.
	w.set("method", when(l.ID != "lo" || l.speaks(v4), ipMethod(l, v4)))
	if !l.speaks(v4) {
		return
	}
	ours := func(a netip.Addr) bool { return a.Is4() == v4 }
	for i, address := range filter(l.Addresses, func(p netip.Prefix) bool { return ours(p.Addr()) }) {
		w.set(fmt.Sprint("address", i+1), address.String())
	}
	routes := filter(l.Routes, func(r Route) bool { return ours(r.To.Addr()) })
	for i, r := range routes {
		writeKeyfileRoute(w, fmt.Sprint("route", i+1), r, dhcp.Table != 0)
	}
	for i, r := range filter(l.Rules, func(r Rule) bool { return ours(cmp.Or(r.From, r.To).Addr()) }) {
		// NetworkManager needs a priority. These lie just ahead of the main table's.
		w.set(fmt.Sprint("routing-rule", i+1), fmt.Sprintf("priority %s%s%s table %d", cmp.Or(optional(r.Priority), fmt.Sprint(32765-i)),
			when(r.From.IsValid(), " from "+r.From.Masked().String()), when(r.To.IsValid(), " to "+r.To.Masked().String()), cmp.Or(r.Table, mainTable)))
	}
	w.set("dns", keyfileList(strings.Fields(join(filter(l.DNS.Servers, ours), " "))))
	w.set("dns-search", when(v4 || !l.speaks(true), keyfileList(l.DNS.Search)))
	if v4 {
		w.set("dhcp-client-id", when(dhcp.Enabled, cmp.Or(when(l.DUID, "duid"), "mac")))
	} else {
		w.set("addr-gen-mode", "eui64") // clouds let only this address through
		w.set("ip6-privacy", map[Toggle]string{On: "2", Off: "0"}[l.IPv6Privacy])
	}
	w.set("route-metric", optional(dhcp.Metric))
	w.set("route-table", nonzero(dhcp.Table))
	w.set("ignore-auto-dns", when(dhcp.UseDNS == Off, "true"))
	w.set("ignore-auto-routes", when(dhcp.UseRoutes == Off, "true"))
	w.set("never-default", when(dhcp.UseRoutes == Off && !slices.ContainsFunc(routes, func(r Route) bool { return r.To.Bits() == 0 }), "true"))
	w.set("dhcp-send-hostname", dhcp.SendHostname.word())
	w.set("dhcp-hostname", dhcp.Hostname)
}

const mainTable = 254

func writeKeyfileRoute(w *iniWriter, key string, r Route, otherDefaultTable bool) {
	value := r.To.String()
	if r.Via.IsValid() || r.Metric != nil {
		value += "," + cmp.Or(nonzero(r.Via), DefaultRoute(r.To.Addr()).To.Addr().String())
	}
	w.set(key, value+when(r.Metric != nil, ","+optional(r.Metric)))
	if otherDefaultTable {
		r.Table = cmp.Or(r.Table, mainTable)
	}
	w.set(key+"_options", strings.TrimSuffix(when(r.OnLink, "onlink=true,")+when(r.From.IsValid(), "src="+r.From.String()+",")+
		when(r.Table != 0, fmt.Sprintf("table=%d,", r.Table))+when(r.MTU != 0, fmt.Sprintf("mtu=%d,", r.MTU)), ","))
}

// filter returns the values that pass a test.
func filter[T any](values []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(values), func(v T) bool { return !keep(v) })
}
