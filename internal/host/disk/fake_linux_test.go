package disk

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// A fake is a machine whose disks are image files, with a made-up sysfs. The
// real tools run on the images, and the fake plays the kernel's part after them.
type fake struct {
	*Machine
	t *testing.T
	// ran holds each command line, with the fake's root taken out.
	ran []string
	// intercept may replace a command. It returns false to let it run.
	intercept func(c proc.Tool) (bool, error)
}

func newFake(t *testing.T, tools ...string) *fake {
	for _, tool := range tools {
		testenv.NeedTool(t, tool)
	}
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	f := &fake{t: t, Machine: &Machine{root: root, Timeout: time.Millisecond}}
	f.exec = func(ctx context.Context, c proc.Tool) error {
		f.ran = append(f.ran, strings.ReplaceAll(strings.Join(c.Args, " "), root, ""))
		if f.intercept != nil {
			if handled, err := f.intercept(c); handled {
				return err
			}
		}
		last := c.Args[len(c.Args)-1]
		switch c.Args[0] {
		case "partx", "blockdev":
			f.reread(filepath.Base(last))
			return nil
		case "mount", "umount", "lvm", "xfs_growfs", "btrfs":
			t.Fatalf("%s needs a real kernel", c.Args[0])
		}
		err := proc.RunTool(ctx, c)
		if c.Args[0] == "sfdisk" && c.Stdin != "" && !strings.Contains(f.ran[len(f.ran)-1], "--no-tell-kernel") {
			f.reread(filepath.Base(last))
		}
		return err
	}
	return f
}

func (f *fake) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fake) put(name, text string) {
	f.t.Helper()
	f.must(os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	f.must(os.WriteFile(f.path(name), []byte(text), 0o644))
}

func (f *fake) link(name, target string) {
	f.t.Helper()
	f.must(os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	os.Remove(f.path(name))
	f.must(os.Symlink(f.path(target), f.path(name)))
}

// attach adds a device, or changes its size. Its directory is under /sys/devices.
func (f *fake) attach(dir string, size int64) {
	f.t.Helper()
	name := filepath.Base(dir)
	if !f.exists("/dev/" + name) {
		f.put("/dev/"+name, "")
	}
	f.must(os.Truncate(f.path("/dev/"+name), size))
	f.put("/sys/devices/"+dir+"/size", fmt.Sprintln(size/512))
	f.link("/sys/class/block/"+name, "/sys/devices/"+dir)
}

func (f *fake) attachPartition(disk string, number int, start, size int64) {
	dir := disk + "/" + PartitionName(disk, number)
	f.attach(dir, size)
	f.put("/sys/devices/"+dir+"/partition", fmt.Sprintln(number))
	f.put("/sys/devices/"+dir+"/start", fmt.Sprintln(start/512))
}

// reread makes sysfs agree with the disk's table. A partition is a file of its
// own, and a new one starts with what the disk holds there.
func (f *fake) reread(disk string) {
	table, _ := (&Machine{root: f.root}).readTable(f.t.Context(), "/dev/"+disk)
	b, _ := f.lookup("/dev/" + disk)
	known := map[int]int64{}
	for _, old := range b.partitions() {
		known[old.number()] = old.start()
		f.must(os.RemoveAll(old.dir))
	}
	for _, e := range table.Partitions {
		f.attachPartition(disk, e.number(), e.Start*512, e.Size*512)
		if known[e.number()] != e.Start*512 {
			data, err := f.readAt(b, e.Start*512, int(min(edge, e.Size*512)))
			f.must(err)
			f.write(PartitionName(disk, e.number()), 0, string(data))
		}
	}
}

func (f *fake) write(name string, offset int64, data string) {
	f.t.Helper()
	file, err := os.OpenFile(f.path("/dev/"+name), os.O_WRONLY, 0)
	f.must(err)
	defer file.Close()
	_, err = file.WriteAt([]byte(data), offset)
	f.must(err)
}

// sh runs a script in the fake's /dev.
func (f *fake) sh(script string) string {
	f.t.Helper()
	cmd := testenv.Command(f.t, "sh", "-ec", script)
	cmd.Dir = f.path("/dev")
	out, err := cmd.CombinedOutput()
	if err != nil {
		f.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (f *fake) mount(name, dir, fsType string) {
	f.link("/sys/dev/block/254:1", "/sys/class/block/"+name)
	f.put("/proc/self/mountinfo", fmt.Sprintf("20 1 254:1 / %s rw,relatime shared:1 - %s /dev/root rw\n", dir, fsType))
}

// digest sums up every byte of every device.
func (f *fake) digest() string {
	h := sha256.New()
	entries, err := os.ReadDir(f.path("/dev"))
	f.must(err)
	for _, entry := range entries {
		if entry.Type().IsRegular() {
			file, err := os.Open(f.path("/dev/" + entry.Name()))
			f.must(err)
			_, err = io.Copy(h, file)
			file.Close()
			f.must(err)
		}
	}
	return string(h.Sum(nil))
}

// apply carries out every step, as one run of the agent does.
func (f *fake) apply(s Setup) error {
	job := f.NewJob(s)
	for i := range s {
		if err := job.Do(f.t.Context(), i); err != nil {
			return err
		}
	}
	return nil
}

// halfMade leaves a device as a run does that is killed in mkfs.
func (f *fake) halfMade(name string) {
	f.t.Helper()
	f.intercept = func(c proc.Tool) (bool, error) {
		if c.Args[0] != "mkfs.ext4" {
			return false, nil
		}
		f.write(name, 4096, "inode tables")
		return true, errors.New("killed")
	}
	wantError(f.t, f.apply(Setup{Filesystem{Device: "/dev/" + name, Type: "ext4"}}), "killed")
	f.intercept = nil
}

// swap makes the whole disks vdb and vdc change names.
func (f *fake) swap() {
	f.sh("for dir in . ../sys/devices; do mv $dir/vdb $dir/x; mv $dir/vdc $dir/vdb; mv $dir/x $dir/vdc; done")
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got the error %v, want one with %q", err, part)
	}
}

// mdSuperblock returns as much of md's superblock as blkid and the agent read. It is to lie at an offset.
func mdSuperblock(offset int64, uuid, name string, level, members int, events uint64) string {
	le, super := binary.LittleEndian, make([]byte, 256)
	le.PutUint32(super, 0xa92b4efc)
	le.PutUint32(super[4:], 1)
	_, _ = hex.Decode(super[16:32], []byte(strings.ReplaceAll(uuid, "-", "")))
	copy(super[32:], name)
	le.PutUint32(super[72:], uint32(level))
	le.PutUint32(super[92:], uint32(members))
	le.PutUint64(super[144:], uint64(offset/512))
	le.PutUint64(super[200:], events)
	var sum uint64
	for word := range slices.Chunk(super, 4) {
		sum += uint64(le.Uint32(word))
	}
	le.PutUint32(super[216:], uint32(sum+sum>>32))
	return string(super)
}

const someUUID = "11111111-2222-4333-8444-555555555555"

// oldMirror makes a device a member of a mirror whose superblock is at the end, as with metadata 1.0.
func (f *fake) oldMirror(name string) {
	b, _ := f.lookup("/dev/" + name)
	offset := (b.size() - 8192) &^ 4095
	f.write(name, offset, mdSuperblock(offset, someUUID, "old", 1, 2, 9))
}
