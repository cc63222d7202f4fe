//go:build linux

package boot

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/host/udev"
	"github.com/textaragent/textar-agent/systemd"
)

const (
	// networkWait bounds the wait for the network, once the machine has a card.
	networkWait = 30 * time.Second
	// shortcutWait is about how long network-online.target takes at best.
	shortcutWait = 2 * time.Second
	// routeWait is how long a route and a name server may follow the last card's address.
	routeWait  = 3 * time.Second
	onlinePoll = 20 * time.Millisecond
)

// WaitForNetwork waits a while for the running system to have a network that works,
// and says what is missing if it gives up. After its settings have been changed, what
// the kernel shows may be left over from the old ones, so only the daemon can tell.
func WaitForNetwork(ctx context.Context, reconfigured bool) error {
	root := os.DirFS("/")
	if !awaitAnyCard(ctx, root) {
		return errors.New("the machine has no network card")
	}
	ctx, cancel := context.WithTimeout(ctx, networkWait)
	defer cancel()
	ctx, stop := whileWired(ctx, carrierWait)
	defer stop()

	// network-online.target also waits out IPv6's check for duplicate addresses, which
	// takes over a second. A machine that plainly has all of its network need not.
	expected := expectsAddress(root, network.Cards(root))
	if expected && !reconfigured && onlyDaemonsDecideOnline(root) && poll(ctx, shortcutWait, func() bool { return lookAtNetwork(root).isComplete() }) {
		return nil
	}
	_ = systemd.WaitOnline(ctx) // what counts is the network itself

	// The target is reached at once if no wait-online unit is enabled, and may be
	// reached with the first card when another has the route.
	if expected {
		poll(ctx, networkWait, func() bool {
			now := lookAtNetwork(root)
			return now.fault() == nil || now.hasAddress && !now.cardWaits
		})
		poll(ctx, routeWait, func() bool { return lookAtNetwork(root).fault() == nil })
	}
	if errors.Is(context.Cause(ctx), errNoCarrier) {
		return errNoCarrier
	}
	return lookAtNetwork(root).fault()
}

// awaitAnyCard waits for udev to load a card's driver. If the machine has settings
// for a card, it also gives one time to be plugged in.
func awaitAnyCard(ctx context.Context, root fs.FS) bool {
	start, hasCard := time.Now(), func() bool { return len(interfaces()) > 0 }
	ctx, cancel := context.WithTimeout(ctx, udev.Timeout)
	defer cancel()
	_ = udev.Wait(ctx, root, hasCard) // if time runs out, there is no card
	return hasCard() || expectsAddress(root, nil) && poll(ctx, carrierWait-time.Since(start), hasCard)
}

// expectsAddress reports whether anything is going to give one of the cards an address.
// If cards is nil, any card will do.
func expectsAddress(root fs.FS, cards []network.Card) bool {
	system := network.Inspect(root)
	return system.Configured(cards) || system.Daemon == network.NetworkManager // it needs no file for DHCP
}

// onlyDaemonsDecideOnline reports whether network-online.target waits for nothing but
// a network daemon. An image may have added a unit of its own, as for a VPN.
func onlyDaemonsDecideOnline(root fs.FS) bool {
	for _, dir := range []string{"etc", "run", "usr/lib"} {
		units, _ := fs.Glob(root, dir+"/systemd/system/network-online.target.*/*") // the pattern is good
		if slices.ContainsFunc(units, func(unit string) bool { return !strings.HasSuffix(unit, "-wait-online.service") }) {
			return false
		}
	}
	return true
}

// poll reports whether a condition comes true in time.
func poll(ctx context.Context, timeout time.Duration, holds func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for !holds() {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(onlinePoll):
		}
	}
	return true
}

// A networkState is how far the running system's network has come.
type networkState struct {
	hasAddress, hasRoute, hasIPv4Route, hasNameServer bool
	// cardWaits says that a card with a carrier has no address, and cardIsOff that one has no carrier.
	cardWaits, cardIsOff bool
}

// fault says what keeps a command from using the network, if anything does.
func (n networkState) fault() error {
	switch {
	case !n.hasAddress:
		return errors.New("no network card has got an address")
	case !n.hasRoute:
		return errors.New("there is no default route")
	case !n.hasNameServer:
		return errors.New("no name server is known")
	}
	return nil
}

// isComplete reports whether nothing more is to be expected. Without a route for
// IPv4, a DHCP lease may still be on its way.
func (n networkState) isComplete() bool {
	return n.fault() == nil && n.hasIPv4Route && !n.cardWaits && !n.cardIsOff
}

// lookAtNetwork takes what cannot be listed as missing.
func lookAtNetwork(root fs.FS) networkState {
	n := networkState{hasNameServer: hasNameServer(root)}
	addressed := map[int]bool{}
	addresses, _ := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for _, a := range addresses {
		if a.IP.IsGlobalUnicast() && a.Flags&unix.IFA_F_TENTATIVE == 0 {
			addressed[a.LinkIndex] = true
		}
	}
	links, _ := netlink.LinkList()
	for _, link := range links {
		l := link.Attrs()
		running := l.RawFlags&unix.IFF_RUNNING != 0
		if l.RawFlags&unix.IFF_LOOPBACK != 0 || l.MasterIndex != 0 {
			continue // a member of a bond or a bridge gets no address
		}
		n.hasAddress = n.hasAddress || running && addressed[l.Index]
		n.cardWaits = n.cardWaits || running && !addressed[l.Index]
		n.cardIsOff = n.cardIsOff || !running
	}
	routes, _ := netlink.RouteList(nil, netlink.FAMILY_ALL)
	for _, r := range routes {
		if r.Type == unix.RTN_UNICAST && (r.Dst == nil || r.Dst.IP.IsUnspecified()) {
			n.hasRoute, n.hasIPv4Route = true, n.hasIPv4Route || r.Family == netlink.FAMILY_V4
		}
	}
	return n
}

// hasNameServer looks behind systemd-resolved, whose stub answers before it knows whom to ask.
func hasNameServer(root fs.FS) bool {
	for _, file := range []string{"etc/resolv.conf", "run/systemd/resolve/resolv.conf"} {
		text, _ := fs.ReadFile(root, file)
		for line := range strings.Lines(string(text)) {
			words := strings.Fields(line)
			if len(words) > 1 && words[0] == "nameserver" && words[1] != "127.0.0.53" && words[1] != "127.0.0.54" {
				return true
			}
		}
	}
	return false
}
