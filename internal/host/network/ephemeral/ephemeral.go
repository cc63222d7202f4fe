//go:build linux

// Package ephemeral gives a machine with no network just enough of one to reach
// a metadata service, and takes it away again.
//
// It works on every card at once, since nothing says which one the service is
// behind. It undoes only what it did itself. So a card that was already up, such
// as the one that a network root depends on, is never taken down, and keeps its
// addresses and routes.
package ephemeral

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"
)

// pollInterval is how often new cards, carriers and addresses are looked for.
const pollInterval = 10 * time.Millisecond

// Methods are the ways in which a card may get an address. Any one of them may be
// enough to reach a service, so they are tried together.
type Methods struct {
	// DHCP takes an IPv4 lease, with its routes.
	DHCP bool
	// LinkLocal takes an address in 169.254.0.0/16.
	LinkLocal bool
	// IPv6 takes the addresses and routes that routers advertise.
	IPv6 bool
}

// A Link is a card that has an address.
type Link struct {
	Card string
	// Gateway, DHCPServer and Wireserver are the lease's options 3, 54 and 245,
	// where it has them.
	Gateway, DHCPServer, Wireserver netip.Addr
}

// A Network is a temporary network. It touches nothing before the first call of
// [Network.Links]. Its methods are safe for concurrent use.
type Network struct {
	// Cards names the cards to use. It is called again and again, since a card's
	// driver may load late.
	Cards func() []string
	// Log is told of each address, and of each card that cannot be used.
	Log func(format string, args ...any)

	mu      sync.Mutex
	methods Methods
	cards   []*card
	stop    context.CancelFunc
	closed  bool
	workers sync.WaitGroup
	metrics metrics
}

// Links returns the cards that have an address so far, and does not block. From
// now on the given methods are tried, besides those of earlier calls.
func (n *Network) Links(want Methods) []Link {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return nil
	}
	n.methods = Methods{n.methods.DHCP || want.DHCP, n.methods.LinkLocal || want.LinkLocal, n.methods.IPv6 || want.IPv6}
	if n.stop == nil {
		var ctx context.Context
		ctx, n.stop = context.WithCancel(context.Background())
		n.workers.Go(func() { n.watch(ctx) })
	}
	var links []Link
	for _, c := range n.cards {
		if link, ok := c.usable(); ok {
			links = append(links, link)
		}
	}
	return links
}

// Close puts every card back as it was found.
func (n *Network) Close() error {
	n.mu.Lock()
	stop := n.stop
	n.stop, n.closed = nil, true
	n.mu.Unlock()
	if stop == nil {
		return nil
	}
	stop()
	n.workers.Wait()
	var errs []error
	for _, c := range n.cards {
		errs = append(errs, c.restore())
	}
	return errors.Join(errs...)
}

// watch takes up each card as it appears, and keeps it moving toward an address.
func (n *Network) watch(ctx context.Context) {
	seen := map[string]bool{}
	var working []*card
	for tick := time.Tick(pollInterval); ; {
		for _, name := range n.Cards() {
			if seen[name] {
				continue
			}
			seen[name] = true
			c := &card{name: name, metrics: &n.metrics, log: n.Log}
			if err := c.raise(); err != nil {
				n.Log("%s cannot be used: %v", name, err)
			} else {
				working = append(working, c)
			}
			n.mu.Lock()
			n.cards = append(n.cards, c)
			n.mu.Unlock()
		}
		n.mu.Lock()
		methods := n.methods
		n.mu.Unlock()
		for _, c := range working {
			c.advance(ctx, methods, &n.workers)
		}
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}
