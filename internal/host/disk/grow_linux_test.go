package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

func TestGrowPartition(t *testing.T) {
	const debian = `label: gpt\nX14: start=2048, size=2048, type=21686148-6449-6E6F-744E-656564454649\nX15: start=4096, size=4096, type=U\nX1: start=8192, size=16384, name=root, attrs=LegacyBIOSBootable\n`
	for name, c := range map[string]struct {
		table    string
		number   int
		disk     int64
		want     int64 // the partition's size afterwards
		obstacle string
	}{
		"first by number and last on the disk": {debian, 1, 100 * mib, 95 * mib, ""},
		"3 TiB":                                {debian, 1, 3072 * gib, 3072*gib - 5*mib, ""},
		"MBR":                                  {`2048,16384,83,*\n`, 1, 100 * mib, 98 * mib, ""},
		"MBR on 3 TiB":                         {`2048,16384\n`, 1, 3072 * gib, 2048*gib - 2*mib, "has an MBR, which ends at 2 TiB"},
		"a gap in the middle":                  {`label: gpt\n2048,4096\n16384,4096\n`, 1, 16 * mib, 7 * mib, ""},
		"another partition in the way":         {debian, 15, 100 * mib, 2 * mib, "come after /dev/nvme0n1p1"},
		"a logical partition":                  {`2048,16384,5\n4096,8192\n`, 5, 100 * mib, 4 * mib, "logical partition"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, "sfdisk")
			f.attach("nvme0n1", 16*mib)
			f.sh("printf '" + strings.ReplaceAll(c.table, "X", "nvme0n1p") + "' | sfdisk -q nvme0n1")
			f.reread("nvme0n1")
			target := PartitionName("/dev/nvme0n1", c.number)
			// All but that partition's size, and the last usable sector, must stay.
			rest := `head -c 440 nvme0n1; sfdisk -d nvme0n1 2>/dev/null | sed '/last-lba/d; /^` + target[len("/dev/"):] + ` /s/size= *[0-9]*//'`
			f.write("nvme0n1", 0, "boot code")
			before := f.sh(rest)
			f.attach("nvme0n1", c.disk)

			_, err := f.Grow(t.Context(), Growth{Target: target, Partition: true})
			if _, isObstacle := errors.AsType[Obstacle](err); isObstacle != (c.obstacle != "") || err != nil && (!isObstacle || !strings.Contains(err.Error(), c.obstacle)) {
				t.Errorf("got the error %v, want %q", err, c.obstacle)
			}
			if b, _ := f.lookup(target); b.size() != c.want {
				t.Errorf("the size is %d, want %d", b.size(), c.want)
			}
			if after := f.sh(rest); after != before {
				t.Errorf("before:\n%s\nafter:\n%s", before, after)
			}
			if c.obstacle == "" {
				if out := f.sh("sfdisk --verify nvme0n1"); !strings.Contains(out, "No errors") || strings.Contains(out, "will be corrected") {
					t.Error(out)
				}
			}
		})
	}
}

func TestGrowingHealsAndThenStartsNoProcess(t *testing.T) {
	for _, cut := range []string{"partx", "resize2fs"} {
		f := newFake(t, "sfdisk", "mkfs.ext4", "resize2fs")
		f.attach("vda", 16*mib)
		f.sh(`printf 'label: gpt\n,\n' | sfdisk -q vda`)
		f.reread("vda")
		f.sh("mkfs.ext4 -q vda1")
		f.mount("vda1", "/", "ext4")
		f.attach("vda", 100*mib)
		root := Growth{Target: "/", Partition: true, Filesystem: true}

		f.intercept = func(c proc.Tool) (bool, error) { return c.Args[0] == cut, errors.New("killed") }
		_, err := f.Grow(t.Context(), root)
		wantError(t, err, "killed")
		f.intercept = func(c proc.Tool) (bool, error) { return c.Args[0] == "resize2fs", nil }
		_, err = f.Grow(t.Context(), root)
		wantError(t, err, "resize2fs left it as it was")
		f.intercept = nil
		_, err = f.Grow(t.Context(), root)
		f.must(err)
		if got := f.sh("dumpe2fs -h vda1 2>/dev/null | sed -n 's/^Block count: *//p'"); got != "100352" {
			t.Errorf("the filesystem has %s blocks of 1 KiB", got)
		}

		f.ran = nil
		if changes, err := f.Grow(t.Context(), root); len(changes) > 0 || err != nil || len(f.ran) > 0 {
			t.Errorf("with nothing to gain: %v, %v, and it ran %v", changes, err, f.ran)
		}
	}
}

func TestFilesystemSizes(t *testing.T) {
	for _, fsType := range []string{"ext4", "xfs", "btrfs"} {
		f := newFake(t, "wipefs", "mkfs."+fsType)
		f.attach("vdb", 320*mib)
		f.sh("mkfs." + fsType + " -q vdb")
		f.mount("vdb", "/data", fsType)
		g := Growth{Target: "/data", Partition: true, Filesystem: true}
		if plan := f.PlanGrowth(t.Context(), g); len(plan.Changes) > 0 || plan.Obstacle != "" {
			t.Errorf("%s fills its disk, yet got %+v", fsType, plan)
		}
		f.attach("vdb", gib)
		want := "[the " + fsType + " filesystem at /data from 320 MiB to 1 GiB]"
		if got := fmt.Sprint(f.PlanGrowth(t.Context(), g).Changes); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestWhatCannotGrowSaysWhy(t *testing.T) {
	stack := func(f *fake, name, uuid string, size int64) {
		f.attach(name, size)
		f.put("/sys/devices/"+name+"/dm/uuid", uuid)
		f.put("/sys/devices/"+name+"/dm/name", "vg-root")
		f.link("/sys/devices/"+name+"/slaves/vdb", "/sys/devices/vdb")
		f.link("/sys/devices/vdb/holders/"+name, "/sys/devices/"+name)
	}
	volume := func(f *fake) {
		f.write("vdb", 512, "LABELONE"+strings.Repeat("\x00", 56)+string(binary.LittleEndian.AppendUint64(nil, 100*mib)))
		stack(f, "dm-0", "LVM-x", 96*mib)
		f.mount("dm-0", "/", "ext4")
	}
	for want, prepare := range map[string]func(f *fake){
		"/ is on overlay":      func(f *fake) { f.put("/proc/self/mountinfo", "1 0 0:30 / / rw - overlay overlay rw\n") },
		"is not a mount point": func(*fake) {},
		"mounted read-only":    func(f *fake) { f.put("/proc/self/mountinfo", "1 0 0:30 / / ro,noatime - btrfs /dev/vdb ro\n") },
		"is built on RAID":     func(f *fake) { stack(f, "md0", "", mib); f.mount("md0", "/", "ext4") },
		"next unlocked":        func(f *fake) { stack(f, "dm-0", "CRYPT-LUKS2-x", mib); f.mount("dm-0", "/", "ext4") },
		"several logical":      func(f *fake) { volume(f); stack(f, "dm-1", "LVM-y", mib) },
		"give its free space": func(f *fake) { // the other volume is inactive
			volume(f)
			f.intercept = func(c proc.Tool) (bool, error) {
				if c.Args[1] == "lvs" {
					fmt.Fprint(c.Stdout, `{"report": [{"lv": [{"lv_count": "2"}]}]}`)
				}
				return c.Args[1] != "lvextend", nil
			}
		},
		"resize2fs: not installed": func(f *fake) {
			f.mount("vdb", "/", "ext4")
			f.intercept = func(c proc.Tool) (bool, error) {
				return true, map[string]error{"resize2fs": ErrNoTool}[c.Args[0]]
			}
		},
	} {
		f := newFake(t)
		f.attach("vdb", gib)
		f.intercept = func(proc.Tool) (bool, error) { return true, nil }
		prepare(f)
		_, err := f.Grow(t.Context(), Growth{Target: "/", Partition: true, Filesystem: !strings.Contains(want, "several")})
		if _, ok := errors.AsType[Obstacle](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an obstacle with %q", err, want)
		}
	}
}

func TestAMemberOfAStoppedArrayDoesNotGrow(t *testing.T) {
	for name, c := range map[string]struct {
		member string
		growth Growth
	}{
		"its partition":           {"vdb1", Growth{Target: "/dev/vdb1", Partition: true}},
		"a partition inside it":   {"vdb", Growth{Target: "/dev/vdb1", Partition: true}},
		"the filesystem it shows": {"vdb1", Growth{Target: "/data", Filesystem: true}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, diskTools...)
			f.attach("vdb", 32*mib)
			f.sh("echo ,24M | sfdisk -q vdb")
			f.reread("vdb")
			f.sh("mkfs.ext4 -q vdb1 4M")
			f.mount("vdb1", "/data", "ext4")
			f.oldMirror(c.member)
			before := f.digest()
			_, err := f.Grow(t.Context(), c.growth)
			wantError(t, err, "/dev/"+c.member+" is part of an array")
			if f.digest() != before {
				t.Error("the disk has changed")
			}
		})
	}
}
