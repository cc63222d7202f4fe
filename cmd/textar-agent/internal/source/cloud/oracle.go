//go:build linux

package cloud

import (
	"context"
	"net/http"
	"strconv"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

const oracleInstance = "/opc/v2/instance/"

// Oracle calls a network card a VNIC.
func Oracle() Platform {
	return Platform{
		Detect:    dmiIs("chassis_asset_tag", "OracleCloud.com"),
		endpoints: []string{defaultEndpoint, "http://[fd00:c1::a9fe:a9fe]"},
		header:    http.Header{"Authorization": {"Bearer Oracle"}},
		id:        idAt(oracleInstance + "id"),
		userData:  base64At(oracleInstance + "metadata/user_data"),
		describe:  describeOracle,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			return v.ReadJSON(ctx, s.read, oracleInstance, "metadata", "freeformTags")
		},
	}
}

func describeOracle(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Hostname, CanonicalRegionName, OCIAdName string
		Metadata                                 struct {
			Keys string `json:"ssh_authorized_keys"`
		}
	}
	if d.Document(ctx, provider.Hostname|provider.SSHKeys|provider.Facts, s.read, oracleInstance, &doc) {
		d.SetHostname(doc.Hostname)
		d.AddKeys(doc.Metadata.Keys)
		d.SetPlace(doc.CanonicalRegionName, doc.OCIAdName)
	}
	if d.Wants(provider.Facts | provider.Network) {
		oracleNetwork(ctx, s, d)
	}
}

// oracleNetwork leaves the first card to DHCP, which the others do not have.
func oracleNetwork(ctx context.Context, s *service, d *provider.Description) {
	var cards []struct {
		MACAddr, PrivateIP, SubnetCIDRBlock string
		IPv6Addresses                       []string
		// Only bare metal has NICIndex.
		NICIndex *int
	}
	var b builder
	if data, err := s.read(ctx, "/opc/v2/vnics/", provider.MetaLimit); err != nil {
		d.Fail("", err)
	} else {
		b.decode(data, &cards)
	}
	for i, c := range cards {
		d.AddPrivate(c.PrivateIP)
		d.AddPrivate(c.IPv6Addresses...)
		switch {
		case i == 0:
			card := b.leasedCard(c.MACAddr, c.PrivateIP != "", len(c.IPv6Addresses) > 0)
			// The root filesystem may be on iSCSI, through this card.
			card.Keep = s.m.Exists("/sys/firmware/ibft")
		case c.NICIndex != nil && d.Wants(provider.Network):
			d.Warn("only the first VNIC is set up on bare metal; give the others in a signed network-config")
		case c.PrivateIP != "":
			card := b.card(c.MACAddr)
			card.MTU, card.Optional = 9000, true
			b.static(card, c.PrivateIP, strconv.Itoa(b.prefix(c.SubnetCIDRBlock, "").Bits()), "")
		}
	}
	b.build(d)
}
