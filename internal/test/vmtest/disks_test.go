//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

const growPolicy = "boot: {grow_root: true}\n"

// partitioned is laid out as Debian's cloud images are.
var partitioned = guest{policy: growPolicy, layout: Layout{Table: "gpt"}}

// sizeInGiB prints the size of a mounted filesystem. Rounding up hides its own overhead.
func sizeInGiB(dir string) string { return "df -BG --output=size " + dir + " | tail -1" }

func signedDiskConfig(t *testing.T, text string) string {
	t.Helper()
	return signed(t, entry("disks.yaml", "text/cloud-config", text))
}

// asInstance hands a bundle over without a drive, so the disks' names are the test's own.
func asInstance(n int, bundle string) Boot {
	return Boot{Seed: Credential("textar.bundle", bundle), UUID: fmt.Sprintf("11111111-2222-4333-8444-%012d", n)}
}

func TestDisksGrowRoot(t *testing.T) {
	for name, c := range map[string]struct {
		guest guest
		bus   Bus
		boot  func(t *testing.T) Boot
	}{
		"ext4_by_policy": {partitioned, Virtio, func(*testing.T) Boot { return Boot{} }},
		"btrfs_on_4K_NVMe_by_bundle": {guest{layout: Layout{Table: "gpt", Filesystem: "btrfs", SectorSize: 4096}}, NVMe, func(t *testing.T) Boot {
			return asInstance(1, signedDiskConfig(t, "growpart: {mode: auto, devices: [/]}"))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			disk := newDisk(t, c.guest.image)
			disk.Bus = c.bus
			disk.Resize(t, 20*GiB)
			m := disk.Start(t, c.boot(t))
			m.finished(true)
			m.expect(sizeInGiB("/"), "20G")
			m.expect(`sfdisk --verify "/dev/$(lsblk -no PKNAME "$(findmnt -nvo SOURCE /)")" 2>&1 | grep -E 'errors|corrected|corrupt'`, "No errors detected.")
			// With nothing to gain, no tool is started.
			m.Run(`for tool in sfdisk partx resize2fs btrfs wipefs lvm; do
					printf '#!/bin/sh\necho $0 >>/run/started\n' >/usr/local/sbin/$tool; chmod +x /usr/local/sbin/$tool
				done; : >/run/started; systemctl restart textar-agent`)
			m.finished(true)
			m.expect("cat /run/started", "")
		})
	}
}

// homeAndVar names its disks as the kernel does, and allows overwriting: the
// riskiest way to write it.
const homeAndVar = `
disk_setup:
  /dev/vdb: {table_type: gpt, layout: true, overwrite: true}
fs_setup:
  - {device: /dev/vdb1, filesystem: ext4, label: home, partition: auto, overwrite: true}
  - {device: /dev/vdc, filesystem: xfs, label: var, partition: none, overwrite: true}
mounts:
  - [LABEL=home, /home]
  - [LABEL=var, /var]
swap: {filename: /var/swap.img, size: 16M}
users: [{name: alice}]
write_files: [{path: /home/alice/note, content: hello, owner: alice}]
runcmd: ['echo "i-${INSTANCE_ID##*0}" >>/var/log/runs']
`

var withOldHome = guest{policy: growPolicy, layout: Layout{Table: "gpt"}, setup: "useradd -m bob; echo old >/home/bob/note; chown bob /home/bob/note"}

// checkHomeAndVar checks all that homeAndVar asks for, and that what was in /home and /var is still there.
func (m *Machine) checkHomeAndVar(runs string) {
	m.t.Helper()
	m.finished(true)
	m.expect("for path in /home/alice/note /var/swap.img /var/lib/textar-agent /var/plain; do findmnt -no LABEL -T $path; done", "home var var var")
	m.expect("cat /home/bob/note /home/alice/note; echo; stat -c %U /home/bob/note /home/alice/note; stat -c %a /var/tmp /var", "old hello bob alice 1777 755")
	m.expect("dpkg-query -Wf '${Status}' systemd; echo; swapon --noheadings --show=NAME", "install ok installed /var/swap.img")
	m.expect("cat /var/log/runs; ls -A /home /var | grep textar; systemctl --failed --no-legend", runs)
}

func homeAndVarBundle(t *testing.T, config string) string {
	t.Helper()
	return signed(t, entry("var/plain", textar.TypeFile, "plain\n"), entry("disks.yaml", "text/cloud-config", config))
}

func TestDisksHomeAndVar(t *testing.T) {
	disk := newDisk(t, withOldHome.image)
	boot := asInstance(1, homeAndVarBundle(t, homeAndVar))
	boot.Drives = []*Drive{NewDrive(t, GiB, Drive{}), NewDrive(t, GiB, Drive{})}
	m := disk.Start(t, boot)
	m.checkHomeAndVar("i-1")
	m.expect("echo marker | systemd-cat -t disks; journalctl --sync; journalctl -t disks -o cat", "marker")
	const countSteps = "grep ^=== /var/lib/textar-agent/*.log | grep -vc 'check that the disks'"
	steps := m.Run(countSteps)
	m.Run("echo precious >/home/alice/data")
	m.PowerOff()

	swapped := []*Drive{boot.Drives[1], boot.Drives[0]}
	t.Run("next_boot_with_swapped_names", func(t *testing.T) {
		m := disk.Start(t, Boot{Seed: boot.Seed, UUID: boot.UUID, Drives: swapped})
		m.checkHomeAndVar("i-1")
		m.expect(countSteps, steps)
		m.PowerOff()
	})
	// The disk that the agent's own state was on is blank, so its mount fails.
	t.Run("clone_with_blank_disks", func(t *testing.T) {
		clone := asInstance(4, homeAndVarBundle(t, homeAndVar))
		clone.Drives, clone.Cmdline = []*Drive{NewDrive(t, GiB, Drive{}), NewDrive(t, GiB, Drive{})}, "systemd.default_device_timeout_sec=20"
		m := disk.Start(t, clone)
		m.finished(true)
		m.expect("findmnt -no LABEL /home; findmnt -no LABEL /var; cat /var/log/runs /home/alice/note", "home var i-4 hello")
	})
	// The root is new, so nothing is mounted, and only what is on the disks can save them.
	t.Run("new_instance", func(t *testing.T) {
		again := asInstance(2, homeAndVarBundle(t, homeAndVar))
		again.Drives = boot.Drives
		m := newDisk(t, withOldHome.image).Start(t, again)
		m.checkHomeAndVar("i-1 i-2")
		m.expect("cat /home/alice/data", "precious")
		m.PowerOff()
	})
	t.Run("new_instance_with_swapped_names", func(t *testing.T) {
		again := asInstance(3, homeAndVarBundle(t, homeAndVar))
		again.Drives = swapped
		m := newDisk(t, withOldHome.image).Start(t, again)
		contains(t, m.finished(false), "may have changed names")
		m.expect("mount LABEL=home /home; cat /home/alice/data; mount LABEL=var /mnt; cat /mnt/log/runs", "precious i-1 i-2")
	})
}

// cutAfter stands in front of a tool. If the kernel's command line names the
// tool, it does its work and then waits for the power to go.
const cutAfter = `#!/bin/sh
tool=${0##*/}
PATH=/usr/sbin:/usr/bin
$tool "$@" || exit
case "$tool $*" in
*--json* | "mount "*/run/*) exit ;;
"sfdisk "*" -N "*) exit ;; # on a copy of the table
"mount "*) for tool; do :; done ;;
esac
if grep -q "cut=$tool;" /proc/cmdline; then echo "ready for the cut" >/dev/console; sleep 600; fi
`

// Each boot gets one step further than the last, and the last one finishes.
func TestDisksHealAfterEachCut(t *testing.T) {
	g := withOldHome
	g.files = map[string]string{"usr/local/sbin/cut": cutAfter}
	g.setup += "; cd /usr/local/sbin; mv cut .cut; chmod +x .cut; for tool in partx sfdisk resize2fs mkfs.ext4 cp mount; do ln -s .cut $tool; done"
	disk := newDisk(t, g.image)
	disk.Resize(t, 10*GiB)
	// Nothing may be overwritten, so what a cut leaves must count as blank or as a match.
	boot := asInstance(1, homeAndVarBundle(t, strings.ReplaceAll(homeAndVar, ", overwrite: true", "")))
	boot.Drives = []*Drive{NewDrive(t, GiB, Drive{}), NewDrive(t, GiB, Drive{})}
	for _, step := range []string{"partx", "sfdisk", "mkfs.ext4", "cp", "/var"} {
		boot.Cmdline = "cut=" + step + ";"
		m := disk.Start(t, boot)
		for deadline := time.Now().Add(patience); !m.shows("ready for the cut", time.Second); {
			if strings.Contains(m.Console(), "Reached target multi-user.target") || time.Now().After(deadline) {
				t.Fatalf("the boot never came to %s:\n%s", step, m.Run("journalctl -b -u textar-agent"))
			}
		}
		m.Kill()
	}
	boot.Cmdline = ""
	m := disk.Start(t, boot)
	m.checkHomeAndVar("i-1")
	m.expect(sizeInGiB("/"), "10G")
}
