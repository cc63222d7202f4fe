//go:build linux

package source

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

const vultrDocument = "/v1.json"

type vultr struct{ *service }

type vultrCard struct {
	MAC          string
	MTU          uint32
	Unconfigured bool
	IPv4         struct {
		Address, Netmask string
		Additional       []struct{ Address, Netmask string }
	}
	IPv6 struct {
		Address    string
		Additional []struct{ Network, Prefix string }
	}
}

// onVultr also reads the kernel command line, as bare metal has its maker's firmware.
func onVultr(m *Machine) bool {
	return m.dmi("sys_vendor") == "Vultr" || m.hasKernelWord(platform.Vultr)
}

func newVultr(s *service) provider {
	s.header = http.Header{"Metadata-Token": {"cloudinit"}}
	return vultr{s}
}

func (v vultr) InstanceID(ctx context.Context) (string, error) {
	return jsonID(ctx, v.read, vultrDocument, "instance-v2-id")
}

func (v vultr) UserData(ctx context.Context) ([]byte, error) {
	return v.readUserData(ctx, "/latest/user-data")
}

func (v vultr) describe(ctx context.Context, d *description) {
	var doc struct {
		Hostname   string
		Keys       []string `json:"public-keys"`
		Region     struct{ RegionCode string }
		Interfaces json.RawMessage
	}
	if !d.document(ctx, d.want, v.read, vultrDocument, &doc) {
		return
	}
	d.setHostname(doc.Hostname)
	d.addKeys(doc.Keys...)
	d.setPlace(strings.ToLower(doc.Region.RegionCode), "")
	var b builder
	var cards []vultrCard
	b.decode(doc.Interfaces, &cards)
	for i, c := range cards {
		d.addByRange(c.IPv4.Address, c.IPv6.Address)
		var card *network.Device
		switch {
		case i == 0:
			card = b.leasedCard(c.MAC, true, false)
			card.AcceptRA = network.On
		case c.Unconfigured:
			continue
		default:
			card = b.card(c.MAC)
			b.static(card, c.IPv4.Address, c.IPv4.Netmask, "")
		}
		card.MTU = c.MTU
		for _, extra := range c.IPv4.Additional {
			b.static(card, extra.Address, extra.Netmask, "")
		}
		for _, extra := range c.IPv6.Additional {
			b.static(card, extra.Network, extra.Prefix, "")
		}
	}
	b.build(d)
}
