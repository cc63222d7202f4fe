//go:build linux

package boot

import (
	"io/fs"

	"gopkg.in/yaml.v3"
)

// CloudInitActive reports whether cloud-init takes part in this boot of a root.
// Its generator leaves the first mark before any unit starts.
func CloudInitActive(root fs.FS) bool {
	return exists(root, "run/cloud-init/enabled") || exists(root, "run/cloud-init/.instance-id")
}

func (b *Boot) besideCloudInit() bool { return CloudInitActive(b.rootFS()) }

func exists(root fs.FS, name string) bool {
	_, err := fs.Stat(root, name)
	return err == nil
}

// CloudInitRunsUnsigned names the unsigned inputs that a root's cloud-init would
// run, and so defeat the policy.
func CloudInitRunsUnsigned(root fs.FS) (inputs []string) {
	if !exists(root, "etc/cloud/cloud.cfg") || exists(root, "etc/cloud/cloud-init.disabled") || !exists(root, "usr/bin/cloud-init") {
		return nil
	}
	runs := cloudInitSettings(root)
	if runs.userData {
		inputs = append(inputs, "user-data")
	}
	if runs.vendorData || runs.vendorData2 {
		inputs = append(inputs, "vendor-data")
	}
	return inputs
}

// cloudInitInputs says which inputs cloud-init acts on.
type cloudInitInputs struct{ userData, vendorData, vendorData2 bool }

// cloudInitSettings reads cloud-init's files, of which the last to give a setting wins.
func cloudInitSettings(root fs.FS) cloudInitInputs {
	runs := cloudInitInputs{true, true, true}
	dropIns, _ := fs.Glob(root, "etc/cloud/cloud.cfg.d/*.cfg") // the pattern is good
	for _, name := range append([]string{"etc/cloud/cloud.cfg"}, dropIns...) {
		type vendor struct{ Enabled yaml.Node }
		var config struct {
			UserData    yaml.Node `yaml:"allow_userdata"`
			VendorData  vendor    `yaml:"vendor_data"`
			VendorData2 vendor    `yaml:"vendor_data2"`
		}
		data, _ := fs.ReadFile(root, name)
		_ = yaml.Unmarshal(data, &config) // what could be read still counts
		for setting, given := range map[*bool]yaml.Node{
			&runs.userData: config.UserData, &runs.vendorData: config.VendorData.Enabled, &runs.vendorData2: config.VendorData2.Enabled,
		} {
			// Anything but a plain false may count as true.
			if !given.IsZero() && (given.Style != 0 || given.Decode(setting) != nil) {
				*setting = true
			}
		}
	}
	return runs
}
