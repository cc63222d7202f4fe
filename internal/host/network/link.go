package network

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A link is a device with all that follows from the rest of its Config and
// from the machine's cards. The writers print links, and decide nothing.
type link struct {
	Device
	master *Device
	vlans  []string
	// cards are those that the device selects, as far as they are known.
	cards []Card
}

// links resolves a valid Config, and returns warnings about it.
func (c *Config) links(cards []Card) (links []link, warnings []string) {
	carried := map[*Device][]Route{}
	for _, r := range c.Routes {
		d := c.carrier(r)
		carried[d] = append(carried[d], r)
	}
	for i := range c.Devices {
		d := &c.Devices[i]
		l := link{Device: *d}
		for j := range c.Devices {
			other := &c.Devices[j]
			if slices.Contains(other.Members, d.ID) {
				l.master = other
			}
			if other.Parent == d.ID {
				l.vlans = append(l.vlans, other.ID)
			}
		}
		l.findCards(cards)
		if l.master != nil {
			if l.addressed() {
				warnings = append(warnings, fmt.Sprintf("%s is a member of %s, so its own addresses and DHCP are ignored", l.ID, l.master.ID))
			}
			l.DHCP4, l.DHCP6, l.AcceptRA, l.LinkLocal4, l.LinkLocal6 = DHCP{}, DHCP{}, Off, Off, Off
			l.Addresses, l.Routes, l.Rules, l.DNS = nil, nil, nil, DNS{}
		}
		l.Routes = slices.Concat(l.Routes, carried[d])
		l.inheritDNS(c.DNS)
		l.settleRoutes()
		l.Addresses = distinct(l.Addresses)
		links = append(links, l)
	}
	return links, warnings
}

func (l *link) findCards(cards []Card) {
	l.cards = filter(cards, l.selects)
	// On Hyper-V, a card's SR-IOV twin has the same MAC, and may appear at any time.
	if len(l.cards) == 1 && l.cards[0].Driver == "hv_netvsc" && !l.Match.MAC.IsZero() {
		l.Match.Driver = "hv_netvsc"
	}
}

// inheritDNS copies the global settings, since the daemons only know those of a link.
func (l *link) inheritDNS(global DNS) {
	if l.addressed() && l.ID != "lo" {
		if len(l.DNS.Servers) == 0 {
			l.DNS.Servers = global.Servers
		}
		if len(l.DNS.Search) == 0 {
			l.DNS.Search = global.Search
		}
	}
	l.DNS = DNS{distinct(l.DNS.Servers), distinct(l.DNS.Search)}
}

// settleRoutes marks each gateway that lies outside the link's subnets as being
// on the link, without which the kernel refuses the route.
func (l *link) settleRoutes() {
	for i := range l.Routes {
		r := &l.Routes[i]
		r.To = r.To.Masked()
		v4 := r.Via.Is4()
		static := slices.ContainsFunc(l.Addresses, func(p netip.Prefix) bool { return p.Addr().Is4() == v4 })
		outside := !l.inSubnet(r.Via) && (v4 || !r.Via.IsLinkLocalUnicast())
		r.OnLink = r.Via.IsValid() && (r.OnLink || outside && (static || !l.speaks(v4)))
	}
}

func distinct[T comparable](values []T) (unique []T) {
	for _, v := range values {
		if !slices.Contains(unique, v) {
			unique = append(unique, v)
		}
	}
	return unique
}

// pattern reports whether the link may stand for several cards.
func (l *link) pattern() bool {
	m := l.selector()
	return m.MAC.IsZero() && !validName(m.Name)
}

// names returns the patterns for the interface's name, before and after a rename.
func (l *link) names() []string {
	if name := l.selector().Name; name != "" {
		return distinct(strings.Fields(name + " " + l.Rename))
	}
	return nil
}

// describe returns a line that shows a device with its addresses.
func (l *link) describe() string {
	var what, has []string
	add := func(list *[]string, condition bool, text string) {
		if condition {
			*list = append(*list, text)
		}
	}
	m := l.Match
	add(&what, m.Name != "" && m.Name != l.ID, m.Name)
	add(&what, !m.MAC.IsZero(), m.MAC.String())
	add(&what, m.Driver != "", "driver "+m.Driver)
	add(&what, l.Rename != "" && l.Rename != l.ID, "named "+l.Rename)
	add(&what, l.Kind == Bond || l.Kind == Bridge, strings.TrimSpace(l.Bond.Mode+" "+l.Kind.String()))
	add(&what, l.Kind == VLAN, fmt.Sprintf("VLAN %d on %s", l.VLANID, l.Parent))

	if l.master != nil {
		has = append(has, "in "+l.master.ID)
	}
	add(&has, l.DHCP4.Enabled, "DHCPv4")
	add(&has, l.DHCP6.Enabled, "DHCPv6")
	add(&has, l.AcceptRA == On, "SLAAC")
	add(&has, len(l.Addresses) > 0, join(l.Addresses, ", "))
	add(&has, len(has) == 0, "no address")
	others := len(l.Routes)
	for _, r := range l.Routes {
		if r.To.Bits() == 0 && r.Via.IsValid() && r.Table == 0 {
			has = append(has, "gateway "+r.Via.String()+when(r.OnLink, " (on-link)"))
			others--
		}
	}
	add(&has, others > 0, fmt.Sprintf("%d other route%s", others, when(others > 1, "s")))
	add(&has, len(l.DNS.Servers) > 0, "DNS "+join(l.DNS.Servers, " "))
	add(&has, l.MTU != 0, fmt.Sprint("MTU ", l.MTU))
	return l.ID + when(len(what) > 0, " ("+strings.Join(what, ", ")+")") + ": " + strings.Join(has, ", ")
}
