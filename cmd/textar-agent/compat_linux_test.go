package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// What a release wrote has to open in every later one. The files are never edited.
func TestVersion1StillOpens(t *testing.T) {
	opens(t, "v1", map[string]fixtureUse{
		"the bundle and the policy": {
			`agent root bundle.textar; cd root; cat log srv/link; od -An -tx1 etc/binary; stat -c %a etc/text srv/dir`,
			"boot instance once runcmd plugin text 00 01 02 640 750",
		},
		"the report": {
			`textar-agent status --state-dir state --root root | grep -v ^SHA | head -n 4`,
			"Result done Source nocloud /var/lib/cloud/seed/nocloud Instance fixture-1 Signed by ops, pgp",
		},
		"the stored bundle": {`mkdir root; agent root boot --state-dir state; ls root; cat root/log`, "log boot"},
		"the journal":       {`agent root bundle.textar --state-dir state; cat root/log`, "boot"},
		"a new instance": {
			`seed=root/var/lib/cloud/seed/nocloud; mkdir -p $seed; cp bundle.textar $seed/user-data; echo 'instance-id: 2' >$seed/meta-data
			agent root boot --state-dir state; cat root/log`,
			"boot instance runcmd plugin",
		},
		"an update lists what the release made, and prunes none of it": {
			`agent root bundle.textar; textar-agent keygen --no-passphrase -o new; mkdir policy.d; echo 'keys: [{file: ../new.pub}]' >policy.d/new.yaml
			sed -i 's/threshold: 2/threshold: 1/' policy.yaml
			for day in 1 2; do
				mkdir -p $day/srv; echo $day >$day/srv/new$day; textar-agent pack $day --date 2027-01-0$day --audience fixture -o $day.textar --key new.key
				textar-agent update --prune $day.textar --policy policy.yaml --root root --state-dir state --json | grep -A2 -E '"name": "(etc/text|srv/new1)"' | cut -c1-40
			done
			cat root/etc/text; ls root/srv/new*`,
			`"name": "etc/text", "pruned": false, "reason": "the agent that ran the "name": "srv/new1", "pruned": true } text root/srv/new2`,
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

// Each fixture is a root that the release booted under a standalone policy, as
// record.sh beside them shows. Its owner has since renamed the host and taken the
// platform's key away. However the agent goes on, it does only what is still due.
func TestStandaloneBootsGoOn(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ssh-keygen")
	testenv.NeedTool(t, "busybox")
	const (
		prepare = `install -D "$(command -v busybox)" root/bin/sh
			mkdir -p root/etc/ssh root/home/admin/.ssh
			for kind in ed25519 ecdsa; do ssh-keygen -q -t $kind -N '' -f root/etc/ssh/ssh_host_${kind}_key; done
			echo renamed >root/etc/hostname
			# A run that was killed has no record of adding the key, so there it stays, and must not be doubled.
			keys=root/home/admin/.ssh/authorized_keys
			if ls root/var/lib/textar-agent/journal-* >&2; then touch $keys; else : >$keys; fi
			chown -R 1000:1000 root/home/admin
			cp -R root before
			# step prints what a command's scripts and tools have logged.
			step() { : >root/log; textar-agent "$@" --policy policy.yaml --root root >&2; cat root/log; echo /; }
			bundle=root/var/lib/cloud/seed/nocloud/user-data
		`
		compare = `
			diff -r --no-dereference before/etc root/etc; diff -r before/home root/home
			textar-agent status --policy policy.yaml --root root | head -n 1`
	)
	for fixture, c := range map[string]struct{ due, eachBoot string }{
		"finished":     {"hook each-boot", "hook each-boot"},
		"killed":       {"hook middle each-boot last", "hook each-boot"},
		"parts":        {"bootcmd-one bootcmd-four", "bootcmd-one bootcmd-four"},
		"parts-killed": {"bootcmd-one bootcmd-four runcmd-three runcmd-four", "bootcmd-one bootcmd-four"},
	} {
		t.Run(fixture, func(t *testing.T) {
			t.Parallel()
			want := c.due + " / " + c.eachBoot + " / Result done"
			opens(t, "1a2d63d/"+fixture, map[string]fixtureUse{
				"in one process":          {prepare + "step boot; step boot" + compare, want},
				"in two stages":           {prepare + "step boot --network-stage; step boot; step boot" + compare, "/ " + want},
				"with the seed gone":      {prepare + "rm -r root/var/lib/cloud; step boot; step boot" + compare, want},
				"by hand, after the boot": {prepare + "step boot; step $bundle" + compare, want},
				"by hand, before a boot":  {prepare + "step $bundle; step boot" + compare, want},
			})
		})
	}
	t.Run("no-bundle", func(t *testing.T) {
		t.Parallel()
		const want = "/ / Result nothing to do"
		opens(t, "1a2d63d/no-bundle", map[string]fixtureUse{
			"in one process": {prepare + "step boot; step boot" + compare, want},
			"in two stages":  {prepare + "step boot --network-stage; step boot" + compare, want},
			// The comparison can fail: on a new instance, each job is due again.
			"a new instance": {
				prepare + `sed -i s/fixture-3/new/ root/var/lib/cloud/seed/nocloud/meta-data; step boot
				cat root/etc/hostname; cut -d' ' -f1 $keys
				cmp -s before/etc/ssh/ssh_host_ed25519_key root/etc/ssh/ssh_host_ed25519_key || echo fresh`,
				"/ web1 ssh-ed25519 fresh",
			},
		})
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
