//go:build linux

package seed

import (
	"context"
	"maps"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/policy"
)

// OpenStackMeta is the one file that every OpenStack instance has.
const OpenStackMeta = "/openstack/latest/meta_data.json"

// FindConfigDrive finds OpenStack's metadata on a drive.
func FindConfigDrive(ctx context.Context, s *Search, spec policy.Source) []provider.Source {
	devices, read, err := s.labelled(ctx, configDriveLabel)
	switch {
	case err != nil:
		return provider.Broken(spec.Name, devices, err)
	case read == nil:
		return nil
	}
	return []provider.Source{OpenStack(provider.Source{Ref: spec.Name, Detail: devices}, read, s.MaxSize)}
}

// OpenStack makes src read the layout that a config drive and the metadata service share.
func OpenStack(src provider.Source, read provider.ReadFunc, maxSize int64) provider.Source {
	src.InstanceID = func(ctx context.Context) (string, error) { return provider.JSONID(ctx, read, OpenStackMeta, "uuid") }
	src.UserData = func(ctx context.Context) ([]byte, error) {
		return provider.OrNone(read(ctx, "/openstack/latest/user_data", maxSize))
	}
	src.Describe = func(ctx context.Context, d *provider.Description) { describeOpenStack(ctx, read, d) }
	src.Values = func(ctx context.Context, v *provider.Values) error {
		// A server's properties are in meta. Its name and uuid, and Metal3's own keys, are beside that.
		return v.ReadJSON(ctx, read, OpenStackMeta, "meta", "")
	}
	return src
}

func describeOpenStack(ctx context.Context, read provider.ReadFunc, d *provider.Description) {
	var meta struct {
		Hostname string
		Keys     map[string]string `json:"public_keys"`
		Zone     string            `json:"availability_zone"`
	}
	// This is read for the network too: until the service has it, a 404 for any other file means nothing.
	if d.Document(ctx, d.Want, read, OpenStackMeta, &meta) {
		d.SetHostname(meta.Hostname)
		for _, name := range slices.Sorted(maps.Keys(meta.Keys)) {
			d.AddKeys(meta.Keys[name])
		}
		d.SetPlace("", meta.Zone)
	}
	d.ReadNetwork(ctx, read, "/openstack/latest/network_data.json", network.ParseOpenStack)
}
