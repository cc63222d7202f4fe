//go:build linux

package cloudconfig

import (
	"crypto/sha256"
	"fmt"
	"testing"
)

// The state holds a digest of each action's Input under its ID. If either changed,
// an updated agent would do the work again.
func TestActionsKeepTheirReleasedIdentity(t *testing.T) {
	m := newMachine(t, equipped())
	m.write("usr/sbin/systemctl", "#!/bin/sh\n")
	m.write("usr/sbin/visudo", "#!/bin/sh\n")
	must(t, m.tryPlan(everyKey))
	got := map[string]string{}
	for _, a := range m.effects.Actions {
		got[a.ID] = fmt.Sprintf("%.6x", sha256.Sum256(a.Input))
	}
	for id, want := range map[string]string{
		"bootcmd":         "6b8c25b9952e",
		"groups":          "5d0f4101a28e",
		"users/u":         "5b0f5b2ff572",
		"sudo/u":          "4aabed8d42c2",
		"users/v":         "57086eb652c3",
		"groups/members":  "6324b7b6117f",
		"chpasswd/u":      "f3a9c0597395",
		"swap":            "aa6f7b0314f9",
		"package_update":  "532ed566fd14",
		"package_upgrade": "e3b0c44298fc",
		"packages":        "01fbaa198cdf",
		"ssh_host_keys":   "6442d25ffa9d",
		"ntp/config":      "e3b0c44298fc",
		"ntp":             "b126d6a5f785",
		"write_files":     "e3b0c44298fc",
		"runcmd":          "e169a592383d",
		"final_message":   "421a4bbcc85e",
	} {
		if got[id] != want {
			t.Errorf("the input of %s has the digest %q, and had %q in the release", id, got[id], want)
		}
	}
}
