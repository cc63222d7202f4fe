//go:build linux

package ephemeral

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// baseMetric is above what daemons and an initramfs use, so that their routes win.
const baseMetric = 1 << 20

// metrics gives the routes of each address a metric of their own, so that every
// card can have a default route. A later address gets a worse one: a connection
// that is bound to no card would otherwise be moved to a card that leads nowhere.
type metrics struct {
	sync.Mutex
	given int
}

// A card is one interface, and the record of what was done to it.
type card struct {
	name    string
	metrics *metrics
	log     func(format string, args ...any)
	link    netlink.Link
	started Methods
	carrier bool

	mu     sync.Mutex
	result Link // has no Card until there is an address
	undo   []func() error
}

// raise brings the card up, if it is down.
func (c *card) raise() (err error) {
	c.link, err = netlink.LinkByName(c.name)
	if err != nil {
		return err
	}
	if c.link.Attrs().MasterIndex != 0 {
		return errors.New("it belongs to a bond or bridge")
	}
	if c.link.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	// A strict filter would drop replies on all cards but the one with the best route.
	c.sysctl("ipv4", "rp_filter", "2")
	// Listen to routers even if this machine forwards, and spare the two seconds
	// that the kernel would wait before it asks them.
	c.sysctl("ipv6", "accept_ra", "2")
	c.sysctl("ipv6", "accept_dad", "0")
	c.sysctl("ipv6", "router_solicitation_delay", "0")
	// Going down also drops the IPv6 addresses and routes that the kernel has learnt.
	return c.change(netlink.LinkSetUp(c.link), func() error { return netlink.LinkSetDown(c.link) })
}

// sysctl changes a setting of the card. The card may well work without it, so a failure is ignored.
func (c *card) sysctl(family, name, value string) {
	file := "/proc/sys/net/" + family + "/conf/" + c.name + "/" + name
	if old, err := os.ReadFile(file); err == nil {
		_ = c.change(os.WriteFile(file, []byte(value), 0), func() error { return os.WriteFile(file, old, 0) })
	}
}

// change takes the outcome of a change, and keeps the way to undo it. What was
// there already is no error, and is not ours to undo.
func (c *card) change(err error, undo func() error) error {
	if errors.Is(err, unix.EEXIST) {
		return nil
	} else if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.undo = append(c.undo, undo)
	return nil
}

func (c *card) restore() error {
	var errs []error
	for _, undo := range slices.Backward(c.undo) {
		// A route or a whole card may have gone by itself.
		if err := undo(); err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.ENODEV) && !errors.Is(err, os.ErrNotExist) {
			errs = append(errs, fmt.Errorf("%s: %w", c.name, err))
		}
	}
	return errors.Join(errs...)
}

// advance starts each wanted method once the card has a carrier.
func (c *card) advance(ctx context.Context, want Methods, workers *sync.WaitGroup) {
	if !c.carrier {
		now, err := netlink.LinkByIndex(c.link.Attrs().Index)
		if err != nil || now.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
			return
		}
		c.carrier = true
	}
	if want.DHCP && !c.started.DHCP {
		c.started.DHCP = true
		if c.address(netlink.FAMILY_V4) != nil {
			c.publish(Link{})
		} else {
			workers.Go(func() { c.lease(ctx) })
		}
	}
	if want.LinkLocal && !c.started.LinkLocal {
		c.started.LinkLocal = true
		if err := c.addLinkLocal(); err != nil {
			c.log("%s gets no link-local address: %v", c.name, err)
		}
	}
	if want.IPv6 && !c.started.IPv6 {
		if address := c.address(netlink.FAMILY_V6); address != nil {
			c.started.IPv6 = true
			c.log("%s has the address %s", c.name, address)
			c.publish(Link{})
		}
	}
}

// address returns an address of the card that is ready and reaches past the link, or nil.
func (c *card) address(family int) net.IP {
	addresses, _ := netlink.AddrList(c.link, family) // none, if they cannot be listed
	for _, a := range addresses {
		if a.IP.IsGlobalUnicast() && a.Flags&unix.IFA_F_TENTATIVE == 0 {
			return a.IP
		}
	}
	return nil
}

func (c *card) addLinkLocal() error {
	// RFC 3927 reserves the first and last 256 addresses, and services sit in 169.254.169.0/24.
	address := netip.PrefixFrom(netip.AddrFrom4([4]byte{169, 254, byte(1 + rand.N(168)), byte(1 + rand.N(254))}), 16)
	err := c.configure(address, nil)
	if err == nil {
		c.publish(Link{})
	}
	return err
}

// configure adds an address, a route to its subnet, and the other routes.
func (c *card) configure(address netip.Prefix, routes []route) error {
	addr := &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NOPREFIXROUTE}
	if err := c.change(netlink.AddrAdd(c.link, addr), func() error { return netlink.AddrDel(c.link, addr) }); err != nil {
		return fmt.Errorf("add the address %s: %w", address, err)
	}
	if !address.IsSingleIP() {
		routes = append([]route{{to: address.Masked()}}, routes...)
	}
	c.metrics.Lock()
	defer c.metrics.Unlock()
	c.metrics.given++
	for _, r := range routes {
		if err := c.addRoute(r, address.Addr(), baseMetric+c.metrics.given); err != nil {
			c.log("%s does without the route to %s: %v", c.name, r.to, err)
		}
	}
	c.log("%s has the temporary address %s", c.name, address)
	return nil
}

func (c *card) addRoute(r route, from netip.Addr, metric int) error {
	route := &netlink.Route{
		LinkIndex: c.link.Attrs().Index, Dst: ipNet(r.to), Src: from.AsSlice(), Priority: metric, Scope: netlink.SCOPE_LINK,
	}
	if r.gateway.IsValid() {
		// With a /32 the gateway is outside the subnet, and saying "on-link" does no harm otherwise.
		route.Gw, route.Scope, route.Flags = r.gateway.AsSlice(), netlink.SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
	}
	return c.change(netlink.RouteAdd(route), func() error { return netlink.RouteDel(route) })
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// publish marks the card as usable. What a lease said is never replaced by less.
func (c *card) publish(link Link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if link != (Link{}) {
		c.result = link
	}
	c.result.Card = c.name
}

func (c *card) usable() (Link, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.result, c.result.Card != ""
}
