//go:build linux

package source

import (
	"context"
	"maps"
	"net/http"
	"slices"

	"github.com/textaragent/textar-agent/internal/fetch"
)

type akamai struct{ *service }

func onAkamai(m *Machine) bool {
	vendor := m.dmi("sys_vendor")
	return vendor == "Linode" || vendor == "Akamai"
}

func newAkamai(s *service) provider {
	s.at(defaultEndpoint, "http://[fd00:a9fe:a9fe::1]")
	s.header = http.Header{"Accept": {"*/*"}}
	s.session = &session{path: "/v1/token", ttlHeader: "Metadata-Token-Expiry-Seconds", ttl: "300", tokenHeader: "Metadata-Token"}
	// Older regions do not have the service.
	s.optional()
	return akamai{s}
}

// readJSON is a [readFunc]. The service gives plain text unless asked otherwise.
func (a akamai) readJSON(ctx context.Context, path string, limit int64) ([]byte, error) {
	return a.request(ctx, path, fetch.Options{MaxSize: limit, Header: http.Header{"Accept": {"application/json"}}})
}

func (a akamai) InstanceID(ctx context.Context) (string, error) {
	return jsonID(ctx, a.readJSON, "/v1/instance", "id")
}

func (a akamai) UserData(ctx context.Context) ([]byte, error) {
	return a.readBase64(ctx, "/v1/user-data")
}

func (a akamai) describe(ctx context.Context, d *description) {
	var instance struct{ Label, Region string }
	if d.document(ctx, Hostname|Facts, a.readJSON, "/v1/instance", &instance) {
		d.setHostname(instance.Label)
		d.setPlace(instance.Region, "")
	}
	var keys struct{ Users map[string][]string }
	if d.document(ctx, SSHKeys, a.readJSON, "/v1/ssh-keys", &keys) {
		for _, user := range slices.Sorted(maps.Keys(keys.Users)) {
			d.addKeys(keys.Users[user]...)
		}
	}
	var addresses struct {
		IPv4 struct{ Public, Private []string }
		IPv6 struct{ SLAAC string }
	}
	if d.document(ctx, Facts, a.readJSON, "/v1/network", &addresses) {
		d.addPrivate(addresses.IPv4.Private...)
		d.addPublic(append(addresses.IPv4.Public, addresses.IPv6.SLAAC)...)
	}
}
