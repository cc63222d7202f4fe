//go:build linux

package source

import (
	"context"
	"maps"
	"net/http"
	"slices"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network"
)

const openStackMeta = "/openstack/latest/meta_data.json"

// openStack is the metadata service.
type openStack struct{ *service }

func onOpenStack(m *Machine) bool {
	nova := []string{"OpenStack Nova", "OpenStack Compute"}
	// These clouds are built on OpenStack, and put their own name in the asset tag.
	tags := append([]string{"OpenTelekomCloud", "SAP CCloud VM", "HUAWEICLOUD", "Samsung Cloud Platform"}, nova...)
	return slices.Contains(nova, m.dmi("product_name")) || slices.Contains(tags, m.dmi("chassis_asset_tag"))
}

func newOpenStack(s *service) provider {
	s.at(defaultEndpoint, "http://[fe80::a9fe:a9fe]")
	return openStack{s}
}

func (o openStack) files() openStackFiles { return openStackFiles{o.m, o.readWhenKnown} }

// readWhenKnown waits for meta_data.json, which every instance has. The service
// answers 404 to everything until it has learnt whose port is asking.
func (o openStack) readWhenKnown(ctx context.Context, name string, limit int64) ([]byte, error) {
	opt := fetch.Options{MaxSize: limit}
	// A policy may list several clouds, and another's service will answer 404 for good.
	if name == openStackMeta && !o.m.onOtherCloud(o.ref) {
		opt.RetryStatus = []int{http.StatusNotFound}
	}
	return o.request(ctx, name, opt)
}

func (o openStack) InstanceID(ctx context.Context) (string, error) { return o.files().id(ctx) }

// UserData reads the id first, as only then does a 404 mean that there is none.
func (o openStack) UserData(ctx context.Context) ([]byte, error) {
	if _, err := o.readWhenKnown(ctx, openStackMeta, metaLimit); !answered(err) {
		return nil, err
	}
	return o.files().userData(ctx)
}

func (o openStack) describe(ctx context.Context, d *description) { o.files().describe(ctx, d) }

// openStackFiles reads the layout that the metadata service and a config drive share.
type openStackFiles struct {
	m    *Machine
	read readFunc
}

func (o openStackFiles) id(ctx context.Context) (string, error) {
	return jsonID(ctx, o.read, openStackMeta, "uuid")
}

func (o openStackFiles) userData(ctx context.Context) ([]byte, error) {
	return orNone(o.read(ctx, "/openstack/latest/user_data", o.m.MaxSize))
}

func (o openStackFiles) describe(ctx context.Context, d *description) {
	var meta struct {
		Hostname string
		Keys     map[string]string `json:"public_keys"`
		Zone     string            `json:"availability_zone"`
	}
	// It is read for the network too, for the same reason as for the user-data.
	if d.document(ctx, d.want, o.read, openStackMeta, &meta) {
		d.setHostname(meta.Hostname)
		for _, name := range slices.Sorted(maps.Keys(meta.Keys)) {
			d.addKeys(meta.Keys[name])
		}
		d.setPlace("", meta.Zone)
	}
	d.readNetwork(ctx, o.read, "/openstack/latest/network_data.json", network.ParseOpenStack)
}
