//go:build linux

package cloud

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

const (
	ec2Meta = "/latest/meta-data/"
	// ec2Tags is there only if the instance allows tags in its metadata.
	ec2Tags = ec2Meta + "tags/instance/"
)

// EC2 is Amazon's cloud, whose layout some others copy.
func EC2() Platform {
	return Platform{
		Detect:    onEC2,
		endpoints: []string{defaultEndpoint, "http://[fd00:ec2::254]"},
		session: &session{
			path: "/latest/api/token", ttlHeader: "X-Aws-Ec2-Metadata-Token-Ttl-Seconds", ttl: "21600",
			tokenHeader: "X-Aws-Ec2-Metadata-Token",
		},
		id:       idAt(ec2Meta + "instance-id"),
		userData: dataAt("/latest/user-data"),
		describe: describeEC2,
		values:   ec2Values,
	}
}

// onEC2 wants more than the UUID's prefix, which one machine in 2048 has by
// chance and would pay for with the whole timeout.
func onEC2(m *provider.Machine) bool {
	marked := func(id string) bool {
		id = strings.ToLower(id)
		return strings.HasPrefix(id, "ec2") || strings.HasPrefix(platform.SwapUUID(id), "ec2")
	}
	if m.DMI("sys_vendor") == "Amazon EC2" || marked(m.Text("/sys/hypervisor/uuid")) {
		return true
	}
	return marked(m.Identity().UUID) && (marked(m.DMI("product_serial")) || strings.HasPrefix(m.DMI("board_asset_tag"), "i-"))
}

func describeEC2(ctx context.Context, s *service, d *provider.Description) {
	get := func(parts provider.Parts, name string) string { return d.Text(ctx, parts, s.read, ec2Meta+name) }
	// A VPC with several search domains gives the name once for each.
	name, _, _ := strings.Cut(get(provider.Hostname, "local-hostname"), " ")
	d.SetHostname(name)
	addEC2Keys(ctx, s, d)
	d.SetPlace(get(provider.Facts, "placement/region"), get(provider.Facts, "placement/availability-zone"))
	d.AddPrivate(get(provider.Facts, "local-ipv4"))
	if mac, err := network.ParseMAC(get(provider.Facts, "mac")); err == nil {
		d.AddPrivate(strings.Fields(get(provider.Facts, "network/interfaces/macs/"+mac.String()+"/ipv6s"))...)
	}
	d.AddPublic(get(provider.Facts, "public-ipv4"))
	if d.Wants(provider.Network) {
		ec2Network(ctx, s, d)
	}
}

// ec2Values reads the tags, and then the files that templates for cloud-init often use.
func ec2Values(ctx context.Context, s *service, v *provider.Values) error {
	if err := v.ReadFolder(ctx, s.read, ec2Tags); err != nil {
		return err
	}
	return v.ReadFiles(ctx, s.read, ec2Meta, []string{"ami-id", "instance-type", "mac", "public-hostname"})
}

// addEC2Keys follows a listing whose lines are "0=name" or, on Alibaba, "name/".
func addEC2Keys(ctx context.Context, s *service, d *provider.Description) {
	const maxListed = 64
	lines := strings.Split(d.Text(ctx, provider.SSHKeys, s.read, ec2Meta+"public-keys/"), "\n")
	for _, line := range lines[:min(len(lines), maxListed)] {
		index, _, _ := strings.Cut(strings.TrimRight(line, "/\r"), "=")
		if yamldoc.IsWord(index, "-_") {
			d.AddKeys(d.Text(ctx, provider.SSHKeys, s.read, ec2Meta+"public-keys/"+index+"/openssh-key"))
		} else if line != "" {
			d.Warn("an SSH key is left out: its line in public-keys does not start with a number or a name")
		}
	}
}

// listedCard is a directory under network/interfaces/macs.
type listedCard struct {
	mac string
	// words returns the words of one of its files, or none if there is no such file.
	words func(name string) []string
}

// ec2Cards lists the machine's cards. A failure, now or in reading a card's file, goes to b.
func ec2Cards(ctx context.Context, s *service, b *builder) (cards []listedCard) {
	words := func(name string) []string {
		if b.err != nil {
			return nil
		}
		data, err := provider.OrNone(s.read(ctx, ec2Meta+"network/interfaces/macs/"+name, provider.MetaLimit))
		b.err = err
		return strings.Fields(string(data))
	}
	listing := words("")
	for _, entry := range listing[:min(len(listing), maxCards+1)] {
		mac, err := network.ParseMAC(strings.TrimSuffix(entry, "/"))
		b.check("a card's MAC address", err)
		cards = append(cards, listedCard{mac.String(), func(name string) []string { return words(mac.String() + "/" + name) }})
	}
	return cards
}

func ec2Network(ctx context.Context, s *service, d *provider.Description) {
	var b builder
	cards, rank := ec2Cards(ctx, s, &b), map[string]int{}
	for _, c := range cards {
		number := func(name string) int {
			n, _ := strconv.Atoi(strings.Join(c.words(name), ""))
			return n
		}
		if len(cards) > 1 {
			rank[c.mac] = number("network-card")*maxCards + number("device-number")
		}
	}
	slices.SortStableFunc(cards, func(x, y listedCard) int { return cmp.Compare(rank[x.mac], rank[y.mac]) })
	for i, c := range cards {
		ipv4, ipv6 := c.words("local-ipv4s"), c.words("ipv6s")
		// In an IPv6-only subnet, the first card's lease is what reaches the service.
		card := b.leasedCard(c.mac, i == 0 || len(ipv4) > 0, len(ipv6) > 0)
		for _, address := range ipv6[min(1, len(ipv6)):] {
			b.static(card, address, "128", "")
		}
		if len(ipv4) > 1 || len(ipv4) == 1 && i > 0 {
			b.addEC2Addresses(card, i, ipv4, b.prefix(strings.Join(c.words("subnet-ipv4-cidr-block"), ""), ""))
		}
	}
	b.build(d)
}

// addEC2Addresses adds the addresses that DHCP does not give. EC2 drops a packet
// that leaves by another card than its address belongs to, so each card but the
// first gets a routing table for its own addresses.
func (b *builder) addEC2Addresses(card *network.Device, index int, addresses []string, subnet netip.Prefix) {
	for _, address := range addresses[1:] {
		b.static(card, address, strconv.Itoa(subnet.Bits()), "")
	}
	if index == 0 {
		return
	}
	table := uint32(100 + index)
	// The router is always the subnet's first address.
	out := network.DefaultRoute(subnet.Masked().Addr().Next())
	out.Table, out.OnLink = table, true
	card.Routes = append(card.Routes, out, network.Route{To: subnet.Masked(), Table: table})
	for _, address := range addresses {
		card.Rules = append(card.Rules, network.Rule{From: b.prefix(address, "32"), Table: table, Priority: &table})
	}
}
