//go:build linux

package boot

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/systemd"
)

const networkWait = 30 * time.Second

// WaitForNetwork waits a while for the running system to be online, unless it
// has only loopback.
func WaitForNetwork(ctx context.Context) error {
	interfaces, _ := net.Interfaces() // none, if they cannot be listed
	if !slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Flags&net.FlagLoopback == 0 }) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, networkWait)
	defer cancel()
	return systemd.WaitOnline(ctx)
}
