//go:build vmtest && linux

package vmtest

import (
	"testing"
)

func wrongDiskCases(b *diskBench) {
	b.Run(clearFour + "mkdir -p /mnt/stack; mdadm -q --create /dev/md/old --run --metadata=1.0 --level=1 --raid-devices=2 " + diskA + " " + diskB + `
		udevadm wait /dev/md/old; mkfs.ext4 -q /dev/md/old; mdadm --wait /dev/md/old || true; udevadm settle; mdadm -q --stop /dev/md/old`)
	b.refused("fs_setup: [{device: "+diskA+", filesystem: ext4, overwrite: true}]", "must not be used by itself", "a")
	b.refused("mounts: [["+diskA+", /mnt/stack, ext4]]", "must not be used by itself", "a")

	b.Run(clearFour + "mkfs.ext4 -q -L data " + diskA + "; cat " + diskA + " >" + diskB + "; udevadm settle")
	format := "fs_setup: [{device: " + diskA + ", filesystem: ext4, label: data}]\n"
	b.refused(format+"mounts: [[LABEL=data, /mnt/stack]]", "by /dev/disk/by-id", "a", "b")
	b.apply(format + "mounts: [[" + diskA + ", /mnt/stack]]")
	b.expect("lsblk -no SERIAL $(findmnt -no SOURCE /mnt/stack); umount /mnt/stack", "a")

	b.Run("mount -o ro,loop " + diskB + " /mnt/stack")
	b.refused("fs_setup: [{device: "+diskB+", filesystem: xfs, overwrite: true}]", "behind the loop device", "b")
	b.Run(clearFour)
}

func mountPointCases(b *diskBench) {
	on := func(device, filesystem, dir string) string {
		return "fs_setup: [{device: " + device + ", filesystem: " + filesystem + "}]\nmounts: [[" + device + ", " + dir + "]]\n"
	}
	b.Run(clearFour)
	b.apply("mounts: [["+diskA+", /mnt/stack]]", "going on without /mnt/stack")

	b.apply(on(diskA, "ext4", "/tmp") + "write_files: [{path: /tmp/note, content: hello}]")
	b.expect("findmnt -no FSTYPE -T /tmp/note | tail -1; stat -c %a /tmp; cat /tmp/note", "ext4 1777 hello")
	b.apply("mounts: [["+diskA+", /tmp, ext4, noatime]]", "new options hold only from the next boot")
	b.apply("mounts: [["+diskA+", /mnt/stack]]", "also mounts this filesystem at /tmp")
	b.Run("umount /tmp;" + clearFour)

	b.Run("mkdir /mnt/busy /mnt/owned /mnt/large; echo x >/mnt/owned/file; chown 7 /mnt/owned/file; head -c 70M /dev/zero >/mnt/large/file")
	b.Run("sleep 600 >>/mnt/busy/log 2>&1 & echo $! >/run/writer")
	b.apply(on(diskA, "ext4", "/mnt/busy"), `write to the old /mnt/busy, which the mount hides, until they are restarted: "sleep"`)
	b.Run("kill $(cat /run/writer); umount /mnt/busy;" + clearFour)

	out, _ := b.try(on(diskA, "vfat", "/mnt/owned"), "")
	contains(b.t, oneLine(out), "vfat holds no owners")
	out, _ = b.try(on(diskB, "ext4", "/mnt/large"), "")
	contains(b.t, oneLine(out), "No space left")
	b.expect("findmnt /mnt/large", "")
	b.Run("mount " + diskB + " /mnt/large")
	out, _ = b.try(on(diskB, "ext4", "/mnt/large"), "")
	contains(b.t, oneLine(out), "holds an unfinished copy")
	b.Run("umount /mnt/large; rm -r /mnt/large;" + clearFour)

	// The root's filesystem stays small, and the rest of the document is carried out.
	b.Run("mkfs.ext4 -q " + diskA + " 16M; mount " + diskA + " /mnt/stack; ln -s /bin/false /usr/local/sbin/resize2fs")
	b.apply("growpart: {devices: [/mnt/stack]}\nwrite_files: [{path: /run/after-growing}]", "/mnt/stack has not grown")
	b.Run("rm /run/after-growing")
	if _, status := b.try("growpart: {mode: growpart, devices: [/mnt/stack]}", ""); status == 0 {
		b.t.Error("mode: growpart passes over a failure")
	}
	b.Run("rm /usr/local/sbin/resize2fs;" + clearFour)
}

// No disk but the data disk has a serial number. A restart of the agent stands in for most reboots.
func TestDisksAtLaterBoots(t *testing.T) {
	disk := newDisk(t, withVaultTools.image)
	scratch, stranger := NewDrive(t, 32*MiB, Drive{}), NewDrive(t, 32*MiB, Drive{})
	boot := asInstance(1, signedDiskConfig(t, `
device_aliases: {ephemeral0: /dev/vdb}
fs_setup:
  - {device: ephemeral0, filesystem: ext4, replace_fs: ntfs}
  - {device: /dev/disk/by-id/virtio-data, filesystem: ext4, label: data}
mounts: [[ephemeral0, /mnt], [LABEL=data, /srv]]`))
	data := NewDrive(t, 32*MiB, Drive{Serial: "data"})
	mustRun(t, "mkfs.ntfs", "-FQq", scratch.File(t))
	mustRun(t, "mkfs.ntfs", "-FQq", stranger.File(t))
	before := mustRun(t, "cksum", stranger.File(t))

	boot.Drives = []*Drive{scratch, stranger, data}
	m := disk.Start(t, boot)
	m.finished(true)
	m.expect("findmnt -no SOURCE,FSTYPE /mnt; grep -c /dev/vdb /etc/fstab", "/dev/vdb ext4 0")
	for _, change := range []string{"mkfs.vfat -I /dev/vdd", "blkdiscard -qf /dev/vdd"} {
		m.Run("umount -q /srv /mnt || true; wipefs -aq /dev/vdd;" + change + "; udevadm trigger --settle /dev/vdd; systemctl restart textar-agent")
		contains(t, oneLine(m.finished(true)), "/srv is not mounted, as LABEL=data is not there")
		m.expect("findmnt -no SOURCE /mnt; lsblk -no LABEL /dev/vdd", "/dev/vdb")
	}
	m.PowerOff()

	boot.Drives = []*Drive{stranger, scratch, data}
	m = disk.Start(t, boot)
	contains(t, oneLine(m.finished(false)), "is not erased")
	m.expect("lsblk -no FSTYPE,MOUNTPOINT /dev/vdb", "ntfs")
	m.PowerOff()
	if after := mustRun(t, "cksum", stranger.File(t)); after != before {
		t.Error("the other disk has changed")
	}
}
