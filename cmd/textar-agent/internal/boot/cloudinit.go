//go:build linux

package boot

import (
	"io/fs"

	"gopkg.in/yaml.v3"
)

// CloudInitRunsUserData reports whether a root has a cloud-init that would run
// unsigned user-data, and so defeat the policy.
func CloudInitRunsUserData(root fs.FS) bool {
	if _, err := fs.Stat(root, "etc/cloud/cloud.cfg"); err != nil {
		return false
	}
	if _, err := fs.Stat(root, "etc/cloud/cloud-init.disabled"); err == nil {
		return false
	}
	if _, err := fs.Stat(root, "usr/bin/cloud-init"); err != nil {
		return false
	}
	dropIns, _ := fs.Glob(root, "etc/cloud/cloud.cfg.d/*.cfg") // the pattern is good
	allowed := true
	for _, name := range append([]string{"etc/cloud/cloud.cfg"}, dropIns...) {
		var config struct {
			Allow *bool `yaml:"allow_userdata"`
		}
		if data, err := fs.ReadFile(root, name); err == nil && yaml.Unmarshal(data, &config) == nil && config.Allow != nil {
			allowed = *config.Allow
		}
	}
	return allowed
}
