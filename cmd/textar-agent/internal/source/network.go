//go:build linux

package source

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/host/network"
)

// maxCards is more than any cloud attaches to one machine.
const maxCards = 64

// readNetwork reads a file that is a whole network document, if there is one.
func (d *description) readNetwork(ctx context.Context, read readFunc, name string, parse func([]byte) (*network.Config, error)) {
	if !d.wants(Network | Facts) {
		return
	}
	data, err := read(ctx, name, network.MaxSize)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(bytes.TrimSpace(data)) == 0 {
		return
	}
	var config *network.Config
	if err == nil {
		config, err = parse(data)
	}
	d.takeNetwork(name, config, err)
}

// takeNetwork is setNetwork for a platform that gives its addresses nowhere else.
func (d *description) takeNetwork(name string, config *network.Config, err error) {
	if d.setNetwork(name, config, err); err != nil {
		return
	}
	for _, device := range config.Devices {
		for _, prefix := range device.Addresses {
			d.addByRange(prefix.Addr().String())
		}
	}
}

// setNetwork takes a network whole or not at all, since a part of one can leave
// a machine worse off than DHCP does.
func (d *description) setNetwork(name string, config *network.Config, err error) {
	if !d.wants(Network) {
		return
	}
	if err == nil {
		err = config.Validate()
	}
	switch {
	case err != nil:
		d.fail("the network is left out: "+path.Base(name)+": ", err)
	case len(config.Devices) > 0 || config.Disabled:
		d.Network = config
	default:
		for _, warning := range config.Warnings { // no plan is made that would show them
			d.warn("%s: %s", path.Base(name), warning)
		}
	}
}

// parseNetworkUnder reads the network-config that is the value of a key in a
// larger document. The caller has had that document through parseYAML, which
// bounds its cost.
func parseNetworkUnder(key, document string) (*network.Config, error) {
	// Into a map, the library would make an error for each pair of repeated keys.
	var doc yaml.Node
	if yaml.Unmarshal([]byte(document), &doc) == nil && len(doc.Content) == 1 {
		for top := doc.Content[0].Content; len(top) >= 2; top = top[:len(top)-2] { // the last one wins
			if top[len(top)-2].Value != key {
				continue
			}
			text, err := yaml.Marshal(top[len(top)-1])
			if err != nil {
				break
			}
			return network.Parse(text)
		}
	}
	return nil, errors.New(key + " is not valid YAML")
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
		b.err = cmp.Or(b.err, decodeJSON("the document", part, into))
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
func (b *builder) build(d *description) { d.setNetwork("cards", &b.Config, b.err) }
