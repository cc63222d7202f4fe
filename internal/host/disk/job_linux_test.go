package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

var diskTools = []string{"sfdisk", "wipefs", "blkid", "mkfs.ext4", "mkswap"}

func dataDisk(overwrite bool) Setup {
	return setupOf(
		[]Table{{Device: "/dev/nvme0n1", Type: GPT, Layout: []Share{{75, ""}, {25, "82"}}, Overwrite: overwrite}},
		[]Filesystem{
			{Device: "/dev/nvme0n1p1", Type: "ext4", Label: "-F $(x) 'é", Overwrite: overwrite},
			{Device: "/dev/nvme0n1", Partition: 2, Type: "swap", Overwrite: overwrite},
		},
	)
}

func (f *fake) checkDataDisk() {
	f.t.Helper()
	got := f.sh(`sfdisk -l -q -o Start,Sectors,Type nvme0n1 | tail -n +2; e2label nvme0n1p1; e2fsck -fn nvme0n1p1 >/dev/null 2>&1; blkid -p -o value -s TYPE nvme0n1p2`)
	if want := "2048 45056 Linux filesystem 47104 16384 Linux swap -F $(x) 'é swap"; strings.Join(strings.Fields(got), " ") != want {
		f.t.Errorf("got %q, want %q", got, want)
	}
}

func TestSetUpOnceAndThenKeep(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("nvme0n1", 32*mib)
	f.must(f.apply(dataDisk(false)))
	f.checkDataDisk()

	before := f.digest()
	f.must(f.apply(dataDisk(true)))
	if f.digest() != before {
		t.Error("a second run with overwrite changed the disk")
	}
}

// The run is stopped at each command that writes, on a disk that is full of old data.
func TestEveryInterruptionHeals(t *testing.T) {
	testenv.NeedLong(t)
	for cut, cutShort := 0, true; cutShort; cut++ {
		f := newFake(t, diskTools...)
		f.attach("nvme0n1", 32*mib)
		f.sh(`yes | head -c 32M >nvme0n1; echo 4096,8192 | sfdisk -q nvme0n1`)
		f.reread("nvme0n1")
		left := cut
		f.intercept = func(c proc.Tool) (bool, error) {
			if c.Stdout == nil {
				left--
			}
			return left < 0, errors.New("power cut")
		}
		// The filesystems may not overwrite: what the old disk held must not get in their way.
		s := dataDisk(false)
		s[0] = dataDisk(true)[0]
		cutShort = f.apply(s) != nil
		f.intercept = nil
		f.reread("nvme0n1")
		f.must(f.apply(s))
		f.checkDataDisk()
		if !cutShort && cut < 5 {
			t.Errorf("only %d commands wrote", cut)
		}
	}
}

func TestAnInterruptedMkfsIsFinished(t *testing.T) {
	for fsType, check := range map[string]string{"ext4": "e2fsck -fn", "xfs": "xfs_repair -n", "btrfs": "btrfs check"} {
		t.Run(fsType, func(t *testing.T) {
			unfinished := 0
			for _, write := range []int{2, 5, 9, 14, 20} {
				f := newFake(t, "wipefs", "strace", "mkfs."+fsType)
				f.attach("vdb", 320*mib)
				f.intercept = func(c proc.Tool) (bool, error) {
					if c.Args[0] != "mkfs."+fsType {
						return false, nil
					}
					c.Args = slices.Concat([]string{"strace", "-f", "-o", "/dev/null", "-e", fmt.Sprintf("inject=pwrite64:signal=KILL:when=%d", write)}, c.Args)
					return true, proc.RunTool(t.Context(), c)
				}
				s := setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: fsType}})
				if f.apply(s) != nil && len(f.Memory.Writing) > 0 {
					unfinished++
				}
				f.intercept = nil
				f.must(f.apply(s))
				f.sh(check + " vdb")
				if len(f.Memory.Writing) > 0 {
					t.Error("the mark is still there")
				}
			}
			if unfinished == 0 {
				t.Error("no kill fell within mkfs")
			}
		})
	}
}

func TestAGPTThatLacksItsMBRIsFinishedOnlyIfItIsOurs(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("vdb", 16*mib)
	const loseMBR = "dd if=/dev/zero of=vdb bs=512 count=1 conv=notrunc"
	f.intercept = func(c proc.Tool) (bool, error) {
		if c.Args[0] != "sfdisk" || c.Stdout != nil {
			return false, nil
		}
		f.must(proc.RunTool(t.Context(), c))
		f.sh(loseMBR)
		return true, errors.New("power cut")
	}
	s := Setup{Table{Device: "/dev/vdb", Type: GPT, Layout: []Share{{Percent: 100}}}}
	wantError(t, f.apply(s), "power cut")
	f.intercept = nil
	f.must(f.apply(s))
	f.sh("sfdisk --verify vdb | grep 'No errors'; " + loseMBR)

	f.reread("vdb")
	f.refuses(s, "is not blank")
}

func TestTheBootSectorOfNTFSIsNoPartitionTable(t *testing.T) {
	f := newFake(t, "wipefs", "mkfs.ext4", "mkfs.ntfs")
	f.attach("vdb", 16*mib)
	f.sh("mkfs.ntfs -FQq vdb")
	f.must(f.apply(setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "ext4", Replace: "ntfs"}})))
	f.sh("e2fsck -fn vdb")
}

func TestRefusalLeavesEveryDiskAsItWas(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(f *fake)
		want    string
	}{
		"a filesystem":       {func(f *fake) { f.sh("mkswap -L old vdc") }, `/dev/vdc (16 MiB) is not blank and does not match: it holds swap "old"`},
		"unknown data":       {func(f *fake) { f.write("vdc", 5000, "x") }, "data of an unknown kind"},
		"data at the end":    {func(f *fake) { f.write("vdc", 16*mib-1, "x") }, "data of an unknown kind"},
		"a lost table":       {func(f *fake) { f.sh("mkfs.ext4 -q -E offset=1048576 vdc 8M") }, "data of an unknown kind"},
		"a lost superblock":  {func(f *fake) { f.sh("mkfs.ext4 -q vdc; wipefs -aq vdc") }, "data of an unknown kind"},
		"not what mkfs left": {func(f *fake) { f.halfMade("vdc"); f.write("vdc", 0, "x") }, "data of an unknown kind"},
		"a damaged primary GPT": {func(f *fake) {
			f.sh("printf 'label: gpt\\n,\\n' | sfdisk -q vdc")
			f.write("vdc", 1100, "x")
		}, "has a damaged primary GPT"},
		"an unread table": {func(f *fake) { f.sh("echo , | sfdisk -q vdc") }, "that the kernel does not know"},
		"mounted":         {func(f *fake) { f.mount("vdc", `/my\040data`, "ext4") }, "/dev/vdc is mounted at /my data"},
		"swapped on":      {func(f *fake) { f.put("/proc/swaps", "Filename Type\n/dev/vdc partition 1 0 -2\n") }, "active swap space"},
		"held":            {func(f *fake) { f.attach("md0", 0); f.link("/sys/devices/vdc/holders/md0", "/sys/devices/md0") }, "part of /dev/md0"},
		"behind a loop device": {func(f *fake) {
			f.put("/sys/block/loop0/loop/backing_file", "/dev/vdc\n")
		}, "/dev/vdc is behind the loop device /dev/loop0"},
		"absent": {func(f *fake) { f.sh("rm vdc") }, "/dev/vdc did not appear"},
		"wipefs is missing": {func(f *fake) {
			f.intercept = func(proc.Tool) (bool, error) { return true, ErrNoTool }
		}, "wipefs: not installed"},
		"locked": {func(f *fake) {
			file, err := os.Open(f.path("/dev/vdb"))
			f.must(err)
			f.t.Cleanup(func() { file.Close() })
			tryLock(file)
		}, "another program has locked /dev/vdb"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, diskTools...)
			f.attach("vdb", 16*mib)
			f.attach("vdc", 16*mib)
			c.prepare(f)
			before := f.digest()
			wantError(t, f.apply(setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "ext4"}, {Device: "/dev/vdc", Type: "ext4", Partition: NoPartition}})), c.want)
			if f.digest() != before {
				t.Error("a disk has changed")
			}
		})
	}
}

func TestPlanningOnlyReads(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("nvme0n1", 32*mib)
	f.sh("echo , | sfdisk -q nvme0n1")
	f.reread("nvme0n1")
	before := f.digest()
	steps, err := f.NewJob(dataDisk(true)).Plan(t.Context())
	if err != nil || steps[0].Verdict != Replace || f.digest() != before {
		t.Errorf("got %v, %v, or the disk has changed", steps, err)
	}
	for _, line := range f.ran {
		if !strings.HasPrefix(line, "wipefs --no-act ") && !strings.HasPrefix(line, "sfdisk --json ") && !strings.HasPrefix(line, "blkid --cache-file /dev/null ") {
			t.Errorf("planning ran %s", line)
		}
	}
}

func TestDataThatArrivesAfterPlanningIsSeen(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("vdb", 16*mib)
	job := f.NewJob(setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "ext4"}}))
	_, err := job.Plan(t.Context())
	f.must(err)
	f.sh("mkswap vdb")
	wantError(t, job.Do(t.Context(), 0), "it holds swap")
}

func TestAFilesystemWaitsForItsTable(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("nvme0n1", 32*mib)
	f.sh("echo , | sfdisk -q nvme0n1")
	f.reread("nvme0n1")
	f.write("nvme0n1p1", 0, "old data")
	before := f.digest()
	wantError(t, f.NewJob(dataDisk(true)).Do(t.Context(), 1), "has not been partitioned yet")
	if f.digest() != before {
		t.Error("the disk has changed")
	}
}

func TestNothingIsErasedWithoutItsMkfs(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("vdb", 16*mib)
	f.sh("mkswap vdb")
	before := f.digest()
	wantError(t, f.apply(setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "nosuch", Overwrite: true}})), "needs mkfs.nosuch")
	if f.digest() != before {
		t.Error("the disk has changed")
	}
}

func TestALateDiskIsAwaited(t *testing.T) {
	f := newFake(t, diskTools...)
	f.Timeout = time.Minute
	f.attach("vdb", 16*mib)
	f.link("/dev/disk/by-id/late", "/dev/later")
	timer := time.AfterFunc(100*time.Millisecond, func() { _ = os.Symlink("vdb", f.path("/dev/later")) })
	defer timer.Stop()
	f.must(f.apply(setupOf(nil, []Filesystem{{Device: "/dev/disk/by-id/late", Type: "ext4"}})))
	f.sh("e2fsck -fn vdb")
}

func TestAStopSignalEndsTheWaitForADisk(t *testing.T) {
	f := newFake(t)
	f.Timeout = time.Minute
	stopped := errors.New("stopped")
	ctx, stop := context.WithCancelCause(t.Context())
	stop(stopped)
	if err := f.await(ctx, func() bool { return false }); !errors.Is(err, stopped) {
		t.Errorf("got %v", err)
	}
}

func TestAScratchDiskIsAwaitedWhileUdevIsBusy(t *testing.T) {
	f := newFake(t)
	f.Timeout = time.Hour
	f.AwaitScratch(t.Context(), "ephemeral0")

	f.attach("vdb", mib)
	f.put("/run/udev/queue", "")
	f.link("/dev/disk/by-label/ephemeral0", "/dev/later")
	timer := time.AfterFunc(100*time.Millisecond, func() { _ = os.Symlink("vdb", f.path("/dev/later")) })
	defer timer.Stop()
	if f.AwaitScratch(t.Context(), "ephemeral0", "/dev/absent"); !f.Present("ephemeral0") {
		t.Error("it did not wait")
	}
}

func TestTheResultIsChecked(t *testing.T) {
	f := newFake(t, diskTools...)
	f.attach("vdb", 16*mib)
	wantError(t, f.apply(setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "ext4", Options: []string{"--wrong"}}})), "mkfs.ext4: exit status 1")
	if len(f.Memory.Writing) > 0 {
		t.Error("the mark stays, though mkfs wrote nothing")
	}
	wantError(t, f.apply(setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "ext4", Command: "mkswap %(device)s"}})), "afterwards. Found: swap")
}

func TestScratchDisks(t *testing.T) {
	f := newFake(t)
	add := func(dir, model, serial string) {
		f.attach(dir, mib)
		f.put("/sys/devices/"+dir+"/device/model", model+"   \n")
		f.put("/sys/devices/"+dir+"/device/serial", serial)
		f.link("/sys/block/"+dir[strings.LastIndex(dir, "/")+1:], "/sys/devices/"+dir)
	}
	expect := func(want string) {
		t.Helper()
		var got []string
		for _, b := range f.scratchDisks() {
			got = append(got, b.name())
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %v, want %s", got, want)
		}
		f.must(os.RemoveAll(f.path("/sys/block")))
	}
	add("nvme0n1", "Amazon Elastic Block Store", "vol1")
	add("nvme1n1", "Amazon EC2 NVMe Instance Storage", "AWS2")
	add("nvme2n1", "Amazon EC2 NVMe Instance Storage", "AWS1")
	expect("nvme2n1 nvme1n1")

	f.put("/sys/devices/os/device_id", "{f8b3781a-1e82-4818-a1c3-63d806ec15bb}\n")
	f.put("/sys/devices/data/device_id", "{f8b3781b-1e82-4818-a1c3-63d806ec15bb}\n")
	add("os/host0/target0:0:0/0:0:0:0/block/sda", "Virtual Disk", "")
	add("os/host0/target0:0:0/0:0:0:1/block/sdc", "Virtual Disk", "")
	add("data/host1/target1:0:0/1:0:0:1/block/sdb", "Virtual Disk", "")
	expect("sdc")

	expect("")
	f.must(f.apply(setupOf(nil, []Filesystem{{Device: "ephemeral0", Type: "ext4"}})))
	f.link("/dev/disk/by-label/ephemeral0", "/dev/sdb")
	expect("sdb")
}

func TestACutWhileReplacingAFilesystemHeals(t *testing.T) {
	f := newFake(t, "wipefs", "mkfs.ext4", "mkfs.ntfs", "e2fsck")
	f.attach("vdb", 16*mib)
	f.sh("mkfs.ntfs -qFf vdb")
	f.intercept = func(c proc.Tool) (bool, error) {
		if c.Args[0] != "wipefs" || c.Stdout != nil {
			return false, nil
		}
		return true, errors.Join(proc.RunTool(t.Context(), c), errors.New("power cut"))
	}
	s := setupOf(nil, []Filesystem{{Device: "/dev/vdb", Type: "ext4", Replace: "ntfs"}})
	wantError(t, f.apply(s), "power cut")
	f.intercept = nil
	f.must(f.apply(s))
	f.sh("e2fsck -fn vdb")
}

func TestAMemberOfAnArrayIsNoPlainFilesystem(t *testing.T) {
	for _, partitioned := range []bool{false, true} {
		f := newFake(t, diskTools...)
		f.attach("vdb", 16*mib)
		name := "vdb"
		if partitioned {
			f.sh("echo ,12M | sfdisk -q vdb")
			f.reread("vdb")
			name = "vdb1"
		}
		f.sh("mkfs.ext4 -q " + name + " 8M")
		f.oldMirror("vdb")
		before := f.digest()
		for _, overwrite := range []bool{false, true} {
			wantError(t, f.apply(setupOf(nil, []Filesystem{{Device: "/dev/" + name, Type: "ext4", Overwrite: overwrite}})), "must not be used by itself")
		}
		wantError(t, f.Mount(t.Context(), Mount{Source: "/dev/" + name, Dir: "/data", Type: "ext4"}), "must not be used by itself")
		if f.digest() != before {
			t.Error("the disk has changed")
		}
	}
}

func TestAFailingMkfsGivesItsCause(t *testing.T) {
	f := newFake(t, "wipefs", "mkfs.xfs")
	f.attach("vdb", 16*mib)
	wantError(t, f.apply(Setup{Filesystem{Device: "/dev/vdb", Type: "xfs"}}), "must be larger than")
}
