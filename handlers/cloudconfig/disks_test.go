//go:build linux

package cloudconfig

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/disk"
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

func TestDisksAreLeftAloneUnderAnotherRoot(t *testing.T) {
	m := newMachine(t, nil)
	m.applyTwice(`
growpart: {mode: auto}
device_aliases: {data: /dev/disk/by-id/x.1, fast: nvme1n1, ephemeral1: xvdb}
disk_setup: {data: {layout: true}}
fs_setup: [{device: data.1, filesystem: ext4}]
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
	for _, warning := range []string{"growing is left out", "partitioning and formatting is left out", "no scratch disk ephemeral0", "swap device is not known"} {
		m.wantWarning(warning)
	}
}

func TestWhichMountsAreEarly(t *testing.T) {
	var all []localMount
	for _, line := range []string{
		"/data/docker /var/lib/docker none bind", "/dev/sdc /data/inner xfs defaults", "/dev/sdx /data ext4 noauto", "LABEL=a /data auto nofail",
		"host:/a /net nfs defaults", "/dev/sdd /net/local ext4 defaults", "/net/a /a none bind", "/made/later /b none bind", "/srv /c none bind,ro",
		"/dev/sde /iscsi ext4 _netdev", "/dev/sdf /ntfs ntfs-3g defaults", "/image /loop ext4 defaults", "tmpfs /cache tmpfs size=1M",
		"/dev/sdg /database auto x-systemd.requires=cloud-init.service",
	} {
		f := strings.Fields(line)
		all = append(all, localMount{Mount: disk.Mount{Source: f[0], Dir: f[1], Type: f[2], Options: f[3]}})
	}
	early, late := splitMounts(all, func(name string) bool { return name == "/srv" })
	var got []string
	for _, m := range append(append(early, localMount{Mount: disk.Mount{Dir: "|"}}), late...) {
		got = append(got, m.Dir)
	}
	if want := "/data /var/lib/docker /data/inner /c /cache /database | /net /net/local /a /b /iscsi /ntfs /loop"; strings.Join(got, " ") != want {
		t.Errorf("got  %s\nwant %s", strings.Join(got, " "), want)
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
