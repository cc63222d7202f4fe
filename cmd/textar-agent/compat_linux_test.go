package main

import (
	"path/filepath"
	"strings"
	"testing"
)

// What a release wrote has to open in every later one. The files are never edited.
func TestVersion1StillOpens(t *testing.T) {
	opens(t, "v1", map[string]fixtureUse{
		"the bundle and the policy": {
			`agent root bundle.textar; cd root; cat log srv/link; od -An -tx1 etc/binary; stat -c %a etc/text srv/dir`,
			"boot instance once runcmd plugin text 00 01 02 640 750",
		},
		"the report": {
			`textar-agent status --state-dir state --root root | head -n 4`,
			"Result done Source nocloud /var/lib/cloud/seed/nocloud Instance fixture-1 Signed by ops, pgp",
		},
		"the stored bundle": {`mkdir root; agent root boot --state-dir state; ls root; cat root/log`, "log boot"},
		"the journal":       {`agent root bundle.textar --state-dir state; cat root/log`, "boot"},
		"a new instance": {
			`seed=root/var/lib/cloud/seed/nocloud; mkdir -p $seed; cp bundle.textar $seed/user-data; echo 'instance-id: 2' >$seed/meta-data
			agent root boot --state-dir state; cat root/log`,
			"boot instance runcmd plugin",
		},
		"the date": {
			`textar-agent keygen --no-passphrase -o new; textar-agent policy init new.pub >policy.yaml
			mkdir empty; touch empty/a; textar-agent pack empty --date 2026-12-20 -o old; textar-agent sign --key new.key old
			agent root old --state-dir state || echo $?`,
			"4",
		},
	})
}

// The fixture is a first boot that stopped at a script which failed.
func TestUnfinishedVersion1BootGoesOn(t *testing.T) {
	opens(t, "v1-unfinished", map[string]fixtureUse{
		"only what is due runs": {
			`mkdir root; touch root/mended; agent root boot --state-dir state; ls root; cat root/log`,
			"log mended hook bootcmd flaky last",
		},
		"its tries still count": {
			`mkdir root; for i in 2 3 4; do agent root boot --state-dir state || :; done; grep -c flaky root/log`,
			"2",
		},
		"the instance's source is still believed": {
			`seed=root/var/lib/cloud/seed/nocloud; mkdir -p $seed; : >$seed/user-data; echo 'instance-id: 3' >$seed/meta-data
			rm state/boot.json; agent root boot --state-dir state; textar-agent status --state-dir state --root root | grep ^Instance`,
			"Instance 3",
		},
	})
}

type fixtureUse struct{ commands, want string }

// opens runs each use in a copy of a fixture, and compares the words that it prints.
func opens(t *testing.T, release string, uses map[string]fixtureUse) {
	fixture, err := filepath.Abs("../../testdata/compat/" + release)
	if err != nil {
		t.Fatal(err)
	}
	const prelude = `agent() { root=$1; shift; textar-agent "$@" --policy policy.yaml --root $root --scripts host >&2; }
`
	for name, tt := range uses {
		t.Run(name, func(t *testing.T) {
			out := inShell(t, t.TempDir(), "cp -R '"+fixture+"'/. .\n"+prelude+"exec 2>errors; trap 'test $? = 0 || cat errors' EXIT\n"+tt.commands)
			if got := strings.Join(strings.Fields(out), " "); got != tt.want {
				t.Errorf("got %q, want %q", got, tt.want)
			}
		})
	}
}
