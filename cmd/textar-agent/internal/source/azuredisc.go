//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
)

// azureSettings is where Azure's ovf-env.xml has what the deployer chose.
const azureSettings = "ProvisioningSection/LinuxProvisioningConfigurationSet/"

// azureDisc is the CD that Azure attaches until a new machine has reported ready.
type azureDisc struct {
	device string
	// env is the root of ovf-env.xml, unless err says why that cannot be read.
	env *element
	err error
}

// findAzureDisc takes only a CD drive, since a data disk could imitate the disc.
func findAzureDisc(ctx context.Context, s *search) *azureDisc {
	for _, d := range s.scan(ctx) {
		if !d.udf {
			continue
		}
		d.fstype = "udf"
		data, err := s.readDrive(ctx, d, ovfFile, metaLimit)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrNotPresent) {
			continue
		}
		disc := &azureDisc{device: d.node()}
		if err == nil {
			disc.env, err = parseXML(ovfFile, data)
		}
		if err != nil {
			// Not wrapped: a file past its limit is not user-data that is too large.
			disc.err = fmt.Errorf("cannot read the custom data on %s: %s", d.node(), err.Error())
			s.logf("%v", disc.err)
		}
		return disc
	}
	return nil
}

// customData is the source for the disc. What the disc does not say about the
// machine, the service does.
type customData struct {
	label
	service azure
}

func (c customData) Needs() Needs { return c.service.needs }

func (c customData) InstanceID(ctx context.Context) (string, error) { return c.service.InstanceID(ctx) }

func (c customData) UserData(context.Context) ([]byte, error) {
	return c.service.m.decodeBase64([]byte(c.service.disc.env.text(azureSettings+"CustomData")), nil)
}

func (c customData) describe(ctx context.Context, d *description) {
	env := c.service.disc.env
	d.setHostname(env.text(azureSettings + "HostName"))
	for _, key := range env.all(azureSettings + "SSH/PublicKeys/PublicKey") {
		if key.text("Value") == "" {
			// The disc has only this key's fingerprint, and the service has them all.
			d.SSHKeys = nil
			break
		}
		d.addKeys(key.text("Value"))
	}
	c.service.describe(ctx, d)
}
