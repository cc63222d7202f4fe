package network

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// These bound what one document can make the agent write.
const (
	// MaxSize is the length of the longest document that is read.
	MaxSize    = 256 << 10
	maxDevices = 512
	maxItems   = 4096 // addresses, routes, rules and DNS settings, in all
	maxDNS     = 32   // servers, and search domains, in one list
	maxErrors  = 20
)

// madeOf reports whether s has 1 to limit bytes, each a letter, a digit or one of extra.
func madeOf(s string, limit int, extra string) bool {
	return s != "" && len(s) <= limit && !strings.ContainsFunc(s, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune(extra, r)
	})
}

const patternMarks = "._-*?[]"

func validID(s string) bool      { return madeOf(s, 64, "._-") }
func validPattern(s string) bool { return madeOf(s, 64, patternMarks) }
func validDomain(s string) bool  { return madeOf(s, 253, "._-") && s[0] != '-' }

// validName reports whether the kernel and systemd take s as an interface's name.
func validName(s string) bool {
	return madeOf(s, 15, "._-") && s[0] != '-' && strings.Trim(s, ".0123456789") != "" && s != "all" && s != "default"
}

// plainAddr reports whether a is an address with no zone. A zone is free text.
func plainAddr(a netip.Addr) bool { return a.IsValid() && a.Zone() == "" && !a.Is4In6() }

// hostAddr reports whether a can be the address of one machine.
func hostAddr(a netip.Addr) bool { return plainAddr(a) && !a.IsUnspecified() && !a.IsMulticast() }

// A checker collects the mistakes in a Config.
type checker struct {
	*Config
	current *Device
	errs    []error
}

// require notes a mistake in the current device unless ok holds.
func (c *checker) require(ok bool, format string, args ...any) bool {
	if ok || len(c.errs) >= maxErrors {
		return ok
	}
	err := &Error{Message: fmt.Sprintf(format, args...)}
	if d := c.current; d != nil {
		err.Line = d.Line
		if validID(d.ID) {
			err.Message = d.ID + ": " + err.Message
		}
	}
	c.errs = append(c.errs, err)
	return false
}

// Validate returns the mistakes in c, each an [*Error], joined. Every plan
// starts with it. Its messages quote only strings that have passed.
func (c *Config) Validate() error {
	check := &checker{Config: c}
	items := len(c.Routes)
	for _, d := range c.Devices {
		items += len(d.Addresses) + len(d.Routes) + len(d.Rules) + len(d.DNS.Servers) + len(d.DNS.Search) + len(d.Members)
	}
	if check.require(len(c.Devices) <= maxDevices, "there are more than %d devices", maxDevices) &&
		check.require(items <= maxItems, "there are more than %d addresses, routes and other items", maxItems) {
		check.dns(c.DNS)
		for _, r := range c.Routes {
			if check.route(r) {
				check.require(c.carrier(r) != nil, "a route names no device, and no device reaches its gateway")
			}
		}
		for i := range c.Devices {
			check.current = &c.Devices[i]
			check.identity(check.current)
			check.settings(check.current)
		}
	}
	if len(check.errs) == 0 {
		check.relations()
	}
	return errors.Join(check.errs...)
}

const (
	nameRule  = "must be 1 to 15 letters, digits, dots, hyphens or underscores, and not a number"
	labelRule = "a device's name or label must be 1 to 64 letters, digits, dots, hyphens or underscores"
)

func (c *checker) identity(d *Device) {
	c.require(d.Kind >= Ethernet && d.Kind <= VLAN, "the kind of device is unknown")
	if d.Kind == Ethernet && d.Match != (Match{}) {
		c.require(validID(d.ID), labelRule)
	} else {
		c.require(validName(d.ID), "an interface's name "+nameRule)
	}
	c.require(c.device(d.ID) == d, "two devices have this name")
	c.require(d.Match.Name == "" || validPattern(d.Match.Name), "the name to match is not a pattern such as en*")
	c.require(d.Match.Driver == "" || madeOf(d.Match.Driver, 255, patternMarks+" "), "the driver to match is not a pattern such as virtio*")
	c.require(d.Rename == "" || validName(d.Rename), "the new name "+nameRule)
	c.require(d.Kind == Ethernet || d.Rename == "" && d.Match == Match{}, "only a card can be matched or renamed")
	c.require(d.Kind == Bond || d.Kind == Bridge || len(d.Members) == 0, "only a bond or a bridge has members")
	c.require(d.Kind == VLAN || d.Parent == "", "only a VLAN has a parent")
	c.require(d.VLANID <= 4094, "a VLAN's id must be 0 to 4094")
	c.require(d.MAC[0]&1 == 0, "a multicast MAC address cannot be set")
}

func (c *checker) settings(d *Device) {
	c.require(d.MTU == 0 || d.MTU >= 68 && d.MTU <= 65536, "the MTU must be 68 to 65536")
	for _, dhcp := range []DHCP{d.DHCP4, d.DHCP6} {
		c.require(dhcp.Hostname == "" || validDomain(dhcp.Hostname), "the host name for DHCP is not a host name")
	}
	for _, a := range d.Addresses {
		c.require(a.IsValid() && a.Bits() > 0 && hostAddr(a.Addr()), "an address is not one that a machine can have")
	}
	for _, r := range d.Routes {
		c.route(r)
	}
	for _, r := range d.Rules {
		c.require(r.From.IsValid() || r.To.IsValid(), "a routing rule needs a source or a destination")
		c.require(!r.From.IsValid() || !r.To.IsValid() || r.From.Addr().Is4() == r.To.Addr().Is4(), "a routing rule mixes IPv4 and IPv6")
	}
	c.dns(d.DNS)
	c.bond(d)
	c.require(d.Bridge.Priority == nil || *d.Bridge.Priority <= 65535, "a bridge's priority must be 0 to 65535")
	for _, t := range []*time.Duration{d.Bridge.ForwardDelay, d.Bridge.HelloTime, d.Bridge.MaxAge, d.Bridge.Ageing} {
		c.require(t == nil || *t >= 0, "a bridge's timer is negative")
	}
}

func (c *checker) route(r Route) bool {
	fits := func(a netip.Addr) bool { return !a.IsValid() || hostAddr(a) && a.Is4() == r.To.Addr().Is4() }
	return c.require(r.To.IsValid() && plainAddr(r.To.Addr()), "a route has no destination") &&
		c.require(fits(r.Via), "a route's gateway is not a machine's address in the family of its destination") &&
		c.require(fits(r.From), "a route's source is not a machine's address in the family of its destination")
}

func (c *checker) dns(dns DNS) {
	c.require(len(dns.Servers) <= maxDNS && len(dns.Search) <= maxDNS, "there are more than %d name servers or search domains", maxDNS)
	for _, server := range dns.Servers {
		c.require(hostAddr(server), "a name server's address is not one that a machine can have")
	}
	for _, domain := range dns.Search {
		c.require(validDomain(domain), "a search domain is not a domain name")
	}
}

func (c *checker) bond(d *Device) {
	b := d.Bond
	for _, option := range b.words() {
		c.require(*option.value == "" || slices.Contains(option.choices, *option.value),
			"the bond's %s must be one of %s", option.kernel, strings.Join(option.choices, ", "))
	}
	c.require(b.Primary == "" || slices.Contains(d.Members, b.Primary), "the bond's primary is not one of its members")
	c.require(min(b.MIIMonitor, b.UpDelay, b.DownDelay, b.ARPInterval) >= 0, "a bond's timer is negative")
	c.require(len(b.ARPTargets) <= 16, "a bond has at most 16 ARP targets")
	for _, target := range b.ARPTargets {
		c.require(hostAddr(target) && target.Is4(), "a bond's ARP target must be an IPv4 address")
	}
}

// relations checks how the devices, each sound in itself, refer to one another.
func (c *checker) relations() {
	masters, names, matches := map[string]string{}, map[string]bool{}, map[Match]string{}
	for i := range c.Devices {
		d := &c.Devices[i]
		c.current = d
		if other, taken := matches[d.selector()]; taken {
			c.require(false, "%s selects the same interface", other)
		}
		matches[d.selector()] = d.ID
		if name := d.finalName(); name != "" {
			c.require(!names[name], "two devices would be named %s", name)
			names[name] = true
		}
		for _, id := range d.Members {
			if c.require(c.device(id) != nil, "one of its members is not defined") {
				c.require(masters[id] == "", "%s is already a member of %s", id, masters[id])
				masters[id] = d.ID
			}
		}
		c.require(d.Kind != VLAN || c.device(d.Parent) != nil, "the VLAN's link is not defined")
	}
	for i := range c.Devices {
		c.current = &c.Devices[i]
		c.require(len(c.errs) > 0 || !c.beneath(c.current)[c.current.ID], "the device is stacked on itself")
	}
}

// finalName returns the name that the device's interface will have, if that is known.
func (d *Device) finalName() string {
	if name := d.selector().Name; d.Rename == "" && validName(name) {
		return name
	}
	return d.Rename
}

// beneath returns the IDs of all the devices that d stands on.
func (c *Config) beneath(d *Device) map[string]bool {
	found := map[string]bool{}
	for queue := []*Device{d}; len(queue) > 0; queue = queue[1:] {
		for _, id := range append([]string{queue[0].Parent}, queue[0].Members...) {
			if id != "" && !found[id] {
				found[id] = true
				queue = append(queue, c.device(id))
			}
		}
	}
	return found
}

// carrier returns the device for a route that names none: the one whose
// subnet holds the gateway, or else the first with an address of that family.
func (c *Config) carrier(r Route) *Device {
	var first *Device
	for i := range c.Devices {
		d := &c.Devices[i]
		if d.inSubnet(r.Via) {
			return d
		}
		if first == nil && d.speaks(r.To.Addr().Is4()) {
			first = d
		}
	}
	return first
}

// inSubnet reports whether a lies in the subnet of one of d's static addresses.
func (d *Device) inSubnet(a netip.Addr) bool {
	return slices.ContainsFunc(d.Addresses, func(p netip.Prefix) bool { return p.Contains(a) })
}

// speaks reports whether d is meant to have an address of IPv4, or else of IPv6.
func (d *Device) speaks(v4 bool) bool {
	if v4 && d.DHCP4.Enabled || !v4 && (d.DHCP6.Enabled || d.AcceptRA == On) {
		return true
	}
	return slices.ContainsFunc(d.Addresses, func(p netip.Prefix) bool { return p.Addr().Is4() == v4 })
}
