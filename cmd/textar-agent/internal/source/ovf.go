//go:build linux

package source

import (
	"context"
	"errors"
	"io/fs"

	"github.com/textaragent/textar-agent/internal/host/network"
)

const ovfFile = "ovf-env.xml"

// ovf is the properties that an appliance was deployed with.
type ovf struct {
	label
	m          *Machine
	properties map[string]string
}

// environmentLimit bounds an OVF environment, which holds the user-data in base64.
func (m *Machine) environmentLimit() int64 { return withRoom(encodedSize(m.MaxSize), metaLimit) }

// ovfSource takes the result of reading an OVF environment. One that has none
// of the properties below is an appliance's own, and no source.
func (m *Machine) ovfSource(l label, data []byte, err error) []provider {
	var env *element
	if err == nil {
		env, err = parseXML(ovfFile, data)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return []provider{broken{l, err}}
	}
	o := ovf{l, m, map[string]string{}}
	for _, property := range env.all("PropertySection/Property") {
		o.properties[property.attrs["key"]] = property.attrs["value"]
	}
	for _, key := range []string{"user-data", "instance-id", "local-hostname", "hostname", "public-keys", "network-config"} {
		if o.properties[key] != "" {
			return []provider{o}
		}
	}
	return nil
}

func (o ovf) InstanceID(context.Context) (string, error) {
	// Ubuntu's appliances all come with this id, which would hide a clone.
	if id := o.properties["instance-id"]; id != "" && id != "id-ovf" {
		return cleanID(id)
	}
	return o.m.Identity().OwnID(), nil
}

func (o ovf) UserData(context.Context) ([]byte, error) {
	return o.m.decodeBase64([]byte(o.properties["user-data"]), nil)
}

func (o ovf) describe(ctx context.Context, d *description) {
	d.setHostname(o.properties["local-hostname"])
	d.setHostname(o.properties["hostname"])
	d.addKeys(o.properties["public-keys"])
	d.readNetwork(ctx, func(_ context.Context, key string, limit int64) ([]byte, error) {
		return decodeAs(key, "base64", []byte(o.properties[key]), limit)
	}, "network-config", network.Parse)
}
