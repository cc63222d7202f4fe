//go:build linux

package source

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/textaragent/textar-agent/internal/savedtext"
)

// openStack reads the layout that the metadata service and a config drive share.
type openStack struct {
	label
	m    *Machine
	read readFunc
}

func onOpenStack(m *Machine) bool {
	nova := func(s string) bool { return s == "OpenStack Nova" || s == "OpenStack Compute" }
	return nova(m.dmi("product_name")) || nova(m.dmi("chassis_asset_tag"))
}

func newOpenStack(s service) Source { return openStack{s.label, s.m, s.read} }

func (o openStack) InstanceID(ctx context.Context) (string, error) {
	data, err := o.read(ctx, "/openstack/latest/meta_data.json", metaLimit)
	if err != nil {
		return "", err
	}
	id, err := openStackID(data)
	if err != nil {
		return "", fmt.Errorf("meta_data.json: uuid: %w", err)
	}
	return id, nil
}

func (o openStack) UserData(ctx context.Context) ([]byte, error) {
	return orNone(o.read(ctx, "/openstack/latest/user_data", o.m.MaxSize))
}

func openStackID(data []byte) (string, error) {
	var meta struct {
		UUID string `json:"uuid"`
	}
	// The decoder's message is dropped: it can quote the file, which holds a password.
	if json.Unmarshal(savedtext.UTF8(data), &meta) != nil {
		return "", errors.New("the file is not a JSON object in which this is a string")
	}
	return cleanID(meta.UUID)
}
