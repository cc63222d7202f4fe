// Package network holds one model of a machine's network, reads it from the
// formats that platforms and users write, and turns it into files for
// systemd-networkd or NetworkManager.
//
// A [Config] may come from unsigned data, so no text passes through it. Its
// addresses and numbers are typed, and [Config.Validate] holds each of its few
// strings to a narrow alphabet or a list of words. Nothing is written without
// that check.
//
// A caller reads or builds a Config, calls [Inspect] on the target root, and
// asks the resulting [System] for a [Plan]. It writes the plan's files and,
// on the running system, calls [Plan.Activate].
package network

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// A Config is the whole network of one machine.
type Config struct {
	// Disabled says that the network is to be left as the image has it.
	Disabled bool
	Devices  []Device
	// DNS and Routes name no device. DNS is copied to each device that has an
	// address and no such setting of its own. A route goes to the device that
	// reaches its gateway.
	DNS    DNS
	Routes []Route
	// Warnings are a reader's remarks about the document.
	Warnings []string
}

// Kind tells a card from the virtual devices.
type Kind int

// The kinds of [Device].
const (
	Ethernet Kind = iota
	Bond
	Bridge
	VLAN
)

func (k Kind) String() string { return [...]string{"card", "bond", "bridge", "VLAN"}[k] }

// A Device is a card, a set of cards, or a virtual device, with its settings.
type Device struct {
	Kind Kind
	// ID is the label by which other devices refer to this one. For a virtual
	// device it is also the interface's name.
	ID string
	// Line is where the document defines the device, or 0.
	Line int

	// Match selects the cards of an Ethernet device. If it is empty, the card
	// is the one named ID.
	Match Match
	// Rename is a new name for the matched card. No setting depends on it.
	Rename string

	// Members holds the IDs of the ports of a bond or bridge.
	Members []string
	Bond    BondOptions
	Bridge  BridgeOptions
	// Parent is the ID of the device that carries a VLAN.
	Parent string
	VLANID uint16

	// MAC is an address to set, not one to match.
	MAC       MAC
	MTU       uint32
	WakeOnLAN bool
	// Optional keeps the boot from waiting for the device.
	Optional bool
	// Manual leaves the device down until someone brings it up.
	Manual bool
	// Keep leaves its addresses in place when the daemon stops or starts, as
	// a root filesystem on the network needs.
	Keep bool

	DHCP4, DHCP6 DHCP
	// DUID identifies the DHCPv4 client by the machine id instead of the MAC.
	DUID bool
	// AcceptRA says whether to follow router advertisements, as SLAAC does.
	AcceptRA Toggle
	// LinkLocal4 is off unless set, and LinkLocal6 on.
	LinkLocal4, LinkLocal6 Toggle
	IPv6Privacy            Toggle

	// Addresses keep their host bits: 192.0.2.7/24.
	Addresses []netip.Prefix
	Routes    []Route
	Rules     []Rule
	DNS       DNS
}

// A Match selects cards. Every field that is set must hold.
type Match struct {
	// Name is a shell pattern. Driver is one, or several with blanks between.
	Name, Driver string
	// MAC is the card's permanent address.
	MAC MAC
}

// A Toggle is a setting that may be left to the daemon.
type Toggle int

// The states of a [Toggle].
const (
	Unset Toggle = iota
	On
	Off
)

// DHCP holds the client's settings for one address family.
type DHCP struct {
	Enabled bool
	// Metric and Table apply to the routes that the lease gives.
	Metric *uint32
	Table  uint32

	UseDNS, UseRoutes, UseDomains, UseMTU, UseNTP, UseHostname, SendHostname Toggle
	// Hostname is sent in place of the machine's own.
	Hostname string
}

// A Route leads to a network. The default route has a To of length 0.
type Route struct {
	To netip.Prefix
	// Via is the gateway. Without one, To is on the link itself.
	Via netip.Addr
	// From is the source address to prefer.
	From   netip.Addr
	Metric *uint32
	Table  uint32
	MTU    uint32
	// OnLink says that the gateway is on the link though outside its subnets.
	// Where the device's addresses show that, it need not be set.
	OnLink bool
}

// DefaultRoute returns the default route through a gateway of either family.
func DefaultRoute(via netip.Addr) Route {
	everything, _ := via.Prefix(0)
	return Route{To: everything, Via: via}
}

// A Rule sends packets from or to a network through a routing table.
type Rule struct {
	From, To netip.Prefix
	Table    uint32
	Priority *uint32
}

// DNS lists name servers and search domains.
type DNS struct {
	Servers []netip.Addr
	Search  []string
}

// BondOptions are the kernel's options for a bond. Zero leaves the default.
type BondOptions struct {
	// These take the kernel's words: "802.3ad", "fast", "layer3+4".
	Mode, LACPRate, HashPolicy, ADSelect, FailOverMAC, PrimaryReselect, ARPValidate string
	// Primary is the ID of the member to prefer.
	Primary string

	MIIMonitor, UpDelay, DownDelay, ARPInterval time.Duration
	ARPTargets                                  []netip.Addr
	MinLinks, GratuitousARP                     uint32
}

// BridgeOptions are the kernel's options for a bridge. Nil leaves the default.
type BridgeOptions struct {
	STP                                     Toggle
	Priority                                *uint32
	ForwardDelay, HelloTime, MaxAge, Ageing *time.Duration
}

// An Error is a mistake in a document or in a [Config].
type Error struct {
	Line, Column int // from 1, or 0 if it is not known
	Message      string
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.Message
	}
	return fmt.Sprintf("line %d: %s", e.Line, e.Message)
}

// device returns the device with an ID, or nil.
func (c *Config) device(id string) *Device {
	for i := range c.Devices {
		if c.Devices[i].ID == id {
			return &c.Devices[i]
		}
	}
	return nil
}

// addressed reports whether the device is meant to have an IP address.
func (d *Device) addressed() bool {
	return d.DHCP4.Enabled || d.DHCP6.Enabled || d.AcceptRA == On || len(d.Addresses) > 0
}

// addressed reports whether any device is meant to have an IP address.
func (c *Config) addressed() bool {
	return slices.ContainsFunc(c.Devices, func(d Device) bool { return d.addressed() })
}

// selector returns what picks the device's interfaces.
func (d *Device) selector() Match {
	if d.Kind != Ethernet || d.Match == (Match{}) {
		return Match{Name: d.ID}
	}
	return d.Match
}
