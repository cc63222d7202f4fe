package network

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// ParseOpenStack reads OpenStack's network_data.json, and validates it. Keys
// that it does not know are passed over, since clouds add their own.
func ParseOpenStack(data []byte) (*Config, error) {
	r := &reader{}
	// JSON is YAML, which gives lines for the errors, but for this one escape.
	top := r.open(bytes.ReplaceAll(data, []byte(`\/`), []byte("/")))
	if top.Given() && !top.IsMap() {
		top.Mismatch("a JSON object")
	}
	links := lookup(top, "links").List()
	if len(links) > maxDevices {
		return nil, &Error{Message: fmt.Sprintf("there are more than %d links", maxDevices)}
	}
	s := openStack{reader: r, byID: map[string]*Device{}}
	s.links(links)
	for _, network := range lookup(top, "networks").List() {
		s.network(network)
	}
	s.services(top, &r.config.DNS)
	return r.result()
}

type openStack struct {
	*reader
	// byID finds a link's device. A link's id is the host's name for it, and
	// is not used in the guest.
	byID map[string]*Device
}

func (s *openStack) link(id yamldoc.Value) *Device {
	d := s.byID[id.Text()]
	if d == nil {
		id.Fail("names no link")
		return &Device{}
	}
	return d
}

func (s *openStack) links(links []yamldoc.Value) {
	s.config.Devices = make([]Device, len(links))
	count := map[Kind]int{}
	for i, v := range links {
		d := &s.config.Devices[i]
		need(v, "id")
		s.byID[lookup(v, "id").Text()] = d
		d.Line, d.MTU = v.Line, readNumber(lookup(v, "mtu"))
		d.Kind = map[string]Kind{"bond": Bond, "vlan": VLAN}[lookup(v, "type").Text()] // every other type is a card
		d.ID = fmt.Sprint(strings.ToLower(d.Kind.String()), count[d.Kind])
		count[d.Kind]++
		if mac := cmp.Or(given(v, "vlan_mac_address"), given(v, "ethernet_mac_address")); mac.Given() {
			d.MAC = readMAC(mac)
		}
		name := lookup(v, "name").Text()
		if validName(name) {
			d.ID = name
		}
		if d.Kind == Ethernet && (validName(name) || need(v, "ethernet_mac_address")) && !d.MAC.IsZero() {
			d.Match.MAC, d.MAC = d.MAC, MAC{}
			if validName(name) {
				d.Rename = name
			}
		}
	}
	// A VLAN takes its name from its parent, and a bond may list a VLAN.
	for i, v := range links {
		if d := &s.config.Devices[i]; d.Kind == VLAN && need(v, "vlan_link", "vlan_id") {
			parent := s.link(lookup(v, "vlan_link"))
			d.VLANID = readVLANID(lookup(v, "vlan_id"))
			if name := fmt.Sprintf("%s.%d", parent.ID, d.VLANID); validName(name) && d.ID != lookup(v, "name").Raw() {
				d.ID = name
			}
		}
	}
	for i, v := range links {
		s.stack(&s.config.Devices[i], v)
	}
}

// given returns the value of a key, or the zero Value if it is null or empty.
func given(v yamldoc.Value, key string) yamldoc.Value {
	if value := lookup(v, key); value.Given() && !value.Is("") {
		return value
	}
	return yamldoc.Value{}
}

// stack ties a bond or a VLAN to the links beneath it.
func (s *openStack) stack(d *Device, v yamldoc.Value) {
	if parent := lookup(v, "vlan_link"); d.Kind == VLAN && s.byID[parent.Raw()] != nil {
		d.Parent = s.link(parent).ID
	}
	if d.Kind != Bond {
		return
	}
	for _, member := range lookup(v, "bond_links").List() {
		d.Members = append(d.Members, s.link(member).ID)
	}
	known := v1BondKeys(&d.Bond)
	known["bond_primary"] = func(v yamldoc.Value) { d.Bond.Primary = s.link(v).ID }
	for _, p := range v.Pairs() {
		if action := known[p.Key.Raw()]; action != nil && p.Value.Given() {
			action(p.Value)
		}
	}
}

func (s *openStack) network(v yamldoc.Value) {
	if !need(v, "link", "type") {
		return
	}
	d := s.link(lookup(v, "link"))
	switch kind := lookup(v, "type").Choice("ipv4", "ipv6", "ipv4_dhcp", "ipv6_dhcp", "ipv6_dhcpv6-stateful", "ipv6_dhcpv6-stateless", "ipv6_slaac"); kind {
	case "ipv4_dhcp":
		d.DHCP4.Enabled = true
	case "ipv6_dhcp", "ipv6_dhcpv6-stateful":
		d.DHCP6.Enabled, d.AcceptRA = true, On
	case "ipv6_dhcpv6-stateless", "ipv6_slaac":
		d.AcceptRA = On
	case "ipv4", "ipv6":
		if need(v, "ip_address") {
			d.Addresses = append(d.Addresses, readPrefix(lookup(v, "ip_address"), v1Mask(v)))
		}
		if via := readGateway(lookup(v, "gateway")); via.IsValid() {
			d.Routes = append(d.Routes, DefaultRoute(via))
		}
		if kind == "ipv6" && d.AcceptRA == Unset {
			d.AcceptRA = Off
		}
	}
	for _, route := range lookup(v, "routes").List() {
		d.Routes = append(d.Routes, s.v1Route(route, nil))
		s.services(route, &d.DNS)
	}
	s.services(v, &d.DNS)
	each(&d.DNS.Servers, readAddr)(lookup(v, "dns_nameservers"))
	each(&d.DNS.Search, readDomain)(lookup(v, "dns_search"))
}

func (s *openStack) services(v yamldoc.Value, dns *DNS) {
	for _, service := range lookup(v, "services").List() {
		if lookup(service, "type").Is("dns") && need(service, "address") {
			dns.Servers = append(dns.Servers, readAddr(lookup(service, "address")))
		}
	}
}
