//go:build linux

package source

import (
	"context"
	"slices"
	"strings"
)

// alibaba has EC2's layout, with names of its own for some files.
type alibaba struct{ ec2 }

func onAlibaba(m *Machine) bool { return m.dmi("product_name") == "Alibaba Cloud ECS" }

func newAlibaba(s *service) provider {
	s.at("http://100.100.100.200", "http://[fd00:100::100:200]")
	s.session = &session{
		path: "/latest/api/token", ttlHeader: "X-Aliyun-Ecs-Metadata-Token-Ttl-Seconds", ttl: "21600",
		tokenHeader: "X-Aliyun-Ecs-Metadata-Token",
	}
	return alibaba{ec2{s}}
}

func (a alibaba) describe(ctx context.Context, d *description) {
	get := func(parts Parts, name string) string { return d.text(ctx, parts, a.read, ec2Meta+name) }
	d.setHostname(get(Hostname, "hostname"))
	a.addKeys(ctx, d)
	d.setPlace(get(Facts, "region-id"), get(Facts, "zone-id"))
	d.addPrivate(get(Facts, "private-ipv4"))
	d.addPublic(get(Facts, "eipv4"), get(Facts, "public-ipv4"))
	if !d.wants(Network) {
		return
	}
	var b builder
	cards, primary := a.cards(ctx, &b), strings.ToLower(get(Network, "mac"))
	if i := slices.IndexFunc(cards, func(c listedCard) bool { return c.mac == primary }); i > 0 {
		cards[0], cards[i] = cards[i], cards[0]
	}
	for _, c := range cards {
		b.leasedCard(c.mac, true, len(c.words("ipv6s")) > 0)
	}
	b.build(d)
}
