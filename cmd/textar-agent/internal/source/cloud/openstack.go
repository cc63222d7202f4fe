//go:build linux

package cloud

import (
	"context"
	"net/http"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/fetch"
)

// OpenStack serves the files that a config drive has.
func OpenStack() Platform {
	return Platform{
		Detect:    onOpenStack,
		endpoints: []string{defaultEndpoint, "http://[fe80::a9fe:a9fe]"},
		find:      findOpenStack,
	}
}

func onOpenStack(m *provider.Machine) bool {
	nova := []string{"OpenStack Nova", "OpenStack Compute"}
	// These clouds are built on OpenStack, and put their own name in the asset tag.
	tags := append([]string{"OpenTelekomCloud", "SAP CCloud VM", "HUAWEICLOUD", "Samsung Cloud Platform"}, nova...)
	return slices.Contains(nova, m.DMI("product_name")) || slices.Contains(tags, m.DMI("chassis_asset_tag"))
}

func findOpenStack(_ context.Context, s *service) []provider.Source {
	src := seed.OpenStack(s.source(), s.readWhenKnown, s.m.MaxSize)
	userData := src.UserData
	src.UserData = func(ctx context.Context) ([]byte, error) {
		// Only once the service knows the instance does a 404 mean that there is no user-data.
		if _, err := s.readWhenKnown(ctx, seed.OpenStackMeta, provider.MetaLimit); !answered(err) {
			return nil, err
		}
		return userData(ctx)
	}
	return []provider.Source{src}
}

// readWhenKnown waits for meta_data.json, which every instance has. The service
// answers 404 to everything until it has learnt whose port is asking.
func (s *service) readWhenKnown(ctx context.Context, name string, limit int64) ([]byte, error) {
	opt := fetch.Options{MaxSize: limit}
	// A policy may list several clouds, and another's service will answer 404 for good.
	if name == seed.OpenStackMeta && !s.m.OnOtherCloud(s.spec.Name) {
		opt.RetryStatus = []int{http.StatusNotFound}
	}
	return s.request(ctx, name, opt)
}
