//go:build linux

package cloud

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/network"
)

const ovfFile = "ovf-env.xml"

// ovfEnvironment has the properties that an appliance was deployed with.
type ovfEnvironment struct {
	Properties []struct {
		Key   string `xml:"key,attr"`
		Value string `xml:"value,attr"`
	} `xml:"PropertySection>Property"`
}

// ovfSource reads an OVF environment. One that has none of the properties below
// is an appliance's own, and no source.
func ovfSource(ctx context.Context, s *service, place, detail string, read provider.ReadFunc, name string) []provider.Source {
	// The environment holds the user-data in base64.
	data, err := read(ctx, name, withRoom(encodedSize(s.m.MaxSize), provider.MetaLimit))
	var env ovfEnvironment
	if err == nil {
		env, err = decodeXML[ovfEnvironment](ovfFile, data)
	}
	ref := s.spec.Name + " " + place
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errGuestTools) {
		return nil
	} else if err != nil {
		return provider.Broken(ref, detail, err)
	}
	properties := map[string]string{}
	for _, p := range env.Properties {
		properties[p.Key] = p.Value
	}
	known := []string{"user-data", "instance-id", "local-hostname", "hostname", "public-keys", "network-config"}
	if !slices.ContainsFunc(known, func(key string) bool { return properties[key] != "" }) {
		return nil
	}
	// Ubuntu's appliances all come with this id, which would hide a clone.
	if properties["instance-id"] == "id-ovf" {
		delete(properties, "instance-id")
	}
	return []provider.Source{{
		Ref: ref, Detail: detail,
		InstanceID: func(context.Context) (string, error) { return s.m.IDOrOwn(properties["instance-id"]) },
		UserData:   func(context.Context) ([]byte, error) { return s.decodeBase64([]byte(properties["user-data"]), nil) },
		Describe: func(ctx context.Context, d *provider.Description) {
			d.SetHostname(properties["local-hostname"])
			d.SetHostname(properties["hostname"])
			d.AddKeys(properties["public-keys"])
			d.ReadNetwork(ctx, func(_ context.Context, key string, limit int64) ([]byte, error) {
				return decodeAs(key, "base64", []byte(properties[key]), limit)
			}, "network-config", network.Parse)
		},
	}}
}
