//go:build linux

package source

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

const scalewayDocument = "/conf?format=json"

type scaleway struct{ *service }

func onScaleway(m *Machine) bool {
	return m.dmi("sys_vendor") == "Scaleway" || m.hasKernelWord(platform.Scaleway)
}

func newScaleway(s *service) provider {
	s.at("http://169.254.42.42", "http://[fd00:42::42]")
	s.lowPort = true
	return scaleway{s}
}

func reportToScaleway(ctx context.Context, s *service, _ error) error {
	// It asks only whether the machine has booted, which a failed one has too.
	newScaleway(s)
	return s.patch(ctx, "/state", `{"state_detail":"booted"}`)
}

func (s scaleway) InstanceID(ctx context.Context) (string, error) {
	return jsonID(ctx, s.read, scalewayDocument, "id")
}

func (s scaleway) UserData(ctx context.Context) ([]byte, error) {
	return s.readUserData(ctx, "/user_data/cloud-init")
}

func (s scaleway) describe(ctx context.Context, d *description) {
	var doc struct {
		Hostname, Zone string
		Tags           []string
		Keys           []struct{ Key string } `json:"ssh_public_keys"`
		MAC            string                 `json:"mac_address"`
		PrivateIP      string                 `json:"private_ip"`
		PublicIPs      json.RawMessage        `json:"public_ips"`
		PrivateNICs    json.RawMessage        `json:"private_nics"`
	}
	if !d.document(ctx, d.want, s.read, scalewayDocument, &doc) {
		return
	}
	d.setHostname(doc.Hostname)
	for _, key := range doc.Keys {
		d.addKeys(key.Key)
	}
	for _, tag := range doc.Tags {
		if key, ok := strings.CutPrefix(tag, "AUTHORIZED_KEY="); ok {
			d.addKeys(strings.ReplaceAll(key, "_", " "))
		}
	}
	d.setPlace(beforeLast(doc.Zone), doc.Zone)
	d.addPrivate(doc.PrivateIP)
	scalewayNetwork(d, doc.MAC, doc.PublicIPs, doc.PrivateNICs)
}

// scalewayNetwork leaves the first IPv4 address to DHCP, and sets the others.
func scalewayNetwork(d *description, mac string, publicIPs, privateNICs json.RawMessage) {
	var addresses []struct{ Address, Netmask, Gateway, Family string }
	var private []struct {
		MAC string `json:"mac_address"`
	}
	var b builder
	b.decode(publicIPs, &addresses)
	b.decode(privateNICs, &private)
	card := b.leasedCard(mac, true, false)
	card.AcceptRA = network.On
	seen := map[string]bool{}
	for _, a := range addresses {
		d.addPublic(a.Address)
		switch {
		case seen[a.Family]:
			b.static(card, a.Address, a.Netmask, "")
		case a.Family == "inet6":
			b.static(card, a.Address, a.Netmask, a.Gateway)
		}
		seen[a.Family] = true
	}
	for _, c := range private {
		b.leasedCard(c.MAC, true, false)
	}
	// Without the card's MAC there is nothing to match, and DHCP has to do.
	if mac != "" {
		b.build(d)
	}
}
