//go:build linux

package cloud

import (
	"cmp"
	"context"
	"encoding/json"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

const dropletDocument = "/metadata/v1.json"

// DigitalOcean calls a machine a droplet.
func DigitalOcean() Platform {
	return Platform{
		Detect: dmiIs("sys_vendor", "DigitalOcean"),
		// Only a droplet made from an imported image has DHCP.
		setUp:    func(s *service) { s.dialer.Needs.LinkLocal = s.dialer.Needs.DHCP },
		id:       dropletID,
		userData: dataAt("/metadata/v1/user-data"),
		describe: describeDroplet,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			return tagsInJSON(ctx, s.read, dropletDocument, v)
		},
	}
}

type dropletCard struct {
	MAC        string
	IPv4, IPv6 dropletAddress
	// Anchor is where traffic for a reserved IP address arrives.
	Anchor dropletAddress `json:"anchor_ipv4"`
}

type dropletAddress struct {
	Address          string `json:"ip_address"`
	Netmask, Gateway string
	CIDR             json.Number
}

func (a dropletAddress) mask() string { return cmp.Or(a.Netmask, a.CIDR.String()) }

// dropletID returns the droplet's number. The firmware has it too, which spares
// later boots the network.
func dropletID(ctx context.Context, s *service) (string, error) {
	if serial := s.m.DMI("product_serial"); serial != "" && strings.Trim(serial, "0123456789") == "" {
		return serial, nil
	}
	return idAt("/metadata/v1/id")(ctx, s)
}

func describeDroplet(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Hostname, Region string
		Keys             []string `json:"public_keys"`
		Interfaces       json.RawMessage
		DNS              struct{ Nameservers []string }
	}
	if !d.Document(ctx, d.Want, s.read, dropletDocument, &doc) {
		return
	}
	d.SetHostname(doc.Hostname)
	d.AddKeys(doc.Keys...)
	d.SetPlace(doc.Region, "")
	var b builder
	var cards struct{ Public, Private []dropletCard }
	b.decode(doc.Interfaces, &cards)
	for _, c := range cards.Public {
		d.AddPublic(c.IPv4.Address, c.IPv6.Address)
		card := b.card(c.MAC)
		b.static(card, c.IPv4.Address, c.IPv4.mask(), c.IPv4.Gateway)
		b.static(card, c.IPv6.Address, c.IPv6.mask(), c.IPv6.Gateway)
		b.static(card, c.Anchor.Address, c.Anchor.mask(), "")
	}
	for _, c := range cards.Private {
		d.AddPrivate(c.IPv4.Address)
		b.static(b.card(c.MAC), c.IPv4.Address, c.IPv4.mask(), "")
	}
	b.nameServers(doc.DNS.Nameservers)
	b.build(d)
}
