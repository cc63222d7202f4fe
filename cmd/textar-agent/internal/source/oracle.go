//go:build linux

package source

import (
	"context"
	"net/http"
	"strconv"
)

const oracleInstance = "/opc/v2/instance/"

type oracle struct{ *service }

func onOracle(m *Machine) bool { return m.dmi("chassis_asset_tag") == "OracleCloud.com" }

func newOracle(s *service) provider {
	s.at(defaultEndpoint, "http://[fd00:c1::a9fe:a9fe]")
	s.header = http.Header{"Authorization": {"Bearer Oracle"}}
	return oracle{s}
}

func (o oracle) InstanceID(ctx context.Context) (string, error) {
	return o.readID(ctx, oracleInstance+"id")
}

func (o oracle) UserData(ctx context.Context) ([]byte, error) {
	return o.readBase64(ctx, oracleInstance+"metadata/user_data")
}

func (o oracle) describe(ctx context.Context, d *description) {
	var doc struct {
		Hostname, CanonicalRegionName, OCIAdName string
		Metadata                                 struct {
			Keys string `json:"ssh_authorized_keys"`
		}
	}
	if d.document(ctx, Hostname|SSHKeys|Facts, o.read, oracleInstance, &doc) {
		d.setHostname(doc.Hostname)
		d.addKeys(doc.Metadata.Keys)
		d.setPlace(doc.CanonicalRegionName, doc.OCIAdName)
	}
	if d.wants(Facts | Network) {
		o.network(ctx, d)
	}
}

// network leaves the first card to DHCP, which the others do not have.
func (o oracle) network(ctx context.Context, d *description) {
	var cards []struct {
		MACAddr, PrivateIP, SubnetCIDRBlock string
		IPv6Addresses                       []string
		// Only bare metal has NICIndex.
		NICIndex *int
	}
	var b builder
	if data, err := o.read(ctx, "/opc/v2/vnics/", metaLimit); err != nil {
		d.fail("", err)
	} else {
		b.decode(data, &cards)
	}
	for i, c := range cards {
		d.addPrivate(c.PrivateIP)
		d.addPrivate(c.IPv6Addresses...)
		switch {
		case i == 0:
			card := b.leasedCard(c.MACAddr, c.PrivateIP != "", len(c.IPv6Addresses) > 0)
			// The root filesystem may be on iSCSI, through this card.
			card.Keep = existsIn(o.m.root(), "/sys/firmware/ibft")
		case c.NICIndex != nil && d.wants(Network):
			d.warn("only the first VNIC is set up on bare metal; give the others in a signed network-config")
		case c.PrivateIP != "":
			card := b.card(c.MACAddr)
			card.MTU, card.Optional = 9000, true
			b.static(card, c.PrivateIP, strconv.Itoa(b.prefix(c.SubnetCIDRBlock, "").Bits()), "")
		}
	}
	b.build(d)
}
