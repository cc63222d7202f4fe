//go:build linux

package cloud

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

const scalewayDocument = "/conf?format=json"

// Scaleway answers only to a source port below 1024.
func Scaleway() Platform {
	return Platform{
		Detect:    vendorOrKernelWord("Scaleway", platform.Scaleway),
		endpoints: []string{"http://169.254.42.42", "http://[fd00:42::42]"},
		setUp:     func(s *service) { s.dialer.LowPort = true },
		id:        idInJSON(scalewayDocument, "id"),
		userData:  dataAt("/user_data/cloud-init"),
		describe:  describeScaleway,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			return tagsInJSON(ctx, s.read, scalewayDocument, v)
		},
		report: func(ctx context.Context, s *service, _ error) error {
			// It asks only whether the machine has booted, which a failed one has too.
			return s.patch(ctx, "/state", `{"state_detail":"booted"}`)
		},
	}
}

func describeScaleway(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Hostname, Zone string
		Tags           []string
		Keys           []struct{ Key string } `json:"ssh_public_keys"`
		MAC            string                 `json:"mac_address"`
		PrivateIP      string                 `json:"private_ip"`
		PublicIPs      json.RawMessage        `json:"public_ips"`
		PrivateNICs    json.RawMessage        `json:"private_nics"`
	}
	if !d.Document(ctx, d.Want, s.read, scalewayDocument, &doc) {
		return
	}
	d.SetHostname(doc.Hostname)
	for _, key := range doc.Keys {
		d.AddKeys(key.Key)
	}
	for _, tag := range doc.Tags {
		if key, ok := strings.CutPrefix(tag, "AUTHORIZED_KEY="); ok {
			d.AddKeys(strings.ReplaceAll(key, "_", " "))
		}
	}
	d.SetPlace(regionOf(doc.Zone), doc.Zone)
	d.AddPrivate(doc.PrivateIP)
	scalewayNetwork(d, doc.MAC, doc.PublicIPs, doc.PrivateNICs)
}

// scalewayNetwork leaves the first IPv4 address to DHCP, and sets the others.
func scalewayNetwork(d *provider.Description, mac string, publicIPs, privateNICs json.RawMessage) {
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
		d.AddPublic(a.Address)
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
