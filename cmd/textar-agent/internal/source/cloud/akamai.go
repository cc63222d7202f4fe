//go:build linux

package cloud

import (
	"context"
	"maps"
	"net/http"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
)

// Akamai was Linode.
func Akamai() Platform {
	return Platform{
		Detect:    dmiIs("sys_vendor", "Linode", "Akamai"),
		endpoints: []string{defaultEndpoint, "http://[fd00:a9fe:a9fe::1]"},
		header:    http.Header{"Accept": {"*/*"}},
		session:   &session{path: "/v1/token", ttlHeader: "Metadata-Token-Expiry-Seconds", ttl: "300", tokenHeader: "Metadata-Token"},
		optional:  true, // older regions do not have the service
		id: func(ctx context.Context, s *service) (string, error) {
			return provider.JSONID(ctx, s.readJSON, "/v1/instance", "id")
		},
		userData: base64At("/v1/user-data"),
		describe: describeAkamai,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			return tagsInJSON(ctx, s.readJSON, "/v1/instance", v)
		},
	}
}

// readJSON is a [provider.ReadFunc]. Akamai gives plain text unless asked otherwise.
func (s *service) readJSON(ctx context.Context, path string, limit int64) ([]byte, error) {
	return s.request(ctx, path, fetch.Options{MaxSize: limit, Header: http.Header{"Accept": {"application/json"}}})
}

func describeAkamai(ctx context.Context, s *service, d *provider.Description) {
	var instance struct{ Label, Region string }
	if d.Document(ctx, provider.Hostname|provider.Facts, s.readJSON, "/v1/instance", &instance) {
		d.SetHostname(instance.Label)
		d.SetPlace(instance.Region, "")
	}
	var keys struct{ Users map[string][]string }
	if d.Document(ctx, provider.SSHKeys, s.readJSON, "/v1/ssh-keys", &keys) {
		for _, user := range slices.Sorted(maps.Keys(keys.Users)) {
			d.AddKeys(keys.Users[user]...)
		}
	}
	var addresses struct {
		IPv4 struct{ Public, Private []string }
		IPv6 struct{ SLAAC string }
	}
	if d.Document(ctx, provider.Facts, s.readJSON, "/v1/network", &addresses) {
		d.AddPrivate(addresses.IPv4.Private...)
		d.AddPublic(append(addresses.IPv4.Public, addresses.IPv6.SLAAC)...)
	}
}
