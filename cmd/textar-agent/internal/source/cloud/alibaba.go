//go:build linux

package cloud

import (
	"context"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

// Alibaba has EC2's layout, with names of its own for some files.
func Alibaba() Platform {
	return Platform{
		Detect:    dmiIs("product_name", "Alibaba Cloud ECS"),
		endpoints: []string{"http://100.100.100.200", "http://[fd00:100::100:200]"},
		session: &session{
			path: "/latest/api/token", ttlHeader: "X-Aliyun-Ecs-Metadata-Token-Ttl-Seconds", ttl: "21600",
			tokenHeader: "X-Aliyun-Ecs-Metadata-Token",
		},
		id:       idAt(ec2Meta + "instance-id"),
		userData: dataAt("/latest/user-data"),
		describe: describeAlibaba,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			return v.ReadFolder(ctx, s.read, ec2Tags)
		},
	}
}

func describeAlibaba(ctx context.Context, s *service, d *provider.Description) {
	get := func(parts provider.Parts, name string) string { return d.Text(ctx, parts, s.read, ec2Meta+name) }
	d.SetHostname(get(provider.Hostname, "hostname"))
	addEC2Keys(ctx, s, d)
	d.SetPlace(get(provider.Facts, "region-id"), get(provider.Facts, "zone-id"))
	d.AddPrivate(get(provider.Facts, "private-ipv4"))
	d.AddPublic(get(provider.Facts, "eipv4"), get(provider.Facts, "public-ipv4"))
	if !d.Wants(provider.Network) {
		return
	}
	var b builder
	cards, primary := ec2Cards(ctx, s, &b), strings.ToLower(get(provider.Network, "mac"))
	if i := slices.IndexFunc(cards, func(c listedCard) bool { return c.mac == primary }); i > 0 {
		cards[0], cards[i] = cards[i], cards[0]
	}
	for _, c := range cards {
		b.leasedCard(c.mac, true, len(c.words("ipv6s")) > 0)
	}
	b.build(d)
}
