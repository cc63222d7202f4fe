//go:build linux

package boot

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/host/udev"
)

const (
	// carrierWait gives a switch time to negotiate, and a hypervisor time to plug a card
	// in. The network stage waits less, since the rest of the boot asks again.
	carrierWait      = 10 * time.Second
	earlyCarrierWait = 3 * time.Second
	carrierPoll      = 100 * time.Millisecond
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
// been without a carrier for a while. That time does not run while udev may yet add a first card.
func whileWired(ctx context.Context, timeout time.Duration) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for since, tick := time.Now(), time.Tick(carrierPoll); ; {
			select {
			case <-ctx.Done():
				return
			case <-tick:
			}
			switch all := interfaces(); {
			case len(all) > 0 && !unplugged(all), len(all) == 0 && udev.Busy(os.DirFS("/")):
				since = time.Now()
			case time.Since(since) > timeout:
				cancel(errNoCarrier)
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}
