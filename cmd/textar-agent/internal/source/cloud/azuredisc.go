//go:build linux

package cloud

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

// azureDisc is ovf-env.xml on the CD that Azure attaches until a new machine has
// reported ready. It has what the deployer chose.
type azureDisc struct {
	Settings struct {
		HostName, CustomData string
		Keys                 []struct{ Value string } `xml:"SSH>PublicKeys>PublicKey"`
	} `xml:"ProvisioningSection>LinuxProvisioningConfigurationSet"`
}

// findAzure gives two sources, since custom data and user data are separate inputs
// and either may be the bundle. It takes only a CD drive for the disc, since a data
// disk could imitate that.
func findAzure(ctx context.Context, s *service) []provider.Source {
	src := s.source()
	for _, d := range s.m.Drives(ctx) {
		if !d.UDF {
			continue
		}
		d.Type = "udf"
		data, err := s.m.ReadDrive(ctx, d, ovfFile, provider.MetaLimit)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, provider.ErrNotPresent) {
			continue
		}
		var disc azureDisc
		if err == nil {
			disc, err = decodeXML[azureDisc](ovfFile, data)
		}
		if err == nil {
			return []provider.Source{disc.source(s, d.Node()), src}
		}
		// Not wrapped: a file past its limit is not user-data that is too large.
		unreadable := fmt.Errorf("cannot read the custom data on %s: %s", d.Node(), err.Error())
		s.m.Logf("%v", unreadable)
		// User data can still be used, but the disc must not pass for one without a bundle.
		src.UserData = func(ctx context.Context) ([]byte, error) {
			if data, err := s.userData(ctx, s); data != nil || err != nil {
				return data, err
			}
			return nil, unreadable
		}
		break
	}
	return []provider.Source{src}
}

// source returns the custom data. What the disc does not say about the machine, the service does.
func (disc azureDisc) source(s *service, device string) provider.Source {
	src := s.source()
	src.Ref, src.Detail, src.Network, src.DescribesOverNetwork = src.Ref+" custom-data", device, false, true
	src.UserData = func(context.Context) ([]byte, error) { return s.decodeBase64([]byte(disc.Settings.CustomData), nil) }
	src.Describe = func(ctx context.Context, d *provider.Description) {
		d.SetHostname(disc.Settings.HostName)
		for _, key := range disc.Settings.Keys {
			if strings.TrimSpace(key.Value) == "" {
				// The disc has only this key's fingerprint, and the service has them all.
				d.SSHKeys = nil
				break
			}
			d.AddKeys(key.Value)
		}
		describeAzure(ctx, s, d)
	}
	return src
}
