//go:build linux

package source

import (
	"context"
	"slices"

	"github.com/textaragent/textar-agent/internal/host/network"
)

const hetznerMeta = "/hetzner/v1/metadata"

type hetzner struct{ *service }

func onHetzner(m *Machine) bool { return m.dmi("sys_vendor") == "Hetzner" }

func newHetzner(s *service) provider { return hetzner{s} }

func (h hetzner) InstanceID(ctx context.Context) (string, error) {
	return h.readID(ctx, hetznerMeta+"/instance-id")
}

func (h hetzner) UserData(ctx context.Context) ([]byte, error) {
	return h.readUserData(ctx, "/hetzner/v1/userdata")
}

func (h hetzner) describe(ctx context.Context, d *description) {
	text := d.text(ctx, d.want, h.read, hetznerMeta)
	meta := d.yaml("metadata", text)
	d.setMetaData(meta)
	// Without the public card's settings, the private cards alone would do harm.
	if len(meta) == 0 || !d.wants(Facts|Network) {
		return
	}
	var b builder
	if meta["network-config"].Given() {
		if config, err := parseNetworkUnder("network-config", text); err != nil {
			b.err = err
		} else {
			b.Config = *config
		}
	}
	for _, device := range b.Devices {
		for _, prefix := range device.Addresses {
			d.addPublic(prefix.String())
		}
	}
	for _, item := range parseYAML("private-networks", d.text(ctx, d.want, h.read, hetznerMeta+"/private-networks"), d.warn).List() {
		private := mapOf(item)
		d.addPrivate(private["ip"].Text())
		mac, _ := network.ParseMAC(private["mac_address"].Text())
		if !slices.ContainsFunc(b.Devices, func(c network.Device) bool { return c.Match.MAC == mac }) {
			// The public card has the daemon's default metric, which is at most 1024.
			*b.leasedCard(private["mac_address"].Text(), true, false).DHCP4.Metric += 1024
		}
	}
	b.build(d)
}
