//go:build linux

package seed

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

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type tree map[string]string

func write(t *testing.T, m *provider.Machine, files tree) {
	t.Helper()
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(m.Path(name)), 0o755))
		must(t, os.WriteFile(m.Path(name), []byte(content), 0o644))
	}
}

func newSearch(t *testing.T, files tree) *Search {
	m := &provider.Machine{Root: t.TempDir(), Log: t.Logf}
	write(t, m, files)
	return &Search{Machine: m}
}

const soon = 50 * time.Millisecond

// isoHead is the start of an ISO 9660 image, which no kernel would mount.
func isoHead(label string) string {
	return strings.Repeat("\x00", 16*2048) + fmt.Sprintf("%-40s%-32s", "\x01CD001", label)
}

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
	if v := volumeOf(t, image); v.Type != "iso9660" || fmt.Sprint(v.labels) != "[CIDATA CIDATA]" || !v.is(noCloudLabel) {
		t.Errorf("%q", v)
	}
	run(t, "genisoimage", "-o", image, "-V", "cidata2", t.TempDir())
	if v := volumeOf(t, image); v.Type != "iso9660" || v.is(noCloudLabel) {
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
		if v := volumeOf(t, image); v.Type != "vfat" || v.is(noCloudLabel) {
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
		if v := readVolume(bytes.NewReader(image)); (v.Type == "") != (v.labels == nil) {
			t.Errorf("%q", v)
		}
	})
}

func TestWaitsOnlyWhileUdevIsBusy(t *testing.T) {
	m := newSearch(t, tree{"/sys/class/block/sr0/size": "700", "/late": isoHead("cidata"), "/dev/null": ""})
	look := func(timeout time.Duration, want int) {
		t.Helper()
		if drives, err := m.seedDrives(t.Context(), timeout); err != nil || len(drives) != want {
			t.Fatalf("found %v, %v", drives, err)
		}
	}
	look(time.Hour, 0)

	write(t, m.Machine, tree{"/run/udev/queue": ""})
	look(soon, 0)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := m.seedDrives(ctx, time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted search must not pass for an empty one: %v", err)
	}
	time.AfterFunc(soon, func() { os.Remove(m.Path("/run/udev/queue")) })
	look(time.Hour, 0)

	write(t, m.Machine, tree{"/run/udev/queue": ""})
	time.AfterFunc(soon, func() {
		if err := os.Rename(m.Path("/late"), m.Path("/dev/sr0")); err != nil {
			panic(err)
		}
	})
	look(time.Hour, 1)
}

// TestMount uses tmpfs, which takes no block device. The guest tests mount real drives.
func TestMount(t *testing.T) {
	testenv.NeedRoot(t)
	m := newSearch(t, tree{"/run/.keep": "", "/dev/vdb": ""})
	d := Drive{name: "vdb", volume: volume{Type: "tmpfs"}}
	dir, unmount, err := m.mount(t.Context(), d)
	if err != nil {
		testenv.Missing(t, "this test needs to mount: "+err.Error())
	}
	var stat unix.Statfs_t
	const flags = unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC
	if err := unix.Statfs(dir, &stat); err != nil || stat.Flags&flags != flags {
		t.Errorf("flags %#x, %v", stat.Flags, err)
	}
	if info, err := os.Stat(filepath.Dir(dir)); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the mount is not private: %v", err)
	}
	unmount()
	if data, err := m.ReadDrive(t.Context(), d, "user-data", 100); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an empty drive gave %q, %v", data, err)
	}
	if left, _ := filepath.Glob(m.Path("/run/textar-*")); left != nil {
		t.Errorf("left behind: %q", left)
	}
}

func TestALinkDoesNotLeadOffTheDrive(t *testing.T) {
	m := newSearch(t, tree{
		"/mnt/user-data": "seed", "/outside": "not on the drive", "/run/.keep": "",
		"/sys/class/block/vdb/dev": "7:9", "/proc/self/mountinfo": "1 1 7:9 / /mnt rw - ext2 /dev/vdb rw",
	})
	must(t, os.Symlink(m.Path("/outside"), m.Path("/mnt/meta-data")))
	d := Drive{name: "vdb", volume: volume{Type: "ext2"}}
	if data, err := m.ReadDrive(t.Context(), d, "user-data", 100); err != nil || string(data) != "seed" {
		t.Errorf("got %q, %v", data, err)
	}
	if data, err := m.ReadDrive(t.Context(), d, "meta-data", 100); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a link off the drive gave %q, %v", data, err)
	}
}
