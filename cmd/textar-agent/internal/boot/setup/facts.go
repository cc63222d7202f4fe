//go:build linux

package setup

import (
	"context"
	"net/netip"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/text/facts"
)

// FactParts are the parts of the platform's data that hold facts.
const FactParts = source.Facts | source.Hostname

// Facts returns what the platform says of this machine, for templates and scripts.
func (m Machine) Facts(ctx context.Context) (map[string]string, error) {
	platform, err := m.Describe(ctx, FactParts)
	told := map[string]string{
		facts.Hostname: platform.Hostname, facts.Platform: platform.Platform, facts.CloudName: platform.Cloud,
		facts.Region: platform.Region, facts.Zone: platform.Zone,
	}
	for name, addr := range map[string]netip.Addr{facts.LocalIPv4: platform.PrivateIPv4, facts.PublicIPv4: platform.PublicIPv4, facts.IPv6: platform.IPv6} {
		if addr.IsValid() {
			told[name] = addr.String()
		}
	}
	return told, err
}
