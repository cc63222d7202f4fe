//go:build linux

package cloudconfig

import (
	"fmt"
	"strings"
	"testing"
)

func TestKeysThatPassWithAWarning(t *testing.T) {
	for doc, want := range map[string]string{
		"merge_how: [{name: list, settings: [SECRET]}]":     "merge_how: is ignored; the entries are read together",
		"output: {all: SECRET}":                             "output: is ignored",
		"cloud_final_modules: [SECRET]":                     "fixed order",
		"local-hostname: SECRET":                            "the key here is hostname",
		"instance-id: SECRET":                               "meta-data",
		"network: {version: SECRET}":                        "text/x-network-config",
		"environment: SECRET":                               "environment: is ignored, as cloud-init ignores it",
		"package_reboot: SECRET":                            "did you mean package_reboot_if_required?",
		"write_files: [{path: /a, description: SECRET}]":    "the keys here are append, content",
		"write_files: [{path: /a, runcmd: [SECRET]}]":       "remove its indentation",
		"ntp: {enabled: no, ssh_pwauth: yes}":               "remove its indentation",
		"gecos: SECRET":                                     "indent it under an item of users",
		"hostname: SECRET\nhostname: 'SECRET'":              "hostname: is given twice, with the same value",
		"package_update: true\npackage-update: true":        "with the same value",
		"runcmd: [a]\nruncmd:\n- a":                         "with the same value",
		"{user: a, password: abc #SECRET\n}":                "if that is part of the password",
		"user:\n  name: a\n  plain_text_passwd: &SECRET bc": "if that is part of the password",
	} {
		m := newMachine(t, equipped())
		if err := m.tryPlan(doc); err != nil {
			t.Errorf("%q: %v", doc, err)
		}
		m.wantWarning(want)
		if all := fmt.Sprint(m.warnings); strings.Contains(all, "SECRET") {
			t.Errorf("%q is quoted in %q", doc, all)
		}
	}
}

// wantRefusals checks that each document is refused with its message, which
// must not quote SECRET.
func wantRefusals(t *testing.T, files map[string]string, docs map[string]string) {
	t.Helper()
	for doc, want := range docs {
		err := newMachine(t, files).tryPlan(doc)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q gives %v, want %q", doc, err, want)
		}
	}
}

func TestKeysThatWouldLoseASetting(t *testing.T) {
	wantRefusals(t, equipped(), map[string]string{
		"fdqn: SECRET":                                   "did you mean fqdn?",
		"powerstate: {mode: SECRET}":                     "did you mean power_state?",
		"RunCmd: [SECRET]":                               "did you mean runcmd?",
		"wiregaurd: SECRET":                              "did you mean wireguard?",
		"write_files: [{path: /a, permission: SECRET}]":  "did you mean permissions?",
		"write_files: [{path: /a}]\npermissions: SECRET": "indent it under an item of write_files",
		"runcmd: [a]\nruncmd: [SECRET]":                  "is given twice, here and on line 1, with different values",
		"write_files: [{path: /a, ssh_pwauth: false}]":   "remove its indentation",
		"ntp: {enabled: no, disable_root: true}":         "remove its indentation",
		"users: [a]\nlock_passwd: true":                  "indent it under",
		"users: [a]\nshell: /usr/sbin/nologin":           "indent it under",
		"write_files: [{path: /a, content: a,SECRET}]":   "(key): is not a key",
		"puppet: {conf: SECRET}":                         "not supported; list its package under packages",
	})
}

func TestTextThatYAMLTook(t *testing.T) {
	wantRefusals(t, equipped(), map[string]string{
		"runcmd:\n- ! grep SECRET f && cmd":                              "runcmd[0]: starts with !",
		"bootcmd:\n- [test, ! SECRET]":                                   "bootcmd[0][1]: starts with !",
		"power_state:\n  mode: halt\n  condition: ! test -e SECRET":      "condition: starts with !",
		"user: a\npassword: #SECRET":                                     "password: starts with #",
		"user:\n  name: a\n  plain_text_passwd: &SECRET":                 "plain_text_passwd: starts with &",
		"write_files:\n- path: /a\n  content: #!/bin/SECRET\n    echo a": "content: starts with #",
		"runcmd:\n- echo \"a #SECRET\" >f":                               "runcmd[0]: holds",
	})
	m := newMachine(t, equipped())
	must(t, m.tryPlan("packages: #none yet\nhostname: # later\nruncmd:\n- #echo off\n- echo a #why\n- '! true'"))
}
