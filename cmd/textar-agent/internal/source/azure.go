//go:build linux

package source

import (
	"context"
	"encoding/json"
	"net/http"
	"os"
	"slices"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/policy"
)

// azure is the instance metadata service, which has the VM's user data.
type azure struct {
	*service
	// disc is the provisioning disc, on a boot that has one.
	disc *azureDisc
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

func onAzure(m *Machine) bool {
	return m.dmi("chassis_asset_tag") == "7783-7084-3265-9085-8269-3286-77"
}

// findAzure gives two sources, since custom data and user data are separate
// inputs and either may be the bundle.
func findAzure(ctx context.Context, s *search, spec policy.Source) []provider {
	a := azure{s.newService(spec), findAzureDisc(ctx, s)}
	a.header = http.Header{"Metadata": {"true"}}
	// The service gives these while it learns of a new machine. No user-data is an empty 200.
	a.retryStatus = []int{http.StatusNotFound, http.StatusGone}
	if a.disc == nil || a.disc.err != nil {
		return []provider{a}
	}
	return []provider{customData{label{ref: spec.Name + " custom-data", detail: a.disc.device}, a}, a}
}

func (a azure) InstanceID(context.Context) (string, error) { return a.m.Identity().OwnID(), nil }

func (a azure) UserData(ctx context.Context) ([]byte, error) {
	data, err := a.readBase64(ctx, "/metadata/instance/compute/userData?api-version=2021-01-01&format=text")
	// A disc that cannot be read does not keep user data from being used, but
	// it must not pass for one without a bundle.
	if data == nil && err == nil && a.disc != nil {
		return nil, a.disc.err
	}
	return data, err
}

// readInstance is a [readFunc] that falls back to the version that Azure Stack has.
func (a azure) readInstance(ctx context.Context, path string, limit int64) ([]byte, error) {
	data, err := a.read(ctx, path+"?api-version=2021-08-01", limit)
	if fetch.Status(err) == http.StatusBadRequest {
		return a.read(ctx, path+"?api-version=2019-06-01", limit)
	}
	return data, err
}

func (a azure) describe(ctx context.Context, d *description) {
	var doc struct {
		Compute struct {
			Name, Location, Zone string
			OSProfile            struct{ ComputerName string }
			PublicKeys           []struct{ KeyData string }
		}
		Network struct{ Interface json.RawMessage }
	}
	if !d.document(ctx, Facts|Network|d.missing(), a.readInstance, "/metadata/instance", &doc) {
		return
	}
	d.setHostname(doc.Compute.OSProfile.ComputerName)
	d.setHostname(doc.Compute.Name)
	for _, key := range doc.Compute.PublicKeys {
		d.addKeys(key.KeyData)
	}
	d.setPlace(doc.Compute.Location, doc.Compute.Zone)
	var b builder
	var cards []azureCard
	b.decode(doc.Network.Interface, &cards)
	for _, c := range cards {
		for _, address := range slices.Concat(c.IPv4.Addresses, c.IPv6.Addresses) {
			d.addPrivate(address.Private)
			d.addPublic(address.Public)
		}
		a.addCard(&b, c)
	}
	b.build(d)
}

// addCard leaves the first address of each family to DHCP.
func (a azure) addCard(b *builder, c azureCard) {
	card := b.leasedCard(c.MAC, true, len(c.IPv6.Addresses) > 0)
	// With accelerated networking, a second card has the same MAC and must be left alone.
	const synthetic = "hv_netvsc"
	if !slices.ContainsFunc(network.Cards(os.DirFS(a.m.root())), func(own network.Card) bool {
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
