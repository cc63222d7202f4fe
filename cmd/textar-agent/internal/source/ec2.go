//go:build linux

package source

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"sort"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

const ec2Meta = "/latest/meta-data/"

type ec2 struct{ *service }

// onEC2 wants more than the UUID's prefix, which one machine in 2048 has by
// chance and would pay for with the whole timeout.
func onEC2(m *Machine) bool {
	marked := func(id string) bool {
		id = strings.ToLower(id)
		return strings.HasPrefix(id, "ec2") || strings.HasPrefix(platform.SwapUUID(id), "ec2")
	}
	if m.dmi("sys_vendor") == "Amazon EC2" || marked(m.text("/sys/hypervisor/uuid")) {
		return true
	}
	return marked(m.Identity().UUID) && (marked(m.dmi("product_serial")) || strings.HasPrefix(m.dmi("board_asset_tag"), "i-"))
}

func newEC2(s *service) provider {
	s.at(defaultEndpoint, "http://[fd00:ec2::254]")
	s.session = &session{
		path: "/latest/api/token", ttlHeader: "X-Aws-Ec2-Metadata-Token-Ttl-Seconds", ttl: "21600",
		tokenHeader: "X-Aws-Ec2-Metadata-Token",
	}
	return ec2{s}
}

func (e ec2) InstanceID(ctx context.Context) (string, error) {
	return e.readID(ctx, ec2Meta+"instance-id")
}

func (e ec2) UserData(ctx context.Context) ([]byte, error) {
	return e.readUserData(ctx, "/latest/user-data")
}

func (e ec2) describe(ctx context.Context, d *description) {
	get := func(parts Parts, name string) string { return d.text(ctx, parts, e.read, ec2Meta+name) }
	// A VPC with several search domains gives the name once for each.
	name, _, _ := strings.Cut(get(Hostname, "local-hostname"), " ")
	d.setHostname(name)
	e.addKeys(ctx, d)
	d.setPlace(get(Facts, "placement/region"), get(Facts, "placement/availability-zone"))
	d.addPrivate(get(Facts, "local-ipv4"))
	if mac, err := network.ParseMAC(get(Facts, "mac")); err == nil {
		d.addPrivate(strings.Fields(get(Facts, "network/interfaces/macs/"+mac.String()+"/ipv6s"))...)
	}
	d.addPublic(get(Facts, "public-ipv4"))
	if d.wants(Network) {
		e.network(ctx, d)
	}
}

// addKeys follows a listing whose lines are "0=name" or, on Alibaba, "name/".
func (e ec2) addKeys(ctx context.Context, d *description) {
	const maxListed = 64
	lines := strings.Split(d.text(ctx, SSHKeys, e.read, ec2Meta+"public-keys/"), "\n")
	for _, line := range lines[:min(len(lines), maxListed)] {
		index, _, _ := strings.Cut(strings.TrimRight(line, "/\r"), "=")
		if yamldoc.IsWord(index, "-_") {
			d.addKeys(d.text(ctx, SSHKeys, e.read, ec2Meta+"public-keys/"+index+"/openssh-key"))
		} else if line != "" {
			d.warn("an SSH key is left out: its line in public-keys does not start with a number or a name")
		}
	}
}

// listedCard is a directory under network/interfaces/macs.
type listedCard struct {
	mac string
	// words returns the words of one of its files, or none if there is no such file.
	words func(name string) []string
}

// cards lists the machine's cards. A failure, now or in reading a card's file, goes to b.
func (e ec2) cards(ctx context.Context, b *builder) (cards []listedCard) {
	words := func(name string) []string {
		if b.err != nil {
			return nil
		}
		data, err := e.read(ctx, ec2Meta+"network/interfaces/macs/"+name, metaLimit)
		if !errors.Is(err, fs.ErrNotExist) {
			b.err = err
		}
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

func (e ec2) network(ctx context.Context, d *description) {
	var b builder
	cards, rank := e.cards(ctx, &b), map[string]int{}
	for _, c := range cards {
		number := func(name string) int {
			n, _ := strconv.Atoi(strings.Join(c.words(name), ""))
			return n
		}
		if len(cards) > 1 {
			rank[c.mac] = number("network-card")*maxCards + number("device-number")
		}
	}
	sort.SliceStable(cards, func(i, j int) bool { return rank[cards[i].mac] < rank[cards[j].mac] })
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
