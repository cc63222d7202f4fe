//go:build linux

package cloud

import (
	"context"
	"encoding/json"
	"net/http"
	"os"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network"
)

// Azure has the VM's user data at its instance metadata service, and its custom data on a disc.
func Azure() Platform {
	return Platform{
		Detect: dmiIs("chassis_asset_tag", "7783-7084-3265-9085-8269-3286-77"),
		header: http.Header{"Metadata": {"true"}},
		// The service gives these while it learns of a new machine. No user-data is an empty 200.
		retryStatus: []int{http.StatusNotFound, http.StatusGone},
		id:          func(ctx context.Context, s *service) (string, error) { return s.m.OwnID(ctx) },
		userData:    base64At("/metadata/instance/compute/userData?api-version=2021-01-01&format=text"),
		describe:    describeAzure,
		find:        findAzure,
		report:      reportToAzure,
	}
}

type azureCard struct {
	MAC        string `json:"macAddress"`
	IPv4, IPv6 struct {
		Addresses []struct {
			Private string `json:"privateIpAddress"`
			Public  string `json:"publicIpAddress"`
		} `json:"ipAddress"`
		Subnet []struct{ Prefix string }
	}
}

// readAzure is a [provider.ReadFunc] that falls back to the version that Azure Stack has.
func (s *service) readAzure(ctx context.Context, path string, limit int64) ([]byte, error) {
	data, err := s.read(ctx, path+"?api-version=2021-08-01", limit)
	if fetch.Status(err) == http.StatusBadRequest {
		return s.read(ctx, path+"?api-version=2019-06-01", limit)
	}
	return data, err
}

func describeAzure(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Compute struct {
			Name, Location, Zone string
			OSProfile            struct{ ComputerName string }
			PublicKeys           []struct{ KeyData string }
		}
		Network struct{ Interface json.RawMessage }
	}
	if !d.Document(ctx, provider.Facts|provider.Network|d.Missing(), s.readAzure, "/metadata/instance", &doc) {
		return
	}
	d.SetHostname(doc.Compute.OSProfile.ComputerName)
	d.SetHostname(doc.Compute.Name)
	for _, key := range doc.Compute.PublicKeys {
		d.AddKeys(key.KeyData)
	}
	d.SetPlace(doc.Compute.Location, doc.Compute.Zone)
	var b builder
	var cards []azureCard
	b.decode(doc.Network.Interface, &cards)
	for _, c := range cards {
		for _, address := range slices.Concat(c.IPv4.Addresses, c.IPv6.Addresses) {
			d.AddPrivate(address.Private)
			d.AddPublic(address.Public)
		}
		addAzureCard(s, &b, c)
	}
	b.build(d)
}

// addAzureCard leaves the first address of each family to DHCP.
func addAzureCard(s *service, b *builder, c azureCard) {
	card := b.leasedCard(c.MAC, true, len(c.IPv6.Addresses) > 0)
	// With accelerated networking, a second card has the same MAC and must be left alone.
	const synthetic = "hv_netvsc"
	if !slices.ContainsFunc(network.Cards(os.DirFS(s.m.Dir())), func(own network.Card) bool {
		return own.MAC == card.Match.MAC && own.Driver != synthetic
	}) {
		card.Match.Driver = synthetic
	}
	for i, address := range c.IPv4.Addresses {
		if i > 0 && len(c.IPv4.Subnet) > 0 {
			b.static(card, address.Private, c.IPv4.Subnet[0].Prefix, "")
		}
	}
	for i, address := range c.IPv6.Addresses {
		if i > 0 {
			b.static(card, address.Private, "128", "")
		}
	}
}
