//go:build linux

package source

import (
	"cmp"
	"context"
	"encoding/json"
	"strings"
)

type digitalOcean struct{ *service }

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

func onDigitalOcean(m *Machine) bool { return m.dmi("sys_vendor") == "DigitalOcean" }

func newDigitalOcean(s *service) provider {
	// Only a droplet made from an imported image has DHCP.
	s.needs.LinkLocal = s.needs.DHCP
	return digitalOcean{s}
}

// InstanceID returns the droplet's number. The firmware has it too, which spares
// later boots the network.
func (o digitalOcean) InstanceID(ctx context.Context) (string, error) {
	if serial := o.m.dmi("product_serial"); serial != "" && strings.Trim(serial, "0123456789") == "" {
		return serial, nil
	}
	return o.readID(ctx, "/metadata/v1/id")
}

func (o digitalOcean) UserData(ctx context.Context) ([]byte, error) {
	return o.readUserData(ctx, "/metadata/v1/user-data")
}

func (o digitalOcean) describe(ctx context.Context, d *description) {
	var doc struct {
		Hostname, Region string
		Keys             []string `json:"public_keys"`
		Interfaces       json.RawMessage
		DNS              struct{ Nameservers []string }
	}
	if !d.document(ctx, d.want, o.read, "/metadata/v1.json", &doc) {
		return
	}
	d.setHostname(doc.Hostname)
	d.addKeys(doc.Keys...)
	d.setPlace(doc.Region, "")
	var b builder
	var cards struct{ Public, Private []dropletCard }
	b.decode(doc.Interfaces, &cards)
	for _, c := range cards.Public {
		d.addPublic(c.IPv4.Address, c.IPv6.Address)
		card := b.card(c.MAC)
		b.static(card, c.IPv4.Address, c.IPv4.mask(), c.IPv4.Gateway)
		b.static(card, c.IPv6.Address, c.IPv6.mask(), c.IPv6.Gateway)
		b.static(card, c.Anchor.Address, c.Anchor.mask(), "")
	}
	for _, c := range cards.Private {
		d.addPrivate(c.IPv4.Address)
		b.static(b.card(c.MAC), c.IPv4.Address, c.IPv4.mask(), "")
	}
	b.nameServers(doc.DNS.Nameservers)
	b.build(d)
}
