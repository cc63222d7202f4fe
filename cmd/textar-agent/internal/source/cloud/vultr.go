//go:build linux

package cloud

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

const vultrDocument = "/v1.json"

// Vultr describes the machine in one document.
func Vultr() Platform {
	return Platform{
		Detect:   vendorOrKernelWord("Vultr", platform.Vultr),
		header:   http.Header{"Metadata-Token": {"cloudinit"}},
		id:       idInJSON(vultrDocument, "instance-v2-id"),
		userData: dataAt("/latest/user-data"),
		describe: describeVultr,
	}
}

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

func describeVultr(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Hostname   string
		Keys       []string `json:"public-keys"`
		Region     struct{ RegionCode string }
		Interfaces json.RawMessage
	}
	if !d.Document(ctx, d.Want, s.read, vultrDocument, &doc) {
		return
	}
	d.SetHostname(doc.Hostname)
	d.AddKeys(doc.Keys...)
	d.SetPlace(strings.ToLower(doc.Region.RegionCode), "")
	var b builder
	var cards []vultrCard
	b.decode(doc.Interfaces, &cards)
	for i, c := range cards {
		d.AddByRange(c.IPv4.Address, c.IPv6.Address)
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
