//go:build linux

package source

import "context"

type hetzner struct{ service }

func onHetzner(m *Machine) bool { return m.dmi("sys_vendor") == "Hetzner" }

func newHetzner(s service) Source { return hetzner{s} }

func (h hetzner) InstanceID(ctx context.Context) (string, error) {
	return asID(h.read(ctx, "/hetzner/v1/metadata/instance-id", metaLimit))
}

func (h hetzner) UserData(ctx context.Context) ([]byte, error) {
	return orNone(h.read(ctx, "/hetzner/v1/userdata", h.m.MaxSize))
}
