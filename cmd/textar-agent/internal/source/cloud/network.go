//go:build linux

package cloud

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// maxCards is more than any cloud attaches to one machine.
const maxCards = 64

// parseNetwork reads a network-config that is a part of a larger document.
func parseNetwork(v yamldoc.Value) (*network.Config, error) {
	text, err := v.Marshal()
	if err != nil {
		return nil, errors.New(v.Path + " is not valid YAML")
	}
	return network.Parse(text)
}

// builder makes a network from a cloud's own document. It keeps the first
// mistake, so that a conversion need not check each value.
type builder struct {
	network.Config
	err error
}

func (b *builder) check(what string, err error) {
	if err != nil {
		b.err = cmp.Or(b.err, fmt.Errorf("%s is not valid", what))
	}
}

// decode reads the part of a JSON document that lists the cards, if it is there.
func (b *builder) decode(part []byte, into any) {
	if len(part) > 0 {
		b.err = cmp.Or(b.err, provider.DecodeJSON("the document", part, into))
	}
}

// card adds the card with the given MAC. The result is good until the next call.
func (b *builder) card(mac string) *network.Device {
	if len(b.Devices) >= maxCards {
		b.err = cmp.Or(b.err, fmt.Errorf("there are more than %d cards", maxCards))
		return new(network.Device)
	}
	address, err := network.ParseMAC(mac)
	b.check("a card's MAC address", err)
	b.Devices = append(b.Devices, network.Device{ID: fmt.Sprint("card", len(b.Devices)), Match: network.Match{MAC: address}})
	return &b.Devices[len(b.Devices)-1]
}

// leasedCard adds a card that uses DHCP. Each card's routes rank below those of
// the cards before it, and only the first is waited for and gives name servers.
func (b *builder) leasedCard(mac string, ipv4, ipv6 bool) *network.Device {
	first := len(b.Devices) == 0
	lease := network.DHCP{Enabled: true, Metric: new(uint32(100 * (len(b.Devices) + 1)))}
	if !first {
		lease.UseDNS = network.Off
	}
	card := b.card(mac)
	card.Optional = !first
	if ipv4 {
		card.DHCP4 = lease
	}
	if ipv6 {
		card.DHCP6, card.AcceptRA = lease, network.On
	}
	return card
}

func (b *builder) addr(text string) netip.Addr {
	addr, err := network.ParseAddr(text)
	b.check("an IP address", err)
	return addr
}

func (b *builder) prefix(address, mask string) netip.Prefix {
	prefix, err := network.ParsePrefix(address, mask)
	b.check("an IP address or its netmask", err)
	return prefix
}

// static gives a card an address, and a default route if there is a gateway.
// It does nothing if there is no address.
func (b *builder) static(card *network.Device, address, mask, gateway string) {
	if address == "" {
		return
	}
	card.Addresses = append(card.Addresses, b.prefix(address, mask))
	if gateway != "" {
		card.Routes = append(card.Routes, network.DefaultRoute(b.addr(gateway)))
	}
}

func (b *builder) nameServers(addresses []string) {
	for _, address := range addresses {
		b.DNS.Servers = append(b.DNS.Servers, b.addr(address))
	}
}

// build hands the network over to a description.
func (b *builder) build(d *provider.Description) { d.SetNetwork("cards", &b.Config, b.err) }
