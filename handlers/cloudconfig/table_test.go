//go:build linux

package cloudconfig

import "testing"

func TestNoTwoModulesShareAKey(t *testing.T) {
	seen := map[string]bool{}
	for _, m := range modules() {
		for key := range m.Keys {
			if seen[key] {
				t.Errorf("two modules have the key %s", key)
			}
			seen[key] = true
		}
	}
}

func TestEveryKeyFitsTheSchema(t *testing.T) { must(t, fitsSchema(t)(everyKey)) }

func TestUpgradeSubcommand(t *testing.T) {
	m := newDebian(t)
	m.record("", "apt-get")
	m.apply("{package_upgrade: true, apt_get_upgrade_subcommand: upgrade}")
	wantText(t, m.read("calls"), "confold upgrade\n")
}

func TestAModuleWithAProblemPlansNothing(t *testing.T) {
	const sound = "bootcmd: [a]\nhostname: h\n"
	for _, doc := range []string{
		"timezone: Mars/Olympus",
		"users: [a, {name: b, uid: x}]",
		"runcmd: [a, {b: c}]",
		"write_files: [{path: /a}, {path: /b, defer: true}, {path: /c, permissions: 9}]",
	} {
		m := newMachine(t, equipped())
		if m.tryPlan(sound+doc) == nil {
			t.Fatalf("%q has no problem", doc)
		}
		if e := m.effects; len(e.Actions) != 1 || e.Actions[0].ID != "bootcmd" || len(e.Files) != 1 || e.Files[0].Path != "etc/hostname" {
			t.Errorf("with %q, the effects are %+v", doc, e)
		}
	}
}
