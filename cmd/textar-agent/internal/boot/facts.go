//go:build linux

package boot

import (
	"context"
	"net/netip"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

// facts returns what the platform says of this machine, for templates and scripts.
func (b *Boot) facts(ctx context.Context) (map[string]string, error) {
	instance, err := b.describe(ctx)
	told := map[string]string{
		facts.Hostname: instance.Hostname, facts.Platform: instance.Platform, facts.CloudName: instance.Cloud,
		facts.Region: instance.Region, facts.Zone: instance.Zone,
	}
	for name, addr := range map[string]netip.Addr{facts.LocalIPv4: instance.PrivateIPv4, facts.PublicIPv4: instance.PublicIPv4, facts.IPv6: instance.IPv6} {
		if addr.IsValid() {
			told[name] = addr.String()
		}
	}
	return told, err
}
