//go:build vmtest && linux

package vmtest

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// A diskBench is a running guest with many disks, on which cloud-configs are applied by hand.
type diskBench struct {
	*Machine
	t    *testing.T
	runs int
}

// try applies a cloud-config as a new instance would, with a state of its own.
func (b *diskBench) try(config, flags string) (string, int) {
	b.t.Helper()
	b.runs++
	bundle := base64.StdEncoding.EncodeToString([]byte(signedDiskConfig(b.t, config)))
	return b.Try(fmt.Sprintf("echo %s | base64 -d >/run/b.textar; textar-agent --state-dir /run/state%d %s /run/b.textar", bundle, b.runs, flags))
}

// oneLine undoes the wrapping of a plan's rows.
func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

func (b *diskBench) apply(config string, says ...string) {
	b.t.Helper()
	out, status := b.try(config, "")
	if status != 0 {
		b.t.Errorf("exit status %d for:\n%s\n%s", status, config, out)
	}
	contains(b.t, oneLine(out), says...)
}

// refused checks that a cloud-config fails, and leaves every byte of the disks as it was.
func (b *diskBench) refused(config, says string, serials ...string) {
	b.t.Helper()
	sum := "cd /dev/disk/by-id; cksum virtio-" + strings.Join(serials, " virtio-")
	before := b.Run(sum)
	out, status := b.try(config, "")
	if status == 0 || b.Run(sum) != before {
		b.t.Errorf("exit status %d, or a disk has changed, for:\n%s\n%s", status, config, out)
	}
	contains(b.t, oneLine(out), says)
}

// documented returns the example of the manual's page on disks that holds a word.
func documented(t *testing.T, word string) string {
	t.Helper()
	return exampleIn(t, "disks.md", word)
}

// exampleIn returns the first example on a page of the manual that holds a word.
func exampleIn(t *testing.T, name, word string) string {
	t.Helper()
	page, err := os.ReadFile("../../../docs/" + name)
	if err != nil {
		t.Fatal(err)
	}
	for _, rest := range regexp.MustCompile("```(yaml|sh)\n").Split(string(page), -1)[1:] {
		if example, _, _ := strings.Cut(rest, "```"); strings.Contains(example, word) {
			return example
		}
	}
	t.Fatalf("no example holds %q", word)
	return ""
}

// scratchDrive looks like one of GCE's local disks. Each call gives a blank one.
func scratchDrive(t *testing.T) []string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "scratch.img")
	mustRun(t, "truncate", "-s", "64M", file)
	return []string{
		"-drive", "if=none,id=scratch,format=raw,cache=unsafe,file=" + file, "-device", "virtio-scsi-pci,id=local",
		"-device", "scsi-hd,bus=local.0,drive=scratch,vendor=Google,product=EphemeralDisk",
	}
}

func benchDrives(t *testing.T) []*Drive {
	drives := []*Drive{
		NewDrive(t, 2*GiB, Drive{Bus: NVMe, Serial: "4k", SectorSize: 4096}),
		NewDrive(t, 3072*GiB, Drive{Serial: "huge"}),
		NewDrive(t, 2*GiB, Drive{Serial: "data"}),
		NewDrive(t, GiB, Drive{Serial: "grow"}),
	}
	for _, serial := range []string{"a", "b", "left", "right"} {
		drives = append(drives, NewDrive(t, 64*MiB, Drive{Serial: serial}))
	}
	return drives
}

// The cases run in one guest. Filesystems that are mounted elsewhere stand in for the root.
func TestDisksCases(t *testing.T) {
	g := partitioned
	g.packages = vaultPackages
	disk := newDisk(t, g.image)
	boot := Boot{Drives: benchDrives(t)}
	b := &diskBench{Machine: disk.Start(t, boot), t: t}
	b.finished(true)
	for _, c := range []struct {
		name string
		run  func(*diskBench)
	}{
		{"refusals", refusalCases}, {"overwrite", overwriteCases}, {"example", exampleCase}, {"sizes", sizeCases},
		{"growing", growCases}, {"mounts", mountCases}, {"wrong_disks", wrongDiskCases}, {"mount_points", mountPointCases},
		{"arrays", arrayCases}, {"volumes", volumeCases},
	} {
		t.Run(c.name, func(sub *testing.T) {
			b.t, b.Machine.t = sub, sub
			defer func() { b.t, b.Machine.t = t, t }()
			c.run(b)
		})
	}
}

const (
	diskA = "/dev/disk/by-id/virtio-a"
	diskB = "/dev/disk/by-id/virtio-b"
	// clearAB makes those two blank again.
	clearAB = "for d in " + diskA + " " + diskB + "; do blkdiscard -qf $d; blockdev --rereadpt $d; udevadm trigger --settle $d; done\n"
)

func refusalCases(b *diskBench) {
	both := "fs_setup: [{device: " + diskA + ", filesystem: ext4}, {device: " + diskB + ", filesystem: ext4, partition: none%s}]"
	b.Run("mkfs.vfat -I -n OLD " + diskB)
	b.refused(fmt.Sprintf(both, ""), `it holds vfat "OLD"`, "a", "b")
	b.Run("mount -o ro " + diskB + " /mnt")
	b.refused(fmt.Sprintf(both, ", overwrite: true"), "is mounted at /mnt", "a", "b")
	b.Run("umount /mnt; unshare -m sh -c 'mount -o ro " + diskB + " /mnt; echo $$ >/run/holder; exec sleep 600' >/dev/null 2>&1 &\n" +
		"until [ -s /run/holder ]; do sleep 0.1; done")
	b.refused(fmt.Sprintf(both, ", overwrite: true"), "the kernel says that it is busy", "a", "b")
	b.Run("pid=$(cat /run/holder); kill $pid; while [ -e /proc/$pid/ns/mnt ]; do sleep 0.1; done; head -c 4096 /dev/urandom >" + diskB)
	b.refused(fmt.Sprintf(both, ""), "is not blank", "a", "b")
	b.refused("disk_setup: {/dev/vda: {layout: [50, 25, 25], overwrite: true}}", "/dev/vda1 is mounted at /", "a")
	b.refused("fs_setup: [{device: /dev/vda15, filesystem: swap}, {device: /dev/vda, filesystem: xfs}]", "is the root's disk", "a")
	b.expect("wipefs /dev/vda15", "")
	b.Run(clearAB)
}

func overwriteCases(b *diskBench) {
	b.Run("echo ,,7 | sfdisk -q " + diskA + "; udevadm wait " + diskA + "-part1; mkfs.ntfs -Qq -L old " + diskA + "-part1")
	config := "disk_setup: {" + diskA + ": {table_type: gpt, layout: [60, [40, 82]], overwrite: true}}\n" +
		"fs_setup: [{device: " + diskA + "-part1, filesystem: ext4, label: new, overwrite: true}, {device: " + diskA + ", filesystem: swap}]"
	plan, _ := b.try(config, "--dry-run")
	b.t.Log(plan)
	contains(b.t, oneLine(plan), `DESTROY MBR [1: 63 MiB, ntfs "old"] and all data in it; make GPT`)
	b.expect("blkid -p -o value -s TYPE "+diskA+"-part1", "ntfs")
	b.apply(config)
	b.Run("swapon " + diskA + "-part2; swapoff -a; mount LABEL=new /mnt; echo precious >/mnt/data; umount /mnt")
	b.apply(config, `keep ext4 "new"`)
	b.expect("mount LABEL=new /mnt; cat /mnt/data; umount /mnt", "precious")
	b.apply("fs_setup: [{device: " + diskA + ", filesystem: ext4, label: bare, partition: none, overwrite: true}]")
	b.expect("lsblk -nro TYPE,LABEL "+diskA, "disk bare")

	// The link stands in for a disk that is attached late.
	b.Run("(sleep 20; ln -s $(readlink -f " + diskB + ") /dev/disk/by-id/late) >/dev/null 2>&1 &")
	b.apply("fs_setup: [{device: /dev/disk/by-id/late, filesystem: vfat, label: LATE}]")
	b.expect("lsblk -nro LABEL "+diskB, "LATE")
	b.Run(clearAB)
}

func exampleCase(b *diskBench) {
	b.apply(documented(b.t, "virtio-data"))
	b.expect("findmnt -no FSTYPE,LABEL /home; findmnt -no FSTYPE,LABEL /srv; findmnt --verify >/dev/null; umount /srv", "xfs home ext4 srv")
	b.Run("sed -i /LABEL=srv/d /etc/fstab")
}

func sizeCases(b *diskBench) {
	b.apply(`
disk_setup: {/dev/nvme0n1: {layout: [50, 50]}, /dev/disk/by-id/virtio-huge: {layout: true}}
fs_setup: [{device: /dev/nvme0n1p2, filesystem: xfs, label: 4k}, {device: /dev/disk/by-id/virtio-huge, filesystem: btrfs, label: huge}]
mounts: [[LABEL=4k, /mnt/4k], [LABEL=huge, /mnt/huge]]`)
	b.expect("lsblk -nro PTTYPE,SIZE,MOUNTPOINT /dev/nvme0n1p2 /dev/disk/by-id/virtio-huge-part1 | sort", "dos 1023M /mnt/4k gpt 3T /mnt/huge")
	b.Run(`umount /mnt/4k /mnt/huge; sed -i '/\/mnt\//d' /etc/fstab; wipefs -aq /dev/nvme0n1p2 /dev/disk/by-id/virtio-huge-part1`)
}

func growCases(b *diskBench) {
	b.Run(`cd /dev/disk/by-id; mkdir /mnt/grow
		make() { printf "label: $2\n$3" | flock $1 sfdisk -q -W always $1 2>/dev/null; udevadm trigger --settle $(realpath $1); }
		make /dev/nvme0n1 dos ',400M\n'; mkfs.xfs -qf /dev/nvme0n1p1; mount /dev/nvme0n1p1 /mnt/4k
		make virtio-huge gpt ',200M\n'; udevadm settle; mkfs.btrfs -qf virtio-huge-part1; mount virtio-huge-part1 /mnt/huge
		make virtio-grow gpt 'start=1M,size=100M\nstart=600M,size=100M\n'; udevadm settle; mkfs.ext4 -q virtio-grow-part1; mount virtio-grow-part1 /mnt/grow
		for dir in 4k huge grow; do echo kept >/mnt/$dir/file; done`)
	b.apply("growpart: {devices: [/mnt/4k, /mnt/huge, /dev/disk/by-id/virtio-grow-part1, /run]}", "/run is on tmpfs")
	b.expect(sizeInGiB("/mnt/4k")+";"+sizeInGiB("/mnt/huge")+"; cat /mnt/4k/file /mnt/huge/file /mnt/grow/file", "2G 3072G kept kept kept")
	b.expect("lsblk -nro SIZE /dev/disk/by-id/virtio-grow; df -B100M --output=size /mnt/grow | tail -1", "1G 599M 100M 6")
	b.apply("growpart: {devices: [/mnt/4k, /mnt/huge, /mnt/grow]}", "come after", "grow /mnt/4k if there is room, /mnt/huge if there is room")
	b.Run("umount /mnt/4k /mnt/huge /mnt/grow")
}

func mountCases(b *diskBench) {
	b.Run("mkdir -p /opt/app; echo old >/opt/app/file")
	b.apply(`
fs_setup: [{device: ` + diskA + `, filesystem: ext4, label: outer}, {device: ` + diskB + `, filesystem: ext4, label: "in ner"}]
mounts:
  - [/mnt/outer/inner/app, /opt/app, none, bind]
  - ["LABEL=in ner", /mnt/outer/inner]
  - [LABEL=outer, /mnt/outer]
write_files: [{path: /opt/app/new, content: new}]`)
	b.expect("findmnt -no LABEL -T /opt/app/new; cat /mnt/outer/inner/app/*", "in ner old new")
	b.refused("mounts: [[LABEL=srv, /mnt/outer]]", "would hide", "left")
	b.expect("umount /opt/app; umount -R /mnt/outer; mount -a; cat /opt/app/new", "new")
	b.Run("umount /opt/app; umount -R /mnt/outer")
}

// The first boot also copies its root to a disk with LVM, for the second.
func TestDisksScratchAndLVM(t *testing.T) {
	disk := newDisk(t, partitioned.image)
	lvm := NewDrive(t, 3*GiB, Drive{})
	boot := asInstance(1, signedDiskConfig(t, documented(t, "ephemeral0")))
	boot.Drives, boot.Args = []*Drive{lvm}, scratchDrive(t)
	m := disk.Start(t, boot)
	m.finished(true)
	m.expect("touch /mnt/old; findmnt -no SOURCE,FSTYPE /mnt", "/dev/sda ext4")
	m.Run(`echo ,,8e | sfdisk -q /dev/vdb; udevadm settle; vgcreate vg /dev/vdb1; lvcreate -l 100%FREE -n root vg; mkfs.xfs -L root /dev/vg/root
		mount /dev/vg/root /media; cp -ax /. /media; umount /media`)
	m.PowerOff()

	// The scratch disk comes back blank, and then as Azure's does.
	lvm.Resize(t, 10*GiB)
	boot.Drives, boot.Args = nil, scratchDrive(t)
	m = disk.WithRoot(lvm).Start(t, boot)
	m.finished(true)
	m.expect("findmnt -no SOURCE,FSTYPE /;"+sizeInGiB("/"), "/dev/mapper/vg-root xfs 10G")
	m.expect("findmnt -no SOURCE,FSTYPE /mnt; ls /mnt", "/dev/sda ext4 lost+found")
	m.Run("umount /mnt; wipefs -aq /dev/sda; echo ,,7 | sfdisk -q /dev/sda; udevadm settle; mkfs.ntfs -Qq /dev/sda1; systemctl restart textar-agent")
	m.finished(true)
	m.expect("findmnt -no SOURCE,FSTYPE /mnt", "/dev/sda1 ext4")
}
