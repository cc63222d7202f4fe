package disk

import (
	"errors"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// twoDisks has vdb and vdc, which have serial numbers if any are given.
func twoDisks(t *testing.T, serials ...string) *fake {
	f := newFake(t, diskTools...)
	for i, name := range []string{"vdb", "vdc"} {
		f.attach(name, 8*mib)
		if serials != nil {
			f.put("/sys/devices/"+name+"/serial", serials[i])
		}
	}
	return f
}

// refuses checks that a setup fails and changes nothing.
func (f *fake) refuses(s Setup, says string) {
	f.t.Helper()
	before := f.digest()
	wantError(f.t, f.apply(s), says)
	if f.digest() != before {
		f.t.Error("a disk has changed")
	}
}

var serialCases = map[string][]string{"no serial numbers": nil, "serial numbers": {"b", "c"}, "one serial number for both": {"x", "x"}}

// Swap stands in for the filesystem that a cloud puts on its scratch disk.
var scratchByKernelName = Setup{Filesystem{Device: "/dev/vdb", Type: "ext4", Replace: "swap"}}

func TestALaterRunErasesOnlyTheSameDisk(t *testing.T) {
	for name, serials := range serialCases {
		t.Run(name, func(t *testing.T) {
			f := twoDisks(t, serials...)
			f.sh("mkswap vdb; cp vdb vdc")
			f.must(f.apply(scratchByKernelName))
			f.swap()
			f.refuses(scratchByKernelName, "is not erased")
			f.sh("truncate -s 0 vdb; truncate -s 8M vdb")
			f.refuses(scratchByKernelName, "is on /dev/vdc now")
			f.sh("mkfs.ext4 -q vdb")
			f.refuses(scratchByKernelName, "holds another ext4")

			f.swap()
			f.must(f.apply(scratchByKernelName))
			f.sh("mkswap vdb")
			if name == "serial numbers" {
				f.must(f.apply(scratchByKernelName))
			} else {
				f.refuses(scratchByKernelName, "is not erased")
			}
		})
	}
}

func TestAfterAnOlderAgentOnlyHardwareScratchIsErased(t *testing.T) {
	f := twoDisks(t, "b", "c")
	f.Memory.Incomplete = true
	f.sh("mkswap vdb")
	f.refuses(scratchByKernelName, "is not erased")

	// A run that finds the disk blank does not earn the right to erase it.
	f.sh("truncate -s 0 vdb; truncate -s 8M vdb")
	f.must(f.apply(scratchByKernelName))
	f.Memory.Incomplete = false
	f.sh("mkswap vdb")
	f.refuses(scratchByKernelName, "is not erased")

	f.put("/sys/devices/vdb/device/model", "Amazon EC2 NVMe Instance Storage")
	f.link("/sys/block/vdb", "/sys/devices/vdb")
	f.must(f.apply(scratchByKernelName))
}

func TestAnInterruptedMkfsExcusesOnlyItsOwnDisk(t *testing.T) {
	for name, serials := range serialCases {
		t.Run(name, func(t *testing.T) {
			f := twoDisks(t, serials...)
			f.sh("mkfs.ext4 -q vdc; dd if=/dev/zero of=vdc bs=2k count=1 conv=notrunc")
			f.halfMade("vdb")
			s := Setup{Filesystem{Device: "/dev/vdb", Type: "ext4"}}
			f.swap()
			f.refuses(s, "data of an unknown kind")
			f.swap()
			f.must(f.apply(s))
			f.sh("e2fsck -fn vdb; dd if=/dev/zero of=vdb bs=2k count=1 conv=notrunc")
			f.refuses(s, "data of an unknown kind")
		})
	}
}

func TestADiskThatTakesANameDuringTheRunIsRefused(t *testing.T) {
	f := twoDisks(t, "b", "c")
	job := f.NewJob(scratchByKernelName)
	_, err := job.Plan(t.Context())
	f.must(err)
	f.swap()
	wantError(t, job.Do(t.Context(), 0), "may be another disk now")
}

func TestNothingIsWrittenThatCannotBeRemembered(t *testing.T) {
	f := twoDisks(t)
	f.Memory.Store = func(string) error { return errors.New("no room") }
	f.refuses(scratchByKernelName, "no room")
}

func TestWhatIsMountedIsWhatWasChecked(t *testing.T) {
	f := twoDisks(t)
	f.intercept = func(c proc.Tool) (bool, error) { return c.Args[0] == "mount", errors.New("it was mounted") }
	f.sh("mkfs.ext4 -q -L 'a \"$é' -U " + someUUID + " vdb; cp vdb vdc")
	const label = `LABEL=a "$é`
	job := f.NewJob(Setup{Filesystem{Device: "/dev/vdb", Type: "ext4", Label: label[len("LABEL="):]}})
	f.link(devicePath(label), "/dev/vdc")
	_, err := job.Source(t.Context(), 0, label)
	wantError(t, err, "is /dev/vdc now, but the document's ext4")
	f.link(devicePath(label), "/dev/vdb")
	if uuid, err := job.Source(t.Context(), 0, label); uuid != someUUID || err != nil {
		t.Errorf("got %q, %v", uuid, err)
	}
	wantError(t, f.Mount(t.Context(), Mount{Source: label, Dir: "/data"}), "/dev/vdb and /dev/vdc both have the LABEL")

	// The filesystems are kept where they are found, but the mounts name the wrong disks.
	f.sh("mkfs.ext4 -qF -L b vdb; mkfs.ext4 -qF -L a vdc")
	job = f.NewJob(Setup{Filesystem{Device: "/dev/vdb", Type: "ext4", Label: "a"}, Filesystem{Device: "/dev/vdc", Type: "ext4", Label: "b"}})
	_, err = job.Source(t.Context(), 0, "/dev/vdb")
	wantError(t, err, `the document's ext4 "a" is on /dev/vdc`)
}

func TestTheDevicesOfOneBtrfsAreNoCopies(t *testing.T) {
	f := newFake(t, "wipefs", "blkid", "mkfs.btrfs")
	f.attach("vdb", 128*mib)
	f.attach("vdc", 128*mib)
	f.sh("mkfs.btrfs -q -L pool vdb vdc")
	f.link(devicePath("LABEL=pool"), "/dev/vdb")
	f.must(f.CheckSource(t.Context(), "LABEL=pool"))
	f.sh("cp vdb vdc")
	wantError(t, f.CheckSource(t.Context(), "LABEL=pool"), "both have the LABEL")
}

func TestADriveWithNoMediumIsNoWrongSource(t *testing.T) {
	f := newFake(t)
	f.attach("sr0", 0)
	f.intercept = func(proc.Tool) (bool, error) { return true, errors.New("no medium found") }
	f.must(f.CheckSource(t.Context(), "/dev/sr0"))
}

func TestANewKeyHasToUnlockAVolumeThatIsOpen(t *testing.T) {
	f := newFake(t, "wipefs", "blkid", "cryptsetup")
	f.attach("vdb", 20*mib)
	f.sh("printf old | cryptsetup luksFormat -q --pbkdf=pbkdf2 --pbkdf-force-iterations=1000 --uuid=" + someUUID + " --key-file=- vdb")
	f.attach("dm-0", 4*mib)
	f.put("/sys/devices/dm-0/dm/uuid", "CRYPT-LUKS2-"+strings.ReplaceAll(someUUID, "-", "")+"-vault")
	f.link("/sys/devices/dm-0/slaves/vdb", "/sys/devices/vdb")
	f.link("/dev/mapper/vault", "/dev/dm-0")
	withKey := func(key string) Setup {
		return Setup{Volume{Name: "vault", Device: "/dev/vdb", Key: func() ([]byte, error) { return []byte(key), nil }}}
	}
	f.refuses(withKey("new"), "key_file does not unlock /dev/vdb")
	f.must(f.apply(withKey("old")))
}
