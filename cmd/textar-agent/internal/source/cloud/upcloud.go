//go:build linux

package cloud

import (
	"context"
	"encoding/json"
	"strconv"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
)

const upCloudDocument = "/metadata/v1.json"

// UpCloud has a service only if that has been enabled for the server.
func UpCloud() Platform {
	return Platform{
		Detect:   dmiIs("sys_vendor", "UpCloud"),
		optional: true,
		id:       idInJSON(upCloudDocument, "instance_id"),
		userData: dataAt("/metadata/v1/user_data"),
		describe: describeUpCloud,
	}
}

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

func describeUpCloud(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Hostname, Region string
		Keys             []string `json:"public_keys"`
		Network          json.RawMessage
	}
	if !d.Document(ctx, d.Want, s.read, upCloudDocument, &doc) {
		return
	}
	d.SetHostname(doc.Hostname)
	d.AddKeys(doc.Keys...)
	d.SetPlace(doc.Region, "")
	var b builder
	var listed upCloudNetwork
	b.decode(doc.Network, &listed)
	for _, c := range listed.Interfaces {
		card := b.leasedCard(c.MAC, true, false)
		card.DHCP4.Enabled = false
		for _, a := range c.Addresses {
			d.AddByRange(a.Address)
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
