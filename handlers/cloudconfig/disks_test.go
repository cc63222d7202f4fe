//go:build linux

package cloudconfig

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
)

func TestBadDiskKeys(t *testing.T) {
	for doc, want := range map[string]string{
		"growpart: {mode: often}":                                          "one of auto",
		"growpart: {devices: [root]}":                                      "a mount point or a device",
		"resize_rootfs: later":                                             "true or false",
		"device_aliases: {a: /etc/passwd}":                                 "must be a device",
		"disk_setup: {/dev/../etc/passwd: {layout: true}}":                 "must be a device",
		"disk_setup: {sdb.1: {layout: true}}":                              "needs the whole disk",
		"disk_setup: {sdb: {layout: [60, 50]}}":                            "add up to 110",
		"disk_setup: {sdb: {layout: [101]}}":                               "from 1 to 100",
		"disk_setup: {sdb: {layout: [[50, 82, 1]]}}":                       "a percentage and a type",
		"disk_setup: {sdb: {layout: [[50, swap]]}}":                        "does not suit the table",
		"disk_setup: {sdb: {layout: true, overwrite: maybe}}":              "true or false",
		"fs_setup: [{filesystem: ext4}]":                                   "needs the key device",
		"fs_setup: [{device: sdb}]":                                        "needs a filesystem",
		"fs_setup: [{device: sdb, filesystem: ../../tmp/x}]":               "a type of filesystem",
		"fs_setup: [{device: sdb, filesystem: ext4, partition: first}]":    "number, auto, any or none",
		"fs_setup: [{device: sdb, filesystem: xfs, label: thirteen-long}]": "/dev/sdb: the label has 13 bytes",
		"fs_setup: [{device: sdb, cmd: mkfs %(label)s, label: a;b}]":       "shell line",
	} {
		t.Run(doc, func(t *testing.T) { wantError(t, newMachine(t, nil).tryPlan(doc), want) })
	}
}

func TestBadArraysAndVolumes(t *testing.T) {
	const mirror, vault = "raid_setup: [{name: a, level: 1, devices: [sdb, sdc]}]\n", "luks_setup: [{name: v, device: sdb, key_file: /srv/key}]\n"
	for _, c := range [][2]string{
		{"raid_setup: [{name: a, level: 1}]", "needs the key devices"},
		{"raid_setup: [{name: a, level: 4, devices: [sdb, sdc]}]", "0, 1, 5, 6 or 10"},
		{"raid_setup: [{name: a, level: 6, devices: [sdb, sdc, sdd]}]", "at least 4 devices"},
		{"raid_setup: [{name: a, level: 1, devices: [sdb, /dev/sdb]}]", "listed twice"},
		{"raid_setup: [{name: a, level: 1, devices: [sdb, /etc/passwd]}]", "must be a device"},
		{"raid_setup: [{name: a, level: 0, devices: [sdb, sdc], replace: true}]", "cannot rebuild"},
		{"raid_setup: [{name: a, level: 0, devices: [sdb, ephemeral0]}]", "mixes scratch disks"},
		{"raid_setup: [{name: a, level: 0, devices: [ephemeral0.1, ephemeral1]}]", "whole scratch disk"},
		{"raid_setup: [{name: ../a, level: 1, devices: [sdb, sdc]}]", "must start with a letter"},
		{"raid_setup: [{name: a b, level: 1, devices: [sdb, sdc]}]", "must start with a letter"},
		{"raid_setup: [{name: a, level: 1, devices: [sdb, sdc]}, {name: a, level: 1, devices: [sdd, sde]}]", "makes /dev/md/a too"},
		{mirror + "disk_setup: {/dev/md/a: {layout: true}}", "used before it is made"},
		{"luks_setup: [{name: v, device: /dev/mapper/v, key_file: /key}]", "used before it is made"},
		{"luks_setup: [{name: v, device: sdb}]", "needs tpm2 or key_file"},
		{"luks_setup: [{name: v, device: sdb, tpm2: true}]", "needs recovery or key_file"},
		{"luks_setup: [{name: v, device: sdb, tpm2: {pcrs: [24]}, key_file: /key}]", "from 0 to 23"},
		{"luks_setup: [{name: v, device: sdb, tpm2: true, recovery: age1typo}]", "must be a public key"},
		{"luks_setup: [{name: v, device: sdb, key_file: '/a key'}]", "goes into crypttab"},
		{vault + "mounts: [[/dev/mapper/v, /srv]]", "inside the volume that it is to unlock"},
	} {
		t.Run(c[0], func(t *testing.T) { wantError(t, newMachine(t, nil).tryPlan(c[0]), c[1]) })
	}
}

func TestArraysAndVolumesComeBetweenTablesAndFilesystems(t *testing.T) {
	recipient, _ := testKey(t, 1)
	got := outline(t, `
fs_setup: [{device: /dev/mapper/v, filesystem: xfs}, {device: /dev/md/fast, filesystem: ext4}]
luks_setup: [{name: v, device: /dev/md/a, tpm2: {pcrs: [7]}, recovery: "`+strings.TrimSpace(recipient)+`"}]
raid_setup: [{name: a, level: 1, devices: [sdb.1, sdc]}, {name: fast, level: 0, devices: [ephemeral0, ephemeral1]}]
disk_setup: {sdb: {layout: true}}`)
	for i, want := range []string{
		"early per-instance /dev/sdb (not seen yet): make the partition table",
		"early per-boot /dev/sdb1, /dev/sdc (not seen yet): make the RAID 1 array /dev/md/a if",
		"early per-boot ephemeral0, ephemeral1 (not seen yet): make the RAID 0 array",
		"early per-boot /dev/md/a (not seen yet): make the LUKS volume /dev/mapper/v (unlocked by the TPM or a recovery key)",
		"early per-instance /dev/mapper/v (not seen yet): make xfs", "early per-boot /dev/md/fast (not seen yet): make ext4",
	} {
		if i >= len(got) || !strings.HasPrefix(got[i], want) {
			t.Fatalf("no %q at %d in\n%s", want, i, strings.Join(got, "\n"))
		}
	}
}

func TestFstabSplitsAtSpacesAndTabsAlone(t *testing.T) {
	const image = "LABEL=data /data ext4 defaults 0 2\n"
	for _, source := range []string{"host:/a\u00a0/data", "host:/a\u3000/data", "\u00a0"} {
		m := newMachine(t, map[string]string{"etc/fstab": image})
		m.applyTwice(`mounts: [["` + source + `", /net, nfs]]`)
		m.want("etc/fstab", image+source+"\t/net\tnfs\tdefaults,nofail\t0\t2\n")
	}
}

func TestManyMountsAreSortedAndEarly(t *testing.T) {
	doc := "mounts:\n"
	for i := range 500 {
		doc += fmt.Sprintf("- [LABEL=%d, /a/%[1]d]\n", i)
	}
	got := outline(t, doc+"- [LABEL=a, /a]")
	if len(got) != 502 || !strings.HasPrefix(got[0], "early per-instance mount LABEL=a at /a ") || !strings.HasPrefix(got[500], "early per-instance mount LABEL=499") {
		t.Errorf("got %d actions, the first being %s", len(got), got[0])
	}
}

func TestAnOldMountPointIsNamed(t *testing.T) {
	m := newMachine(t, nil)
	m.apply("mounts: [[LABEL=data, /old]]")
	m.apply("mounts: [[LABEL=data, /new]]")
	m.wantWarning("also mounts this filesystem at /old")
}

func TestDisksAreLeftAloneUnderAnotherRoot(t *testing.T) {
	m := newMachine(t, nil)
	m.applyTwice(`
growpart: {mode: auto}
device_aliases: {data: /dev/disk/by-id/x.1, fast: nvme1n1, ephemeral1: xvdb}
disk_setup: {data: {layout: true}}
fs_setup: [{device: data.1, filesystem: ext4}, {device: fast, partition: 2, filesystem: xfs}]
mounts:
- [data, /home]
- [fast.2, /var/lib/db, xfs, noatime]
- [ephemeral0, /mnt]
- [ephemeral1, /scratch, auto, defaults]
- [swap, none, swap, sw]
- [host:/var, /var/shared, nfs]`)
	if len(m.effects.Actions) > 0 {
		t.Errorf("it plans %+v", m.effects.Actions)
	}
	m.want("etc/fstab", "/dev/disk/by-id/x.1-part1\t/home\tauto\tdefaults,nofail,x-systemd.before=local-fs.target\t0\t2\n"+
		"/dev/nvme1n1p2\t/var/lib/db\txfs\tnoatime\t0\t2\n/dev/xvdb\t/scratch\tauto\tdefaults,nofail\t0\t2\nhost:/var\t/var/shared\tnfs\tdefaults,nofail\t0\t2\n")
	for _, warning := range []string{"growing is left out", "partitioning and formatting is left out", "no scratch disk ephemeral0", "swap device is not known", "/dev/nvme1n1p2 may be another disk"} {
		m.wantWarning(warning)
	}
}

// outline returns the actions that a document comes to on a running system, with no look at any disk.
func outline(t *testing.T, doc string) []string {
	t.Helper()
	m := newMachine(t, nil)
	var effects dispatch.Effects
	m.Handlers.Register("text/cloud-config", dispatch.HandlerFunc(func(ctx context.Context, req *dispatch.Request) (_ dispatch.Effects, err error) {
		req.NoRoot = true
		effects, err = plan(ctx, req)
		return dispatch.Effects{}, err
	}))
	must(t, m.tryPlan(doc))
	var actions []string
	for _, a := range effects.Actions {
		actions = append(actions, strings.Join(strings.Fields(fmt.Sprint(a.Phase, " ", a.Frequency, " ", a.Summary, " ", a.Mounts, a.Creates)), " "))
	}
	return actions
}

func TestTheOrderOfDiskSteps(t *testing.T) {
	got := outline(t, `
packages: [nfs-common]
users: [alice]
swap: {filename: /home/swap, size: 1M}
mounts: [[host:/a, /net, nfs], [LABEL=home, /home], [ephemeral0.1, /mnt]]
fs_setup: [{device: ephemeral0.1, filesystem: ext4, label: None}, {device: sdb, filesystem: FAT, label: home, overwrite: true}]
disk_setup: {ephemeral0: {layout: true}, sdc: {layout: false}}
resize_rootfs: noblock
bootcmd: ["true"]`)
	want := []string{
		"early per-boot run", "early per-boot grow / if there is room", "early per-boot ephemeral0 (not seen yet): make the partition table if it is blank",
		"early per-boot ephemeral0 (not seen yet): make ext4 if", `early per-instance /dev/sdb (not seen yet): make vfat "home" unless it matches; MAY DESTROY`,
		"early per-instance mount LABEL=home at /home [home]", "early per-boot mount ephemeral0 at /mnt",
		"late make the swap file /home/swap, if it is missing [] [home/swap ", "early create the user alice", "install nfs-common", "run mount -a and swapon -a",
	}
	rest := strings.Join(got, "\n")
	for _, part := range want {
		var found bool
		if _, rest, found = strings.Cut(rest, part); !found {
			t.Fatalf("no %q in its place among\n%s", part, strings.Join(got, "\n"))
		}
	}
}

func TestWhatGrows(t *testing.T) {
	for doc, want := range map[string]string{
		"growpart: {mode: auto}":             "grow / if there is room [",
		"growpart: {mode: off}":              "grow / if there is room [",
		"growpart: {devices: [/data, sdb1]}": "grow /data if there is room, /dev/sdb1 if there is room, / if",
	} {
		if got := outline(t, doc); len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%s: got %q, want %q", doc, got, want)
		}
	}
}

func TestFstabHasParentsFirst(t *testing.T) {
	m := newMachine(t, nil)
	m.applyTwice("mounts: [[/a/b/c, /c, none, bind], [sdc, /a/b], [sdd, none, swap], [sdb, /a]]")
	var sources []string
	for line := range strings.Lines(m.read("etc/fstab")) {
		sources = append(sources, strings.Fields(line)[0])
	}
	if got := strings.Join(sources, " "); got != "/dev/sdd /dev/sdb /dev/sdc /a/b/c" {
		t.Errorf("the order is %s", got)
	}
}

func TestPasswordsStayOutOfFstab(t *testing.T) {
	m := newMachine(t, nil)
	m.applyTwice(`mounts:
- [//host/share, "/mnt/a,b", cifs, "username=me,password=S,,E CRET,vers=3"]
- [host:/, /ceph, ceph, "name=me,secret=key"]`)
	m.want("etc/fstab", "//host/share\t/mnt/a,b\tcifs\tusername=me,vers=3,credentials=/etc/fstab.credentials/mnt%2Fa%2Cb\t0\t2\n"+
		"host:/\t/ceph\tceph\tname=me,secret=key\t0\t2\n")
	m.want("etc/fstab.credentials/mnt%2Fa%2Cb", "password=S,E CRET\n")
	m.wantMode("etc/fstab.credentials/mnt%2Fa%2Cb", 0o600)
	m.wantWarning("mounts[1]: puts a secret in /etc/fstab")
}

func TestTheSwapFilePassesThePolicy(t *testing.T) {
	m := newMachine(t, map[string]string{"sbin/mkswap": "#!/bin/sh\n"})
	wantError(t, m.tryPlan("swap: {filename: /etc/textar-agent/policy.d/x.yaml, size: 1M}"), "protect_agent")
}
