//go:build linux

package ephemeral

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
)

// optionWireserver is where Azure gives the address of its host agent.
const optionWireserver = dhcpv4.GenericOptionCode(245)

// A lease is what is used of a server's reply.
type lease struct {
	Link
	address netip.Prefix
	routes  []route
}

type route struct {
	to      netip.Prefix
	gateway netip.Addr // not valid for a route to the link itself
}

// lease asks for a lease until it has a usable one, or the context ends. The
// lease is never released, so that the network daemon gets the same address.
func (c *card) lease(ctx context.Context) {
	for reported := false; ; {
		err := c.tryLease(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if !reported && !errors.Is(err, nclient4.ErrNoResponse) {
			reported = true
			c.log("%s has no lease yet: %v", c.name, err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}

func (c *card) tryLease(ctx context.Context) error {
	// The wait doubles with each try. The first is short, since a link that has
	// just come up often drops a packet.
	client, err := nclient4.New(c.name, nclient4.WithTimeout(500*time.Millisecond), nclient4.WithRetry(4))
	if err != nil {
		return err
	}
	defer client.Close()
	reply, err := client.Request(ctx, dhcpv4.WithRequestedOptions(dhcpv4.OptionClasslessStaticRoute, optionWireserver))
	if err != nil {
		return err
	}
	l, err := readLease(reply.ACK)
	if err != nil {
		return err
	}
	if err := c.configure(l.address, l.routes); err != nil {
		return err
	}
	c.publish(l.Link)
	return nil
}

func readLease(ack *dhcpv4.DHCPv4) (l lease, err error) {
	address := unicast(ack.YourIPAddr)
	if !address.IsValid() {
		return l, errors.New("the server offers no usable address")
	}
	ones, _ := ack.SubnetMask().Size()
	if ones == 0 {
		ones = 32 // the mask is missing or makes no sense, and the gateway works without it
	}
	l.address = netip.PrefixFrom(address, ones)
	l.DHCPServer, l.Wireserver = unicast(ack.ServerIdentifier()), unicast(ack.GetOneOption(optionWireserver))
	if routers := ack.Router(); len(routers) > 0 {
		l.Gateway = unicast(routers[0])
	}
	for _, r := range ack.ClasslessStaticRoute() {
		to, _ := netip.AddrFromSlice(r.Dest.IP.To4())
		ones, _ := r.Dest.Mask.Size()
		if prefix, err := to.Prefix(ones); err == nil && prefix.IsValid() {
			l.routes = append(l.routes, route{prefix, unicast(r.Router)})
		}
	}
	// RFC 3442 has classless routes replace the router option.
	if len(l.routes) == 0 && l.Gateway.IsValid() {
		l.routes = []route{{netip.PrefixFrom(netip.IPv4Unspecified(), 0), l.Gateway}}
	}
	return l, nil
}

// unicast returns ip if a host on a link could have it, or else the zero address.
func unicast(ip net.IP) netip.Addr {
	if addr, _ := netip.AddrFromSlice(ip.To4()); addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast() {
		return addr
	}
	return netip.Addr{}
}
