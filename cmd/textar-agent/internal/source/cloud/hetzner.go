//go:build linux

package cloud

import (
	"context"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
)

const hetznerMeta = "/hetzner/v1/metadata"

// Hetzner serves YAML, with the keys of NoCloud's meta-data.
func Hetzner() Platform {
	return Platform{
		Detect:   dmiIs("sys_vendor", "Hetzner"),
		id:       idAt(hetznerMeta + "/instance-id"),
		userData: dataAt("/hetzner/v1/userdata"),
		describe: describeHetzner,
	}
}

func describeHetzner(ctx context.Context, s *service, d *provider.Description) {
	meta := d.YAML("metadata", d.Text(ctx, d.Want, s.read, hetznerMeta))
	d.SetMetaData(meta)
	// Without the public card's settings, the private cards alone would do harm.
	if len(meta) == 0 || !d.Wants(provider.Facts|provider.Network) {
		return
	}
	var b builder
	if meta["network-config"].Given() {
		if config, err := parseNetwork(meta["network-config"]); err != nil {
			b.err = err
		} else {
			b.Config = *config
		}
	}
	for _, device := range b.Devices {
		for _, prefix := range device.Addresses {
			d.AddPublic(prefix.String())
		}
	}
	listing := d.Text(ctx, d.Want, s.read, hetznerMeta+"/private-networks")
	for _, item := range provider.ParseYAML("private-networks", listing, false, d.Warn).List() {
		private := item.Map()
		d.AddPrivate(private["ip"].Text())
		mac, _ := network.ParseMAC(private["mac_address"].Text())
		if !slices.ContainsFunc(b.Devices, func(c network.Device) bool { return c.Match.MAC == mac }) {
			// The public card has the daemon's default metric, which is at most 1024.
			*b.leasedCard(private["mac_address"].Text(), true, false).DHCP4.Metric += 1024
		}
	}
	b.build(d)
}
