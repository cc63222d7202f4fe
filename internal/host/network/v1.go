package network

import (
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// version1 reads cloud-init's own format: a list of items, each with a type.
func (r *reader) version1(body yamldoc.Value) {
	var items []yamldoc.Value
	r.fields(body, false, keys{"config": set(&items, yamldoc.Value.List)}.with("version network", ignore))
	kinds := map[string]Kind{"physical": Ethernet, "loopback": Ethernet, "bond": Bond, "bridge": Bridge, "vlan": VLAN}
	var servers []yamldoc.Value
	for _, item := range items {
		if !need(item, "type") {
			continue
		}
		switch kind := lookup(item, "type"); kind.Choice("physical", "bond", "bridge", "vlan", "nameserver", "route", "loopback", "infiniband") {
		case "physical", "loopback", "bond", "bridge", "vlan":
			r.v1Device(item, kinds[kind.Raw()])
		case "nameserver":
			servers = append(servers, item) // it may name a device that comes later
		case "route":
			r.config.Routes = append(r.config.Routes, r.v1Route(item, nil))
		case "infiniband":
			if r.signed {
				kind.Fail("InfiniBand is not supported in version 1; use version 2 on a root with netplan")
			} else {
				r.warn(kind, "InfiniBand is not supported, so this device is ignored")
			}
		}
	}
	for _, item := range servers {
		r.v1Nameserver(item)
	}
}

func (r *reader) v1Device(v yamldoc.Value, kind Kind) {
	d := Device{Kind: kind, Line: v.Line}
	known := keys{
		"name":               set(&d.ID, readName),
		"mac_address":        set(&d.MAC, readMAC),
		"mtu":                set(&d.MTU, readNumber),
		"accept-ra":          set(&d.AcceptRA, readToggle),
		"wakeonlan":          set(&d.WakeOnLAN, readBool),
		"keep_configuration": set(&d.Keep, readBool),
		"subnets": func(v yamldoc.Value) {
			for _, subnet := range v.List() {
				r.v1Subnet(subnet, &d)
			}
		},
	}.with("type id params", ignore)
	switch kind {
	case Bond:
		known["bond_interfaces"] = each(&d.Members, readName)
		known["params"] = func(v yamldoc.Value) { r.fields(v, false, v1BondKeys(&d.Bond)) }
	case Bridge:
		known["bridge_interfaces"] = each(&d.Members, readName)
		known["params"] = func(v yamldoc.Value) { r.fields(v, false, r.v1BridgeKeys(&d.Bridge)) }
	case VLAN:
		known["vlan_link"], known["vlan_id"] = set(&d.Parent, readName), set(&d.VLANID, readVLANID)
		need(v, "vlan_link", "vlan_id")
	case Ethernet:
	}
	need(v, "name")
	r.fields(v, false, known)
	if kind == Ethernet && !d.MAC.IsZero() {
		d.Match.MAC, d.MAC, d.Rename = d.MAC, MAC{}, d.ID
	}
	if d.ID != "lo" || d.addressed() {
		r.config.Devices = append(r.config.Devices, d)
	}
}

func (r *reader) v1Subnet(v yamldoc.Value, d *Device) {
	var (
		address, gateway yamldoc.Value
		routes           []yamldoc.Value
		metric           *uint32
	)
	r.fields(v, false, keys{
		"gateway":         set(&gateway, same),
		"metric":          set(&metric, readOptional),
		"routes":          set(&routes, yamldoc.Value.List),
		"dns_nameservers": each(&d.DNS.Servers, readAddr),
		"dns_search":      each(&d.DNS.Search, readDomain),
	}.with("address ip_address", set(&address, same)).with("type netmask prefix network control broadcast ipv4 ipv6", ignore))
	kind := lookup(v, "type")
	if !kind.Given() && address.Given() {
		kind = address.Part("static") // Hetzner may leave the type out
	} else if !need(v, "type") {
		return
	}
	switch kind.Choice("dhcp", "dhcp4", "dhcp6", "static", "static6", "manual", "loopback",
		"ipv6_dhcpv6-stateful", "ipv6_dhcpv6-stateless", "ipv6_slaac") {
	case "dhcp", "dhcp4":
		d.DHCP4 = DHCP{Enabled: true, Metric: metric}
	case "dhcp6":
		d.DHCP6 = DHCP{Enabled: true, Metric: metric}
	case "ipv6_dhcpv6-stateful":
		d.DHCP6, d.AcceptRA = DHCP{Enabled: true, Metric: metric}, On
	case "ipv6_dhcpv6-stateless", "ipv6_slaac":
		d.AcceptRA = On // the advertisement says whether to ask DHCPv6 for the rest
	case "static", "static6":
		if !address.Given() {
			need(v, "address")
			return
		}
		d.Addresses = append(d.Addresses, readPrefix(address, v1Mask(v)))
		if via := readGateway(gateway); via.IsValid() {
			route := DefaultRoute(via)
			route.Metric = metric
			d.Routes = append(d.Routes, route)
		}
	}
	for _, route := range routes {
		d.Routes = append(d.Routes, r.v1Route(route, metric))
	}
}

func same(v yamldoc.Value) yamldoc.Value { return v }

// v1Mask returns the prefix length or netmask that stands beside an address.
func v1Mask(v yamldoc.Value) string {
	if prefix := lookup(v, "prefix"); prefix.Given() {
		return prefix.Text()
	}
	return lookup(v, "netmask").Text()
}

// v1Route reads a route of version 1, or of OpenStack, which has the same keys.
func (r *reader) v1Route(v yamldoc.Value, metric *uint32) Route {
	route := Route{Metric: metric}
	var to yamldoc.Value
	r.fields(v, false, keys{
		"gateway": set(&route.Via, readGateway),
		"metric":  set(&route.Metric, readOptional),
	}.with("network destination", set(&to, same)).with("on-link onlink", set(&route.OnLink, readBool)).
		with("type id netmask prefix services", ignore))
	switch {
	case to.Given():
		route.To = readDestination(to, v1Mask(v), route.Via)
	case route.Via.IsValid():
		route.To = DefaultRoute(route.Via).To
	default:
		need(v, "destination")
	}
	checkFamily(v, route)
	return route
}

func (r *reader) v1Nameserver(v yamldoc.Value) {
	var read DNS
	dns := &r.config.DNS
	r.fields(v, false, keys{
		"address": each(&read.Servers, readAddr),
		"search":  each(&read.Search, readDomain),
		"interface": func(v yamldoc.Value) {
			if d := r.config.device(v.Text()); d != nil {
				dns = &d.DNS
			} else {
				v.Fail("names no device of this document")
			}
		},
	}.with("type id", ignore))
	dns.Servers, dns.Search = append(dns.Servers, read.Servers...), append(dns.Search, read.Search...)
}
