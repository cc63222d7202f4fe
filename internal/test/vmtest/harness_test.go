//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
)

func TestHarnessNetwork(t *testing.T) {
	for variant, tt := range map[Variant]struct{ file, content, daemons string }{
		Networkd:       {"etc/systemd/network/a.network", "[Match]\nMACAddress=52:54:00:00:00:02\n[Network]\nDHCP=ipv4\n", "active inactive"},
		NetworkManager: {"etc/NetworkManager/conf.d/a.conf", "[main]\nno-auto-default=52:54:00:00:00:01\n", "inactive active"},
	} {
		t.Run(string(variant), func(t *testing.T) {
			key := NewSSHKey(t)
			disk := newDisk(t, guest{variant: variant, noAgent: true,
				files: map[string]string{tt.file: tt.content, "root/.ssh/authorized_keys": key.Public}}.image)
			n := NewNetwork(t)
			cards := []Card{n.Card("52:54:00:00:00:01"), n.Card("52:54:00:00:00:02", "192.0.2.1/24", "2001:db8::1/64")}
			dhcp := n.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10")
			url := n.Serve("192.0.2.1:80", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "mock") }))
			n.Listen("[2001:db8::1]:80")
			if got := n.Run("ip -br link | cut -d' ' -f1 | grep -v tap; ip route show default"); got != "lo" {
				t.Errorf("the namespace has more than its taps: %s", got)
			}

			m := disk.Start(t, Boot{Cards: cards})
			m.expect("ls /etc/ssh/ssh_host_* /usr/bin/cloud-init 2>/dev/null", "")
			m.expect("systemctl is-active systemd-networkd NetworkManager", tt.daemons)
			m.expect("cat /sys/class/net/e*/address", cards[0].MAC+" "+cards[1].MAC)
			m.Run("modprobe -a udf bonding 8021q bridge xfs dm-crypt raid1")
			m.Run(`ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
				systemctl reset-failed; systemctl restart ssh`)
			if got := n.SSH(key, "root@192.0.2.10", "curl -sS "+url); got != "mock" {
				t.Errorf("the guest fetched %q", got)
			}
			contains(t, dhcp.Log(), "DHCPACK(tap1) 192.0.2.10 "+cards[1].MAC)
		})
	}
}

// To save a boot, this guest also has the less usual kinds of root disk.
func TestHarnessCloudInit(t *testing.T) {
	disk := newDisk(t, guest{variant: CloudInitNetworkd, noAgent: true, layout: Layout{Table: "dos", Filesystem: "btrfs"}}.image)
	disk.Bus = NVMe
	n, key := NewNetwork(t), NewSSHKey(t)
	boot := cidata(t, "i-1", "#cloud-config\nssh_authorized_keys: ["+key.Public+"]\n")
	boot.Cards = []Card{n.Card("52:54:00:00:00:01", "192.0.2.1/24")}
	n.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10")
	m := disk.Start(t, boot)
	m.expect("findmnt -no SOURCE,FSTYPE /; lsblk -dno PTTYPE /dev/nvme0n1", "/dev/nvme0n1p1 btrfs dos")
	contains(t, m.Run("cloud-init status --wait --long"), "status: done")
	contains(t, n.SSH(key, "debian@192.0.2.10", "sudo cloud-init --version"), " 25.")
}

// The first boot copies its root to XFS on LVM, and the second boots from that.
func TestHarnessDisks(t *testing.T) {
	disk := newDisk(t, guest{noAgent: true, packages: []string{"hello"}, layout: Layout{Table: "gpt", SectorSize: 4096}}.image)
	disk.Resize(t, 40*GiB)
	disk.Add(t, "srv/added", "added")
	a, b := NewDrive(t, GiB, Drive{Serial: "a"}), NewDrive(t, 3*GiB, Drive{Serial: "b"})
	nvme := NewDrive(t, 3072*GiB, Drive{Bus: NVMe, Serial: "n", SectorSize: 4096})
	scsi := NewDrive(t, MiB, Drive{Bus: SCSI, Serial: "s"})

	m := disk.Start(t, Boot{Drives: []*Drive{a, b, nvme, scsi}, Args: []string{"-smbios", "type=1,serial=extra"}})
	m.expect("udevadm settle; lsblk -dnr -x NAME -o NAME,SIZE,LOG-SEC,SERIAL", "nvme0n1 3T 4096 n sda 1M 512 s vda 40G 4096 vdb 1G 512 a vdc 3G 512 b")
	m.expect("findmnt -no SOURCE /; lsblk -nr -x START -o NAME /dev/vda?*", "/dev/vda1 vda15 vda1")
	m.expect("hello; cat /srv/added /sys/class/dmi/id/product_serial", "Hello, world! addedextra")
	m.Run(`echo kept | tee /dev/sda /dev/vdb /srv/written
		vgcreate vg /dev/vdc; lvcreate -l 100%FREE -n root vg; mkfs.xfs -L root /dev/vg/root
		mount /dev/vg/root /mnt; cp -ax /. /mnt; umount /mnt`)
	m.PowerOff()
	for _, file := range []string{scsi.File(t), filepath.Join(disk.Dump(t, "srv"), "srv/written")} {
		if data, err := os.ReadFile(file); err != nil || string(data[:4]) != "kept" {
			t.Errorf("%s does not hold what the guest wrote (%v)", file, err)
		}
	}

	m = disk.WithRoot(b).Start(t, Boot{Drives: []*Drive{a}})
	m.expect("findmnt -no SOURCE,FSTYPE /; head -1 /dev/disk/by-id/virtio-a", "/dev/mapper/vg-root xfs kept")
}
