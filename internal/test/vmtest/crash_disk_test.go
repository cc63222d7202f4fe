//go:build vmtest && linux

package vmtest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/writelog"
)

// This file opens the disks that crashes leave, and runs the agent on them.

// dumped lists the directories that are copied out of a crashed disk.
var dumped = []string{"srv", "etc/textar-agent", state.DefaultDir}

// A crashedDisk is a copy of a recorded disk, which is put through one crash
// after another. The host writes it while a guest has it, unmounted, as /dev/vdb.
type crashedDisk struct {
	*Drive
	layout         Layout
	dir            string // in memory, as the tools flush all the time
	file, original *os.File
	replay         *writelog.Replay
	guest          *Machine
	written        *writelog.Reader // what the guest writes to the copy
	out            *Drive           // the guest's /dev/vdc, which brings files back as a tar archive

	// partition is a second copy, from the root partition on, as e2fsck cannot play a journal at an offset.
	partition *os.File

	sizes      map[string]int64 // the root partition's size, by the start of the disk
	guestKnows string           // the start of the disk when the guest last read it
}

// newCrashedDisk returns a blank disk, so that the guest cannot take it for its root.
func newCrashedDisk(t *testing.T, layout Layout, size int64) *crashedDisk {
	dir, err := os.MkdirTemp("/dev/shm", "crash")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	d := &crashedDisk{
		Drive: &Drive{path: filepath.Join(dir, "disk.img"), format: "raw"}, layout: layout, dir: dir,
		out: NewDrive(t, 16*MiB, Drive{}), sizes: map[string]int64{},
	}
	d.file, err = os.Create(d.path)
	must(t, err)
	t.Cleanup(func() { d.file.Close() })
	must(t, d.file.Truncate(size))
	d.written = d.Record(t)
	return d
}

// fill makes the disk a copy of base, and readies the guest to mount it.
func (d *crashedDisk) fill(t *testing.T, base string, guest *Machine) {
	// Otherwise udev would read the disk while the host writes it.
	guest.Run("systemctl stop 'systemd-udevd*'; mount --make-rprivate /")
	mustRun(t, "cp", "--sparse=always", base, d.path)
	original, err := os.Open(base)
	must(t, err)
	t.Cleanup(func() { original.Close() })
	d.guest, d.original, d.replay = guest, original, writelog.NewReplay(original, d)

	d.partition, err = os.Create(filepath.Join(d.dir, "partition.img"))
	must(t, err)
	t.Cleanup(func() { d.partition.Close() })
	mustRun(t, "dd", "if="+base, "of="+d.partition.Name(), "bs=1M", fmt.Sprint("skip=", d.layout.rootOffset()), "iflag=skip_bytes", "conv=sparse")
}

// WriteAt writes a sector to both copies.
func (d *crashedDisk) WriteAt(sector []byte, offset int64) (int, error) {
	if inside := offset - d.layout.rootOffset(); inside >= 0 {
		if _, err := d.partition.WriteAt(sector, inside); err != nil {
			return 0, err
		}
	}
	return d.file.WriteAt(sector, offset)
}

// compare reports any difference between a disk and the copies.
func (d *crashedDisk) compare(other *Drive) error {
	_, diskErr := run("qemu-img", "compare", "-f", other.format, "-F", "raw", other.path, d.path)
	_, partitionErr := run("cmp", "-i", fmt.Sprint(d.layout.rootOffset(), ":0"), d.path, d.partition.Name())
	return errors.Join(diskErr, partitionErr)
}

// table returns the sectors that hold the primary GPT.
func (d *crashedDisk) table(t *testing.T) string {
	start := make([]byte, 34*512)
	_, err := d.file.ReadAt(start, 0)
	must(t, err)
	return string(start)
}

var errNoTable = errors.New("the primary GPT is damaged, so Linux finds no partitions")

// partitionSize returns the size of the root partition.
func (d *crashedDisk) partitionSize(t *testing.T) (int64, error) {
	table := d.table(t)
	if size, known := d.sizes[table]; known {
		return size, nil
	}
	// sfdisk falls back to the backup table, which Linux does not.
	out, complaints, err := outputs("sfdisk", "--json", d.path)
	if err != nil || strings.Contains(complaints, "primary GPT table is corrupt") {
		return 0, fmt.Errorf("%w: %s", errNoTable, complaints)
	}
	var doc struct {
		PartitionTable struct{ Partitions []struct{ Start, Size int64 } }
	}
	must(t, json.Unmarshal([]byte(out), &doc))
	found := doc.PartitionTable.Partitions
	if len(found) != 2 || found[0].Start*512 != d.layout.rootOffset() {
		return 0, fmt.Errorf("the partitions have changed: %+v", found)
	}
	d.sizes[table] = found[0].Size * 512
	return d.sizes[table], nil
}

func outputs(args ...string) (stdout, stderr string, err error) {
	var out, complaints bytes.Buffer
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.Env = &out, &complaints, append(os.Environ(), "LC_ALL=C")
	err = cmd.Run()
	return out.String(), complaints.String(), err
}

// emptyRoot returns a directory for a dump, in place of the last one.
func (d *crashedDisk) emptyRoot(t *testing.T) string {
	root := filepath.Join(d.dir, "root")
	must(t, os.RemoveAll(root))
	for _, dir := range dumped {
		must(t, os.MkdirAll(filepath.Join(root, filepath.Dir(dir)), 0o755))
	}
	return root
}

// dump recovers the filesystem as a boot would, and copies the files of interest
// out of it. It also returns the filesystem's size.
func (d *crashedDisk) dump(t *testing.T) (root string, size int64, err error) {
	if d.layout.Filesystem == "ext4" {
		return d.dumpOnHost(t)
	}
	return d.dumpInGuest(t, "")
}

// dumpOnHost has e2fsck play the journal, and then undoes what that wrote.
func (d *crashedDisk) dumpOnHost(t *testing.T) (root string, size int64, err error) {
	root, undo, filesystem := d.emptyRoot(t), filepath.Join(d.dir, "undo"), d.partition.Name()
	out, complaints, err := outputs("e2fsck", "-p", "-z", undo, filesystem)
	defer func() {
		if info, err := os.Stat(undo); err == nil && info.Size() > 0 {
			mustRun(t, "e2undo", "-f", undo, filesystem)
		}
		os.Remove(undo)
	}()
	// The status 1 says that it has put something right.
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() != 1) {
		return "", 0, fmt.Errorf("e2fsck: %w\n%s%s", err, out, complaints)
	}
	script := "stats -h\n"
	for _, dir := range dumped {
		script += fmt.Sprintf("rdump /%s %s\n", dir, filepath.Join(root, filepath.Dir(dir)))
	}
	must(t, writeFile(d.dir, "script", script))
	out, complaints, err = outputs("debugfs", "-f", filepath.Join(d.dir, "script"), filesystem)
	// debugfs exits with 0 whatever happens. Its first line is its version.
	_, complaints, _ = strings.Cut(complaints, "\n")
	blocks := regexp.MustCompile(`Block count: +(\d+)`).FindStringSubmatch(out)
	if err != nil || blocks == nil || complaints != "" && !strings.HasPrefix(complaints, "/"+state.DefaultDir+": File not found") {
		return "", 0, errors.Join(err, errors.New("debugfs: "+complaints))
	}
	size, err = strconv.ParseInt(blocks[1], 10, 64)
	return root, size * 4096, err
}

// dumpInGuest has the guest's kernel mount the filesystem on /mnt, and runs a
// command before it copies the files. The size is as statfs gives it.
func (d *crashedDisk) dumpInGuest(t *testing.T, command string) (root string, size int64, err error) {
	if table := d.table(t); table != d.guestKnows {
		d.guest.Run("blockdev --rereadpt /dev/vdb")
		d.guestKnows = table
	}
	if command != "" {
		d.guestKnows = "" // it may change the table
	}
	// The guest's own root has the same UUID. The last sync ends the log's epoch.
	options := map[string]string{"ext4": "defaults", "xfs": "nouuid"}[d.layout.Filesystem]
	out, status := d.guest.Try(fmt.Sprintf("mount -n -t %s -o %s /dev/vdb1 /mnt; trap 'umount -nR /mnt; sync /dev/vdb' EXIT\n%s\n%s",
		d.layout.Filesystem, options, command, exportCommand("/mnt", "/dev/vdc")))
	epochs, err := d.written.Read()
	must(t, err)
	for _, epoch := range epochs {
		d.replay.Touched(epoch)
	}
	if status != 0 {
		return "", 0, fmt.Errorf("in the guest: exit status %d\n%s\n%s", status, out, d.guest.Run("dmesg | tail -5"))
	}
	root, size = d.unpack(t, out)
	return root, size, nil
}

// exportCommand writes the files of interest to a drive, and prints the filesystem's size in blocks.
func exportCommand(root, drive string) string {
	return fmt.Sprintf("tar -C %s -cf %s -b 512 --numeric-owner --ignore-failed-read %s; stat -fc %%b %[1]s", root, drive, strings.Join(dumped, " "))
}

// unpack takes the output of exportCommand.
func (d *crashedDisk) unpack(t *testing.T, out string) (root string, size int64) {
	root = d.emptyRoot(t)
	mustRun(t, "tar", "-C", root, "-xmf", d.out.path)
	blocks, err := strconv.ParseInt(out[strings.LastIndex(out, "\n")+1:], 10, 64)
	must(t, err)
	return root, blocks * 4096
}

// nextRunInGuest runs the disk's own agent under chroot, where it takes the disk for a live root.
const nextRunInGuest = `for dir in dev proc sys; do mount -n --bind /$dir /mnt/$dir; done
	mount -n -t tmpfs none /mnt/run; chroot /mnt textar-agent boot`

// nextRunOnHost runs the agent on a dump, which gets a shell for the scripts.
func nextRunOnHost(root string) error {
	_, err := run("sh", "-ec", `cp --parents /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') "$1"
		"$2" boot --root "$1" --policy "$1/etc/textar-agent/policy.yaml"`, "sh", root, agent())
	return err
}
