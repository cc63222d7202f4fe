//go:build linux

package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func run(t *testing.T, tool string, args ...string) {
	t.Helper()
	out, err := testenv.Command(t, testenv.NeedTool(t, tool, "/usr/sbin/"+tool), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, out)
	}
}

func volumeOf(t *testing.T, image string) volume {
	t.Helper()
	f, err := os.Open(image)
	must(t, err)
	defer f.Close()
	return readVolume(f)
}

func patch(t *testing.T, image string, offset int64, text string) {
	t.Helper()
	f, err := os.OpenFile(image, os.O_WRONLY, 0)
	must(t, err)
	defer f.Close()
	_, err = f.WriteAt([]byte(text), offset)
	must(t, err)
}

func TestISOLabels(t *testing.T) {
	image := filepath.Join(t.TempDir(), "seed.iso")
	run(t, "genisoimage", "-o", image, "-V", "CIDATA", "-J", "-R", t.TempDir())
	if v := volumeOf(t, image); v.fstype != "iso9660" || fmt.Sprint(v.labels) != "[CIDATA CIDATA]" || !v.is(noCloudLabel) {
		t.Errorf("%q", v)
	}
	run(t, "genisoimage", "-o", image, "-V", "cidata2", t.TempDir())
	if v := volumeOf(t, image); v.fstype != "iso9660" || v.is(noCloudLabel) {
		t.Errorf("%q", v)
	}
}

func TestFATLabels(t *testing.T) {
	for _, c := range []struct {
		bits, kib string
		bootLabel int64
	}{{"12", "1024", 43}, {"16", "16384", 43}, {"32", "40000", 71}} {
		image := filepath.Join(t.TempDir(), "seed.img")
		run(t, "mkfs.vfat", "-C", "-F", c.bits, image, c.kib)
		if v := volumeOf(t, image); v.fstype != "vfat" || v.is(noCloudLabel) {
			t.Errorf("FAT%s with no label: %q", c.bits, v)
		}
		patch(t, image, c.bootLabel, "cidata     ")
		if v := volumeOf(t, image); !v.is(noCloudLabel) {
			t.Errorf("FAT%s labelled in the boot sector: %q", c.bits, v)
		}

		// Long names first, so that on FAT32 the label lands past the first cluster.
		args := []string{"-i", image}
		for i := range 20 {
			args = append(args, fmt.Sprintf("::a long name %d", i))
		}
		run(t, "mmd", args...)
		run(t, "mlabel", "-i", image, "::CONFIG-2")
		patch(t, image, c.bootLabel, "NO NAME    ")
		if v := volumeOf(t, image); !v.is(configDriveLabel) || v.is(noCloudLabel) {
			t.Errorf("FAT%s labelled in the root directory: %q", c.bits, v)
		}
	}
}

// isoHead is the start of an ISO 9660 image, which no kernel would mount.
func isoHead(label string) string {
	return strings.Repeat("\x00", 16*2048) + fmt.Sprintf("%-40s%-32s", "\x01CD001", label)
}

func FuzzVolume(f *testing.F) {
	f.Add([]byte(isoHead("cidata")))
	fat := make([]byte, 2048)
	copy(fat[11:], "\x00\x02\x01\x01\x00\x01\x10\x00\x00\x00\xf8\x01\x00")
	copy(fat[1024:], "CIDATA     \x08")
	f.Add(bytes.Clone(fat))
	fat[22], fat[36], fat[44], fat[512+8] = 0, 1, 2, 2 // FAT32, whose root directory loops
	copy(fat[1024:], bytes.Repeat([]byte{0xe5}, 512))
	f.Add(fat)
	f.Fuzz(func(t *testing.T, image []byte) {
		if v := readVolume(bytes.NewReader(image)); (v.fstype == "") != (v.labels == nil) {
			t.Errorf("%q", v)
		}
	})
}

// attach adds a drive that is already mounted, on /media/NAME.
func attach(t *testing.T, m *Machine, name, label string, files tree) {
	t.Helper()
	mounts := m.text("/proc/self/mountinfo")
	number := fmt.Sprint("254:", len(mounts))
	for file, content := range files {
		write(t, m, tree{"/media/" + name + " x/" + file: content})
	}
	write(t, m, tree{
		"/dev/" + name:                      isoHead(label),
		"/sys/class/block/" + name + "/dev": number + "\n",
		"/proc/self/mountinfo": fmt.Sprintf("%s\n1 1 %s /sub /bound rw - x\n2 1 %s / /media/%s\\040x rw - x\n",
			mounts, number, number, name),
	})
}

func TestDrives(t *testing.T) {
	m := newMachine(t, tree{
		"/sys/class/block/sr0/size": "2097151", "/dev/sr0": "",
		"/sys/class/block/nodeless/size": "8",
		"/sys/class/block/fd0/size":      "8", "/dev/fd0": isoHead("cidata"),
		seedFiles + "meta-data": "instance-id: left-in-the-image",
	})
	seed := tree{"user-data": "seed", "meta-data": "instance-id: iid-1"}
	attach(t, m, "vda", "other", nil)
	attach(t, m, "vdb", "config-2", tree{"openstack/latest/meta_data.json": "\ufeff" + `{"uuid":"u-1"}`})
	attach(t, m, "vdc", "CIDATA", seed)
	sources := wantRefs(t, m, auto(), "nocloud drive", "nocloud /var/lib/cloud/seed/nocloud", "configdrive")
	if name := sources[0].Name(); name != "nocloud drive /dev/vdc" {
		t.Errorf("name %q", name)
	}
	wantID(t, sources[0], "iid-1")
	wantData(t, sources[0], "seed")
	wantID(t, sources[2], "u-1")
	wantData(t, sources[2], "")
	write(t, m, tree{"/media/vdb x/openstack/latest/user_data": "config"})
	wantData(t, sources[2], "config")

	attach(t, m, "vdd", "cidata", seed)
	twice, err := m.Find(t.Context(), auto(), "nocloud drive")
	must(t, err)
	wantData(t, twice, "seed")
	write(t, m, tree{"/media/vdd x/user-data": "another"})
	_, err = twice.UserData(t.Context())
	wantError(t, err, "attach only one")

	must(t, os.Remove(m.path("/proc/self/mountinfo")))
	_, err = sources[0].UserData(t.Context())
	wantError(t, err, "cannot mount /dev/vdc")

	must(t, os.RemoveAll(m.path("/dev")))
	if _, err := sources[0].UserData(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("removed while in use: %v", err)
	}
	if _, err := m.Find(t.Context(), auto(), "nocloud drive"); !errors.Is(err, ErrNotPresent) {
		t.Errorf("removed: %v", err)
	}
}

func TestWaitsOnlyWhileUdevIsBusy(t *testing.T) {
	m := newMachine(t, tree{"/sys/class/block/sr0/size": "700", "/late": isoHead("cidata"), "/dev/null": ""})
	look := func(patience time.Duration, want int) {
		t.Helper()
		if drives, err := m.seedDrives(t.Context(), patience); err != nil || len(drives) != want {
			t.Fatalf("found %v, %v", drives, err)
		}
	}
	look(time.Hour, 0)

	write(t, m, tree{"/run/udev/queue": ""})
	look(drivePoll, 0)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := m.seedDrives(ctx, time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted search must not pass for an empty one: %v", err)
	}
	time.AfterFunc(drivePoll, func() { os.Remove(m.path("/run/udev/queue")) })
	look(time.Hour, 0)

	write(t, m, tree{"/run/udev/queue": ""})
	time.AfterFunc(drivePoll, func() {
		if err := os.Rename(m.path("/late"), m.path("/dev/sr0")); err != nil {
			panic(err)
		}
	})
	look(time.Hour, 1)
}

// TestMount uses ext2, because many kernels that run tests lack iso9660 and vfat.
func TestMount(t *testing.T) {
	testenv.NeedRoot(t)
	m := newMachine(t, tree{"/content/user-data": "seed", "/outside": "not on the drive", "/run/.keep": "", "/dev/.keep": "", "/mnt/.keep": ""})
	must(t, os.Symlink(m.path("/outside"), m.path("/content/meta-data")))
	run(t, "mke2fs", "-q", "-t", "ext2", "-d", m.path("/content"), m.path("/image"), "1M")
	losetup := testenv.NeedTool(t, "losetup", "/usr/sbin/losetup")
	out, err := testenv.Command(t, losetup, "--find", "--show", m.path("/image")).Output()
	if err != nil {
		testenv.Missing(t, "this test needs a loop device")
	}
	loop := strings.TrimSpace(string(out))
	t.Cleanup(func() { run(t, "losetup", "--detach", loop) })
	must(t, os.Symlink(loop, m.path("/dev/vdb")))
	d := drive{name: "vdb", volume: volume{fstype: "ext2"}}
	read := func() {
		t.Helper()
		if data, err := m.readDrive(t.Context(), d, "user-data", 100); err != nil || string(data) != "seed" {
			t.Errorf("got %q, %v", data, err)
		}
		if data, err := m.readDrive(t.Context(), d, "meta-data", 100); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a link off the drive gave %q, %v", data, err)
		}
		if left, _ := filepath.Glob(m.path("/run/textar-*")); left != nil {
			t.Errorf("left behind: %q", left)
		}
	}

	dir, unmount, err := m.mount(t.Context(), d)
	must(t, err)
	var stat unix.Statfs_t
	const flags = unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC
	if err := unix.Statfs(dir, &stat); err != nil || stat.Flags&flags != flags {
		t.Errorf("flags %#x, %v", stat.Flags, err)
	}
	if info, err := os.Stat(filepath.Dir(dir)); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the mount is not private: %v", err)
	}
	unmount()
	read()

	must(t, unix.Mount(loop, m.path("/mnt"), "ext2", 0, ""))
	t.Cleanup(func() { must(t, unix.Unmount(m.path("/mnt"), unix.MNT_DETACH)) })
	write(t, m, tree{"/sys/class/block/vdb/dev": "7:9", "/proc/self/mountinfo": "1 1 7:9 / /mnt rw - ext2"})
	read()
}
