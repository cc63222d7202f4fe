package network

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// The keys that netplan knows and the model has no place for.
const (
	otherSections = "wifis tunnels vrfs modems dummy-devices virtual-ethernets nm-devices"

	netplanDeviceKeys = "ipv6-mtu ipv6-address-generation ipv6-address-token ra-overrides ignore-carrier optional-addresses " +
		"networkmanager openvswitch neigh-suppress hairpin port-mac-learning"
	netplanCardKeys = "auth link emit-lldp infiniband-mode virtual-function-count embedded-switch-mode delay-virtual-functions-rebind " +
		"receive-checksum-offload transmit-checksum-offload tcp-segmentation-offload tcp6-segmentation-offload " +
		"generic-segmentation-offload generic-receive-offload large-receive-offload"
	netplanRouteKeys = "congestion-window advertised-receive-window advertised-mss"
)

func (r *reader) netplanOnly(v yamldoc.Value) { r.beyond = append(r.beyond, v) }

// forgive notes a mistake whose meaning is plain, but which netplan refuses.
func (r *reader) forgive(v yamldoc.Value, message string) {
	r.lax = append(r.lax, errorAt(v, message))
}

// listed wraps the action for a list, which may be given as one string.
func (r *reader) listed(action func(yamldoc.Value)) func(yamldoc.Value) {
	return func(v yamldoc.Value) {
		if v.IsScalar() {
			r.forgive(v, "must be a list; put [ ] around it")
		}
		action(v)
	}
}

// version2 reads netplan's format: a mapping of devices for each kind.
func (r *reader) version2(body yamldoc.Value) {
	known := keys{"renderer": r.readRenderer, "openvswitch": r.netplanOnly}.with("version network", ignore)
	for section, kind := range map[string]Kind{"ethernets": Ethernet, "bonds": Bond, "bridges": Bridge, "vlans": VLAN} {
		known[section] = func(v yamldoc.Value) {
			for _, p := range r.definitions(v) {
				r.config.Devices = append(r.config.Devices, r.v2Device(p, kind))
			}
		}
	}
	for section := range strings.FieldsSeq(otherSections) {
		known[section] = func(v yamldoc.Value) { r.otherSection(section, v) }
	}
	r.fields(body, r.signed, known)
}

// definitions returns the devices of a section, which may also name a renderer.
func (r *reader) definitions(section yamldoc.Value) (devices []yamldoc.Pair) {
	for _, p := range section.Pairs() {
		if p.Key.Is("renderer") {
			r.readRenderer(p.Value)
		} else {
			devices = append(devices, p)
		}
	}
	return devices
}

func (r *reader) readRenderer(v yamldoc.Value) {
	switch v.Choice("networkd", "NetworkManager", "sriov") {
	case "networkd":
		r.renderer = Networkd
	case "NetworkManager":
		r.renderer = NetworkManager
	case "sriov":
		r.netplanOnly(v)
	}
}

func (r *reader) v2Device(p yamldoc.Pair, kind Kind) Device {
	d := Device{Kind: kind, ID: readID(p.Key), Line: p.Key.Line}
	known := r.v2Settings(&d)
	switch kind {
	case Ethernet:
		r.v2Card(known, &d)
	case Bond:
		known["interfaces"] = r.listed(each(&d.Members, readID))
		known["parameters"] = func(v yamldoc.Value) { r.fields(v, r.signed, r.v2BondKeys(&d.Bond)) }
	case Bridge:
		known["interfaces"] = r.listed(each(&d.Members, readID))
		known["parameters"] = func(v yamldoc.Value) {
			d.Bridge.STP = On // netplan's default for a bridge that has parameters
			r.fields(v, r.signed, r.v2BridgeKeys(&d.Bridge))
		}
	case VLAN:
		known["id"], known["link"] = set(&d.VLANID, readVLANID), set(&d.Parent, readID)
		need(p.Value, "id", "link")
	}
	r.fields(p.Value, r.signed, known)
	if d.Rename != "" && d.Match == (Match{}) {
		r.forgive(p.Key, `needs "match" to go with "set-name"`)
	}
	return d
}

// v2Card adds the keys that only a card has.
func (r *reader) v2Card(known keys, d *Device) {
	known.with(netplanCardKeys, r.netplanOnly)
	known["set-name"], known["wakeonlan"] = set(&d.Rename, readName), set(&d.WakeOnLAN, readBool)
	known["match"] = func(v yamldoc.Value) {
		// A condition that was dropped would select other cards, so this is always strict.
		r.fields(v, true, keys{
			"name":       set(&d.Match.Name, readPattern),
			"macaddress": set(&d.Match.MAC, readMAC),
			"driver": func(v yamldoc.Value) {
				var drivers []string
				each(&drivers, readPattern)(v)
				d.Match.Driver = strings.Join(drivers, " ")
			},
		})
		if d.Match == (Match{}) {
			d.Match.Name = "*"
		}
	}
}

// v2Settings returns the keys that devices of every kind have.
func (r *reader) v2Settings(d *Device) keys {
	gateway := func(v4 bool) func(yamldoc.Value) {
		return func(v yamldoc.Value) {
			via := readAddr(v)
			if via.IsValid() && via.Is4() != v4 {
				v.Fail("is an address of the other IP version")
			}
			d.Routes = append(d.Routes, DefaultRoute(via))
		}
	}
	return keys{
		"renderer":        r.readRenderer,
		"dhcp4":           set(&d.DHCP4.Enabled, readBool),
		"dhcp6":           set(&d.DHCP6.Enabled, readBool),
		"dhcp4-overrides": func(v yamldoc.Value) { r.v2Overrides(v, &d.DHCP4) },
		"dhcp6-overrides": func(v yamldoc.Value) { r.v2Overrides(v, &d.DHCP6) },
		"dhcp-identifier": func(v yamldoc.Value) { d.DUID = v.Choice("mac", "duid") == "duid" },
		"accept-ra":       set(&d.AcceptRA, readToggle),
		"ipv6-privacy":    set(&d.IPv6Privacy, readToggle),
		"mtu":             set(&d.MTU, readNumber),
		"optional":        set(&d.Optional, readBool),
		"critical":        set(&d.Keep, readBool),
		"gateway4":        gateway(true),
		"gateway6":        gateway(false),
		"addresses":       r.listed(func(v yamldoc.Value) { r.v2Addresses(v, d) }),
		"routes":          items(&d.Routes, r.v2Route),
		"routing-policy":  items(&d.Rules, r.v2Rule),
		"nameservers": func(v yamldoc.Value) {
			r.fields(v, r.signed, keys{"addresses": r.listed(each(&d.DNS.Servers, readAddr)), "search": r.listed(each(&d.DNS.Search, readDomain))})
		},
		"macaddress": func(v yamldoc.Value) {
			switch v.Raw() {
			case "permanent", "random", "stable", "stable-ssid", "preserve":
				r.netplanOnly(v)
			default:
				d.MAC = readMAC(v)
			}
		},
		"activation-mode": func(v yamldoc.Value) {
			d.Manual = true
			if v.Choice("manual", "off") == "off" {
				r.netplanOnly(v)
			}
		},
		"link-local": r.listed(func(v yamldoc.Value) {
			families := map[string]bool{}
			for _, family := range words(v) {
				families[family.Choice("ipv4", "ipv6")] = true
			}
			d.LinkLocal4, d.LinkLocal6 = toggle(families["ipv4"]), toggle(families["ipv6"])
		}),
	}.with(netplanDeviceKeys, r.netplanOnly)
}

// items returns the action that reads a list of mappings, and keeps those that the model can hold.
func items[T any](field *[]T, read func(yamldoc.Value) (T, bool)) func(yamldoc.Value) {
	return func(v yamldoc.Value) {
		for _, item := range v.List() {
			if value, ok := read(item); ok {
				*field = append(*field, value)
			}
		}
	}
}

func (r *reader) v2Addresses(v yamldoc.Value, d *Device) {
	for _, item := range words(v) {
		if item.IsMap() { // an address with a label or a lifetime
			for _, p := range item.Pairs() {
				d.Addresses = append(d.Addresses, readPrefix(p.Key, ""))
				r.fields(p.Value, r.signed, keys{}.with("label lifetime duplicate-address-detection", r.netplanOnly))
			}
			continue
		}
		address := readPrefix(item, "")
		d.Addresses = append(d.Addresses, address)
		if _, err := netip.ParsePrefix(item.Raw()); err != nil && address.IsValid() {
			r.forgive(item, "needs a prefix length, such as /24")
			if !strings.Contains(item.Raw(), "/") {
				r.warn(item, "has no prefix length, so it gets /24, or /64 for IPv6")
			}
		}
	}
}

func (r *reader) v2Overrides(v yamldoc.Value, dhcp *DHCP) {
	r.fields(v, r.signed, keys{
		"route-metric":  set(&dhcp.Metric, readOptional),
		"use-dns":       set(&dhcp.UseDNS, readToggle),
		"use-routes":    set(&dhcp.UseRoutes, readToggle),
		"use-mtu":       set(&dhcp.UseMTU, readToggle),
		"use-ntp":       set(&dhcp.UseNTP, readToggle),
		"use-hostname":  set(&dhcp.UseHostname, readToggle),
		"send-hostname": set(&dhcp.SendHostname, readToggle),
		"hostname":      set(&dhcp.Hostname, readDomain),
		"use-domains": func(v yamldoc.Value) {
			if v.Is("route") {
				r.netplanOnly(v)
			} else {
				dhcp.UseDomains = readToggle(v)
			}
		},
	})
}

// readNetwork reads a network, or an address that stands for itself alone.
func readNetwork(v yamldoc.Value) netip.Prefix {
	if addr, err := ParseAddr(v.Raw()); err == nil && !addr.IsUnspecified() {
		return netip.PrefixFrom(addr, addr.BitLen())
	}
	return readDestination(v, "", netip.Addr{})
}

func (r *reader) v2Route(v yamldoc.Value) (route Route, ok bool) {
	ok = true
	unless := func(plain ...string) func(yamldoc.Value) {
		return func(v yamldoc.Value) {
			if !slices.ContainsFunc(plain, v.Is) {
				ok = false
				r.netplanOnly(v)
			}
		}
	}
	r.fields(v, r.signed, keys{
		"to":      set(&route.To, readNetwork),
		"via":     set(&route.Via, readGateway),
		"from":    func(v yamldoc.Value) { route.From = readPrefix(v, "").Addr() },
		"metric":  set(&route.Metric, readOptional),
		"table":   set(&route.Table, readNumber),
		"mtu":     set(&route.MTU, readNumber),
		"on-link": set(&route.OnLink, readBool),
		"scope":   unless("global", "link"), // which follows from the gateway
		"type":    unless("unicast"),
	}.with(netplanRouteKeys, r.netplanOnly))
	if to := lookup(v, "to"); need(v, "to") && to.Is("default") && (route.Via.Is6() || route.From.Is6() || lookup(v, "via").Is("::")) {
		route.To = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	checkFamily(v, route)
	return route, ok
}

func (r *reader) v2Rule(v yamldoc.Value) (rule Rule, ok bool) {
	before := len(r.beyond)
	r.fields(v, r.signed, keys{
		"from":     set(&rule.From, readNetwork),
		"to":       set(&rule.To, readNetwork),
		"table":    set(&rule.Table, readNumber),
		"priority": set(&rule.Priority, readOptional),
	}.with("mark type-of-service", r.netplanOnly))
	return rule, len(r.beyond) == before
}
