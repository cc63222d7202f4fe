//go:build linux

package boot

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/host/udev"
	"github.com/textaragent/textar-agent/systemd"
)

const (
	networkWait = 30 * time.Second
	// carrierWait gives a switch time to negotiate. The network stage waits less,
	// since the rest of the boot asks again.
	carrierWait      = 10 * time.Second
	earlyCarrierWait = 3 * time.Second
	// noCardWait is for a service on the machine itself, and a driver that is late.
	noCardWait = 2 * time.Second
	linkPoll   = 100 * time.Millisecond
)

var errNoCarrier = errors.New("no network card has a carrier")

// interfaces returns those of the running system, without loopback.
func interfaces() []net.Interface {
	all, _ := net.Interfaces() // none, if they cannot be listed
	return slices.DeleteFunc(all, func(i net.Interface) bool { return i.Flags&net.FlagLoopback != 0 })
}

// unplugged reports whether a card is up, and none has a carrier. Wi-Fi gets one
// only once it has joined a network, which can take long.
func unplugged(all []net.Interface) bool {
	return slices.ContainsFunc(all, func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }) &&
		!slices.ContainsFunc(all, func(i net.Interface) bool {
			_, err := os.Stat("/sys/class/net/" + i.Name + "/wireless")
			return i.Flags&net.FlagRunning != 0 || err == nil
		})
}

// whileWired returns a context that ends with errNoCarrier once the machine has
// been without a carrier for a while, or sooner if it has no card.
func whileWired(ctx context.Context, timeout time.Duration) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for since, tick := time.Now(), time.Tick(linkPoll); ; {
			select {
			case <-ctx.Done():
				return
			case <-tick:
			}
			switch all := interfaces(); {
			case len(all) > 0 && !unplugged(all):
				since = time.Now()
			case time.Since(since) > timeout, len(all) == 0 && time.Since(since) > noCardWait:
				cancel(errNoCarrier)
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}

// WaitForNetwork waits a while for the running system to be online. With only
// loopback, it waits no longer than udev may yet load a card's driver.
func WaitForNetwork(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, networkWait)
	defer cancel()
	hasCard := func() bool { return len(interfaces()) > 0 }
	if udev.Wait(ctx, os.DirFS("/"), hasCard) != nil || !hasCard() {
		return errors.New("the machine has no network card")
	}
	ctx, stop := whileWired(ctx, carrierWait)
	defer stop()
	err := systemd.WaitOnline(ctx)
	// Where the daemon's wait-online unit is not enabled, the target is reached at once.
	if err == nil && !slices.ContainsFunc(interfaces(), hasAddress) && configured() {
		for tick := time.Tick(linkPoll); err == nil && !slices.ContainsFunc(interfaces(), hasAddress); {
			select {
			case <-ctx.Done():
				err = errors.New("no network card has got an address")
			case <-tick:
			}
		}
	}
	if err != nil && errors.Is(context.Cause(ctx), errNoCarrier) {
		return errNoCarrier
	}
	return err
}

// configured reports whether anything is going to give a card an address.
func configured() bool {
	root := os.DirFS("/")
	system := network.Inspect(root)
	return system.Configured(network.Cards(root)) || system.Daemon == network.NetworkManager // it needs no file for DHCP
}

// hasAddress reports whether an interface works, and has an address that reaches past its link.
func hasAddress(i net.Interface) bool {
	addresses, _ := i.Addrs() // none, if they cannot be listed
	return i.Flags&net.FlagRunning != 0 && slices.ContainsFunc(addresses, func(a net.Addr) bool {
		subnet, ok := a.(*net.IPNet)
		return ok && subnet.IP.IsGlobalUnicast()
	})
}
