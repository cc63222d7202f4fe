//go:build linux

package source

import (
	"context"
	"net/http"
	"strings"
)

type gce struct{ service }

func onGCE(m *Machine) bool {
	return m.dmi("product_name") == "Google Compute Engine" || strings.HasPrefix(m.dmi("product_serial"), "GoogleCloud-")
}

func newGCE(s service) Source {
	s.header = http.Header{"Metadata-Flavor": {"Google"}}
	return gce{s}
}

func (g gce) InstanceID(ctx context.Context) (string, error) {
	return asID(g.read(ctx, "/computeMetadata/v1/instance/id", metaLimit))
}

func (g gce) UserData(ctx context.Context) ([]byte, error) {
	return orNone(g.read(ctx, "/computeMetadata/v1/instance/attributes/user-data", g.m.MaxSize))
}
