//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"filippo.io/age"
)

// vaultPackages are what the manual names for luks_setup, and for its recovery.
var vaultPackages = []string{"systemd-cryptsetup", "tpm2-tools", "age", "jq"}

var withVaultTools = guest{packages: vaultPackages}

func newRecoveryKey(t *testing.T) *age.X25519Identity {
	key, err := age.GenerateX25519Identity() //nolint:staticcheck // the guest's age knows no newer kind
	must(t, err)
	return key
}

// The manual's example is put through what a machine's life can bring.
func TestDisksMirrorUnderLUKS(t *testing.T) {
	disk, key := newDisk(t, withVaultTools.image), newRecoveryKey(t)
	config := regexp.MustCompile(`age1\w+`).ReplaceAllString(documented(t, "luks_setup"), key.Recipient().String())
	bundle := signedDiskConfig(t, config+"bootcmd: [touch /run/bootcmd]\n")
	left, right := NewDrive(t, 64*MiB, Drive{Serial: "left"}), NewDrive(t, 64*MiB, Drive{Serial: "right"})
	tpm := NewTPM(t)
	start := func(t *testing.T, change func(*Boot), drives ...*Drive) *Machine {
		boot := asInstance(1, bundle)
		// On a busy host, unlocking takes longer than systemd waits for the filesystem.
		boot.Drives, boot.TPM, boot.Cmdline = drives, tpm, "systemd.default_device_timeout_sec=600"
		if change != nil {
			change(&boot)
		}
		return disk.Start(t, boot)
	}
	const stack = "findmnt -no LABEL /srv/vault; lsblk -snro TYPE /dev/mapper/vault; cat /srv/vault/data"
	healthy := func(m *Machine) {
		m.t.Helper()
		if status := m.finished(true); regexp.MustCompile(`warning: .*disks.yaml`).MatchString(status) {
			m.t.Errorf("the status warns:\n%s", status)
		}
		m.expect(stack+"; systemctl --failed --no-legend", "vault crypt raid1 disk disk precious")
	}

	m := start(t, nil, left, right)
	m.finished(true)
	m.Run("echo precious >/srv/vault/data; mdadm --wait /dev/md/data || true")
	healthy(m)
	m.expect(`cryptsetup luksDump --dump-json-metadata /dev/md/data | jq -r '(.keyslots | keys[]), .tokens[].type'`, "1 2 textar-agent-recovery systemd-tpm2")
	m.expect(`grep -c "UUID=$(findmnt -no UUID /srv/vault)" /etc/fstab; grep -c "UUID=$(cryptsetup luksUUID /dev/md/data)" /etc/crypttab
		grep -c "$(mdadm --detail --brief /dev/md/data | grep -o 'UUID=.*')" /etc/mdadm/mdadm.conf`, "1 1 1")
	writeKey := "cd /run; echo " + key.String() + " >recovery.key\n"
	m.expect(writeKey+`cryptsetup token export --token-id 0 /dev/md/data | jq -r .age | age -d -i recovery.key >plain
		wc -c <plain; journalctl -b >journal; grep -rlFf plain /var/lib/textar-agent /etc journal`, "52")
	m.PowerOff()

	t.Run("swapped", func(t *testing.T) {
		m := start(t, nil, right, left)
		healthy(m)
		m.PowerOff()
	})
	t.Run("without_the_agent", func(t *testing.T) {
		m := start(t, func(b *Boot) { b.Cmdline += " systemd.mask=textar-agent.service" }, left, right)
		m.expect("systemctl start srv-vault.mount;"+stack, "vault crypt raid1 disk disk precious")
		m.PowerOff()
	})
	t.Run("one_missing", func(t *testing.T) {
		m := start(t, nil, right)
		contains(t, oneLine(m.finished(true)), "/dev/md/data is degraded")
		m.expect(stack, "vault crypt raid1 disk precious")
		m.PowerOff()
	})
	blank := NewDrive(t, 64*MiB, Drive{Serial: "left"})
	var whole string
	const sum = "cksum </dev/md/data"
	t.Run("one_blank", func(t *testing.T) {
		left = blank
		m := start(t, nil, left, right)
		healthy(m)
		m.expect("mdadm --wait /dev/md/data || true; grep -o UU /proc/mdstat", "UU")
		whole = m.Run("umount /srv/vault; systemctl stop systemd-cryptsetup@vault; " + sum)
		m.PowerOff()
	})
	t.Run("new_TPM", func(t *testing.T) {
		m := start(t, func(b *Boot) { b.TPM = NewTPM(t) }, left, right)
		contains(t, oneLine(m.finished(true)), "stays locked", "/srv/vault is not mounted")
		m.expect("ls /run/bootcmd /dev/mapper /srv/vault", "/run/bootcmd /dev/mapper: control /srv/vault:")
		// With no memory of the volume, the same document fails.
		bench := &diskBench{Machine: m, t: t}
		out, status := bench.try(config, "")
		if now := m.Run(sum); status == 0 || !strings.Contains(oneLine(out), "stays locked") || whole != "" && now != whole {
			t.Errorf("exit status %d, with the checksum %s after %s:\n%s", status, now, whole, out)
		}
		m.PowerOff()
	})
	// This machine has no agent, no TPM, and only the disk that was rebuilt.
	t.Run("recovery", func(t *testing.T) {
		m := newDisk(t, guest{packages: vaultPackages, noAgent: true}.image).Start(t, Boot{Drives: []*Drive{left}})
		m.Run("udevadm settle; mdadm --stop --scan; udevadm settle")
		m.Run(writeKey + strings.Replace(documented(t, "token export"), "mount ", "mount -o ro ", 1))
		m.expect("cat /mnt/data", "precious")
		m.PowerOff()
	})
	t.Run("new_instance", func(t *testing.T) {
		boot := asInstance(2, bundle)
		boot.Drives, boot.TPM = []*Drive{right, left}, tpm
		healthy(newDisk(t, withVaultTools.image).Start(t, boot))
	})
}

// fourDisks are small, and clearFour makes them blank again.
var fourDisks = []string{diskA, diskB, "/dev/disk/by-id/virtio-left", "/dev/disk/by-id/virtio-right"}

const clearFour = `umount -q /mnt/stack || true; for name in /dev/mapper/*; do [ $name = /dev/mapper/control ] || cryptsetup close $name; done
	udevadm settle; mdadm -q --stop --scan; rm -f /etc/crypttab; sed -i /^ARRAY/d /etc/mdadm/mdadm.conf; sed -i '/^LABEL=root/!d' /etc/fstab
	for d in a b left right; do d=/dev/disk/by-id/virtio-$d; blkdiscard -qf $d; flock $d blockdev --rereadpt $d; udevadm trigger --settle $d; done
`

const onStack = "fs_setup: [{device: %s, filesystem: ext4}]\nmounts: [[%[1]s, /mnt/stack]]\n"

func arrayCases(b *diskBench) {
	array := func(level int, more string, devices ...string) string {
		return fmt.Sprintf("raid_setup: [{name: data, level: %d, devices: [%s]%s}]\n", level, strings.Join(devices, ", "), more) + fmt.Sprintf(onStack, "/dev/md/data")
	}
	const stop = "umount /mnt/stack; mdadm --wait /dev/md/data || true; mdadm -q --stop /dev/md/data; udevadm settle\n"
	for _, level := range []int{0, 6, 10, 5} {
		b.Run(clearFour)
		b.apply(array(level, "", fourDisks...))
		b.expect("echo precious >/mnt/stack/data; lsblk -dno TYPE /dev/md/data", fmt.Sprint("raid", level))
	}
	b.Run(stop)
	b.refused(array(6, "", fourDisks...), "never reshaped", "a", "b")
	b.Run("blkdiscard -qf " + diskB)
	b.apply(array(5, "", fourDisks...), "is degraded: it runs on 3 of its 4 devices")
	b.expect("cat /mnt/stack/data; wipefs "+diskB, "precious")
	b.apply(array(5, ", replace: true", fourDisks...), "rebuild")
	b.expect("mdadm --wait /dev/md/data || true; grep -o UUUU /proc/mdstat; cat /mnt/stack/data", "UUUU precious")

	// An array of partitions takes disks that are not blank.
	b.Run(clearFour + "head -c 4M /dev/urandom | tee " + diskA + " >" + diskB)
	b.refused(array(1, "", diskA, diskB), "is neither blank nor a member", "a", "b")
	tables := "disk_setup: {" + diskA + ": {layout: true, overwrite: true}, " + diskB + ": {layout: true, overwrite: true}}\n"
	for range 2 {
		b.apply(tables + array(1, "", diskA+"-part1", diskB+"-part1"))
		b.Run("echo line >>/mnt/stack/data")
	}
	b.expect("cat /mnt/stack/data", "line line")
	b.refused(array(1, "", fourDisks[2:]...), "is not among its devices", "left", "right")
	b.Run(clearFour)
}

func volumeCases(b *diskBench) {
	b.Run(clearFour)
	volume := func(keys string) string {
		return "luks_setup: [{name: my-vault, device: " + diskA + ", " + keys + "}]\n" + fmt.Sprintf(onStack, "/dev/mapper/my-vault")
	}
	withKey := func(key string) string {
		return volume("key_file: /etc/vault.key") + "write_files: [{path: /etc/vault.key, permissions: '0600', content: \"" + key + "\\n\"}]"
	}
	b.refused(volume("tpm2: true, recovery: "+newRecoveryKey(b.t).Recipient().String()), "has no TPM 2.0", "a")
	b.refused(volume("key_file: /etc/vault.key"), "has no key", "a")
	b.Run("chmod -x /usr/sbin/cryptsetup")
	b.refused(withKey("first secret"), "has no cryptsetup", "a")
	b.Run("chmod +x /usr/sbin/cryptsetup")

	b.apply(withKey("first secret"))
	b.expect("echo precious >/mnt/stack/data; grep -rl 'first secret' /run/state* || true; cryptsetup luksDump "+diskA+" | grep -c ': luks2$'", "1")
	b.Run("umount /mnt/stack; cryptsetup close my-vault; udevadm settle")
	b.refused(withKey("another secret"), "key_file does not unlock", "a")
	b.expect("systemctl start 'systemd-cryptsetup@my\\x2dvault' mnt-stack.mount; cat /mnt/stack/data", "precious")
	b.Run("umount /mnt/stack; systemctl stop 'systemd-cryptsetup@my\\x2dvault'; cat " + diskA + " >" + diskB)
	b.refused(withKey("first secret"), "has the same UUID", "a", "b")
	b.Run(clearFour)
}
