//go:build linux

package source

import (
	"context"
	"strings"
)

type digitalOcean struct{ service }

func onDigitalOcean(m *Machine) bool { return m.dmi("sys_vendor") == "DigitalOcean" }

func newDigitalOcean(s service) Source { return digitalOcean{s} }

// InstanceID returns the droplet's number. The firmware has it too, which spares
// later boots the network.
func (d digitalOcean) InstanceID(ctx context.Context) (string, error) {
	if serial := d.m.dmi("product_serial"); serial != "" && strings.Trim(serial, "0123456789") == "" {
		return serial, nil
	}
	return asID(d.read(ctx, "/metadata/v1/id", metaLimit))
}

func (d digitalOcean) UserData(ctx context.Context) ([]byte, error) {
	return orNone(d.read(ctx, "/metadata/v1/user-data", d.m.MaxSize))
}
