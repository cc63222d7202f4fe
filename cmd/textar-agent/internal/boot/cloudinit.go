//go:build linux

package boot

import (
	"io/fs"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// CloudInitActive reports whether cloud-init takes part in this boot of a root.
// Its generator leaves the first mark before any unit starts.
func CloudInitActive(root fs.FS) bool {
	return exists(root, "run/cloud-init/enabled") || exists(root, "run/cloud-init/.instance-id")
}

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
		data, _ := fs.ReadFile(root, name)
		limits := yamldoc.Limits{Indicators: 1 << 20, Expansion: 1 << 20, Lax: true}
		config := yamldoc.Parse(data, limits, func(yamldoc.Problem) {}).Map() // what can be read still counts
		for setting, given := range map[*bool]yamldoc.Value{
			&runs.userData:    config["allow_userdata"],
			&runs.vendorData:  config["vendor_data"].Map()["enabled"],
			&runs.vendorData2: config["vendor_data2"].Map()["enabled"],
		} {
			// Anything but a plain false may count as true.
			if given.Given() {
				*setting = !given.Unquoted() || !slices.Contains(strings.Fields("false False FALSE no No NO off Off OFF"), given.Raw())
			}
		}
	}
	return runs
}
