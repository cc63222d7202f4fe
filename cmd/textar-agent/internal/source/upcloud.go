//go:build linux

package source

import (
	"context"
	"encoding/json"
	"strconv"

	"github.com/textaragent/textar-agent/internal/host/network"
)

const upCloudDocument = "/metadata/v1.json"

type upCloud struct{ *service }

type upCloudNetwork struct {
	DNS        []string
	Interfaces []struct {
		MAC       string
		Addresses []struct {
			Address, Network, Gateway, Family string
			DHCP                              bool
		} `json:"ip_addresses"`
	}
}

func onUpCloud(m *Machine) bool { return m.dmi("sys_vendor") == "UpCloud" }

func newUpCloud(s *service) provider {
	// The service is off unless it has been enabled for the server.
	s.optional()
	return upCloud{s}
}

func (u upCloud) InstanceID(ctx context.Context) (string, error) {
	return jsonID(ctx, u.read, upCloudDocument, "instance_id")
}

func (u upCloud) UserData(ctx context.Context) ([]byte, error) {
	return u.readUserData(ctx, "/metadata/v1/user_data")
}

func (u upCloud) describe(ctx context.Context, d *description) {
	var doc struct {
		Hostname, Region string
		Keys             []string `json:"public_keys"`
		Network          json.RawMessage
	}
	if !d.document(ctx, d.want, u.read, upCloudDocument, &doc) {
		return
	}
	d.setHostname(doc.Hostname)
	d.addKeys(doc.Keys...)
	d.setPlace(doc.Region, "")
	var b builder
	var listed upCloudNetwork
	b.decode(doc.Network, &listed)
	for _, c := range listed.Interfaces {
		card := b.leasedCard(c.MAC, true, false)
		card.DHCP4.Enabled = false
		for _, a := range c.Addresses {
			d.addByRange(a.Address)
			switch {
			case !a.DHCP:
				b.static(card, a.Address, strconv.Itoa(b.prefix(a.Network, "").Bits()), a.Gateway)
			case a.Family == "IPv6":
				// What UpCloud calls DHCP is SLAAC here.
				card.AcceptRA = network.On
			default:
				card.DHCP4.Enabled = true
			}
		}
		for i := range card.Routes {
			card.Routes[i].Metric = card.DHCP4.Metric
		}
	}
	b.nameServers(listed.DNS)
	b.build(d)
}
