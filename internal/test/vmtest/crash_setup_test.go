//go:build vmtest && linux

package vmtest

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/writelog"
)

// This file replays power cuts while disks are set up. What the next run may do depends
// on the state as much as on the disks, so one recorded drive holds them all: the
// state's filesystem, and two disks that the guest sees as loop devices.

const setupDriveSize = (8 + 2*24) * MiB

// attachSlices takes the drive, and the disks' sector size. The disks are loop1 and loop2.
const attachSlices = `blockdev --flushbufs %[1]s; losetup --sizelimit 8M /dev/loop0 %[1]s
	losetup -Pb %[2]d -o 8M --sizelimit 24M /dev/loop1 %[1]s; losetup -Pb %[2]d -o 32M /dev/loop2 %[1]s; udevadm settle
`

const detachSlices = `umount /mnt; [ ! -e /dev/mapper/vault ] || cryptsetup close vault; udevadm settle; mdadm -q --stop --scan
	losetup -D; while [ -n "$(losetup -a)" ]; do sleep 0.1; done; rm -f /etc/crypttab; sed -i /^ARRAY/d /etc/mdadm/mdadm.conf
`

// A setupCrash is a cloud-config whose run is cut at many points.
type setupCrash struct {
	name, config string
	sector       int
	// prepare runs before the recording. survives must succeed after every cut, before the next run.
	prepare, survives string
	// check prints want after the next run.
	check, want string
	// most is how many different disks get a next run.
	most int
}

func setupCrashes(t *testing.T) []setupCrash {
	const (
		table = "disk_setup: {/dev/loop1: {table_type: %s, layout: [50, 50], overwrite: %t}}\nfs_setup: [{device: /dev/loop1p2, filesystem: ext4}]"
		made  = "e2fsck -fn /dev/loop1p2 >/dev/null 2>&1; sfdisk --verify /dev/loop1 2>&1 | grep -E 'errors|corrupt'; blkid -po value -s PTTYPE /dev/loop1"
		small = `printf 'label: %s\n,4M\n' | flock /dev/loop1 sfdisk -q /dev/loop1; udevadm settle; echo precious >/dev/loop1p1`
		kept  = "head -1 /dev/loop1p1 | grep -q precious"
		grown = "lsblk -nro SIZE /dev/loop1p1; sfdisk --verify /dev/loop1 2>&1 | grep -E 'errors|corrupt'"
		grow  = "growpart: {devices: [/dev/loop1p1]}\nresize_rootfs: false"
		swap  = "\nfs_setup: [{device: %s, filesystem: swap}]"
	)
	key := newRecoveryKey(t)
	return []setupCrash{
		{name: "grow_MBR", config: grow, sector: 512, prepare: fmt.Sprintf(small, "dos"), survives: kept, check: grown, want: "22M No errors detected.", most: 6},
		{name: "grow_GPT_4K", config: grow, sector: 4096, prepare: fmt.Sprintf(small, "gpt"), survives: kept, check: grown, want: "22M No errors detected.", most: 16},
		{
			name: "MBR_over_old_data", config: fmt.Sprintf(table, "mbr", true), sector: 512, prepare: "yes | head -c 24M >/dev/loop1",
			check: made, want: "No errors detected. dos", most: 8,
		},
		{name: "GPT_4K", config: fmt.Sprintf(table, "gpt", false), sector: 4096, check: made, want: "No errors detected. gpt", most: 8},
		{
			name: "array", config: "raid_setup: [{name: data, level: 1, devices: [/dev/loop1, /dev/loop2]}]" + fmt.Sprintf(swap, "/dev/md/data"), sector: 512,
			check: "mdadm --wait /dev/md/data || true; grep -o UU /proc/mdstat; blkid -po value -s TYPE /dev/md/data", want: "UU swap", most: 7,
		},
		{
			name: "volume_4K", sector: 4096,
			config: "luks_setup: [{name: vault, device: /dev/loop1, tpm2: true, recovery: " + key.Recipient().String() + "}]" + fmt.Sprintf(swap, "/dev/mapper/vault"),
			check: "echo " + key.String() + ` >/run/key; cryptsetup luksDump /dev/loop1 | grep -oE '[0-9]: luks2$|textar-agent:vault'
				cryptsetup token export --token-id 0 /dev/loop1 | jq -r .age | age -d -i /run/key | cryptsetup open --test-passphrase --key-file - /dev/loop1
				blkid -po value -s TYPE /dev/mapper/vault`,
			want: "textar-agent:vault 1: luks2 2: luks2 swap", most: 7,
		},
	}
}

// TestCrashWhileSettingUpDisks checks that the next run finishes whatever a cut leaves.
func TestCrashWhileSettingUpDisks(t *testing.T) {
	disk, cases := newDisk(t, withVaultTools.image), setupCrashes(t)
	crashed := NewDrive(t, setupDriveSize, Drive{Serial: "crashed"})
	boot := Boot{TPM: NewTPM(t), Drives: []*Drive{crashed}}
	var logs []*writelog.Reader
	for i := range cases {
		drive := NewDrive(t, setupDriveSize, Drive{Serial: fmt.Sprint("recorded", i)})
		boot.Drives, logs = append(boot.Drives, drive), append(logs, drive.Record(t))
	}
	m := disk.Start(t, boot)
	m.finished(true)
	m.Run("modprobe loop")
	for i, c := range cases {
		t.Run(c.name, func(sub *testing.T) {
			m.t = sub
			defer func() { m.t = t }()
			epochs, first := c.record(m, sub, fmt.Sprint("/dev/disk/by-id/virtio-recorded", i), logs[i])
			c.replay(m, sub, crashed, epochs, first)
		})
	}
}

const applySetup = "textar-agent --state-dir /mnt/state /run/b.textar\n"

// record runs the agent once. It returns the drive's epochs, and the first of that run.
func (c setupCrash) record(m *Machine, t *testing.T, drive string, log *writelog.Reader) ([]writelog.Epoch, int) {
	m.Run("echo " + base64.StdEncoding.EncodeToString([]byte(signedDiskConfig(t, c.config))) + " | base64 -d >/run/b.textar")
	m.Run(fmt.Sprintf(attachSlices, drive, c.sector) + c.prepare + "\nmkfs.ext4 -q /dev/loop0; mount /dev/loop0 /mnt; sync; sync /dev/loop1 " + drive)
	prepared, err := log.Read()
	must(t, err)
	m.Run(applySetup)
	m.expect(c.check, c.want)
	m.Run(detachSlices + "sync " + drive)
	run, err := log.Read()
	must(t, err)
	return slices.Concat(prepared, run), len(prepared)
}

// A flatDisk is a disk in memory.
type flatDisk []byte

func (d flatDisk) WriteAt(p []byte, offset int64) (int, error) { return copy(d[offset:], p), nil }

// replay gives the next run crashes that are spread evenly over those which differ on the two disks.
func (c setupCrash) replay(m *Machine, t *testing.T, crashed *Drive, epochs []writelog.Epoch, first int) {
	blank, err := os.Create(filepath.Join(t.TempDir(), "blank"))
	must(t, err)
	defer blank.Close()
	must(t, blank.Truncate(setupDriveSize))

	onDisks := make([]writelog.Epoch, len(epochs))
	isState := func(w writelog.Write) bool { return w.Offset < 8*MiB }
	for i, epoch := range epochs {
		onDisks[i] = slices.DeleteFunc(slices.Clone(epoch), isState)
	}
	var crashes []writelog.Crash
	counter, seen := writelog.NewReplay(blank, discard{}), map[uint64]bool{}
	for crash := range writelog.Crashes(epochs, first, 2, crashSeed) {
		fingerprint, err := counter.Set(onDisks, writelog.Crash{Flushed: crash.Flushed, Kept: slices.DeleteFunc(slices.Clone(crash.Kept), isState)})
		must(t, err)
		if isNew(seen, fingerprint) {
			crashes = append(crashes, crash)
		}
	}
	count := min(len(crashes), c.most)
	if os.Getenv("VMTEST_EVERY_CRASH") == "1" {
		count = len(crashes)
	}
	t.Logf("%d flushes, %d different disks, %d next runs", len(epochs)-first, len(crashes), count)
	if len(crashes) < 2 {
		t.Fatal("the run has not written to the disks")
	}

	image := make(flatDisk, setupDriveSize)
	replay := writelog.NewReplay(blank, image)
	file, err := os.OpenFile(crashed.File(t), os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	for n := range count {
		crash := crashes[n*(len(crashes)-1)/(count-1)]
		_, err := replay.Set(epochs, crash)
		must(t, err)
		_, err = file.WriteAt(image, 0)
		must(t, err)
		m.Run(fmt.Sprintf(attachSlices, "/dev/disk/by-id/virtio-crashed", c.sector) + "mount /dev/loop0 /mnt")
		if out, status := m.Try(c.survives + "\n" + applySetup); status != 0 {
			found, _ := m.Try("wipefs /dev/loop1; od -Ax -tx8 -w64 /dev/loop1 | cut -c1-60 | head -20; cat /mnt/state/*")
			t.Errorf("%v: exit status %d\n%s\n%s", crash, status, out, found)
		} else if out, _ := m.Try(c.check); oneLine(out) != c.want {
			t.Errorf("%v: got %q, want %q", crash, out, c.want)
		}
		m.Run(detachSlices + "sync /dev/disk/by-id/virtio-crashed")
	}
}
