//go:build linux

package vmtest

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

// A Bus is the way a drive is attached.
type Bus int

// The buses.
const (
	Virtio Bus = iota // /dev/vda
	NVMe              // /dev/nvme0n1
	SCSI              // /dev/sda
)

// A Drive is a block device. Its content lasts from boot to boot, and its fields
// may be changed between boots. Linux probes NVMe and SCSI drives in parallel,
// so only the names of virtio drives are sure to follow their order.
type Drive struct {
	Bus        Bus
	Serial     string // shows in /dev/disk/by-id
	SectorSize int64  // 512 if zero

	path, format string
	log          string // see [Drive.Record]
}

// NewDrive returns a blank drive, for [Boot.Drives]. It takes no room until it is written.
func NewDrive(t testing.TB, size int64, d Drive) *Drive {
	t.Helper()
	d.path, d.format = filepath.Join(t.TempDir(), "drive.img"), "raw"
	mustRun(t, "truncate", "-s", strconv.FormatInt(size, 10), d.path)
	return &d
}

// File returns the drive's raw image, which the host may read and write while no guest uses it.
func (d *Drive) File(t testing.TB) string {
	t.Helper()
	if d.format != "raw" {
		mustRun(t, "qemu-img", "convert", "-f", d.format, "-O", "raw", d.path, d.path+".img")
		d.path, d.format = d.path+".img", "raw"
	}
	return d.path
}

// Resize enlarges a drive that is not in use, as a cloud does: its partition table stays as it is.
func (d *Drive) Resize(t testing.TB, size int64) {
	t.Helper()
	mustRun(t, "qemu-img", "resize", "-f", d.format, d.path, strconv.FormatInt(size, 10))
}

func (d *Drive) qemuArgs(index int) []string {
	id := fmt.Sprintf("drive%d", index)
	// Killing QEMU spares the host's cache, so flushing that would prove nothing.
	options, deviceOptions := fmt.Sprintf("format=%s,cache=unsafe,discard=unmap,file=%s", d.format, d.path), ""
	if d.log != "" {
		options, deviceOptions = d.recordingOptions()
	}
	args := []string{"-drive", "if=none,id=" + id + "," + options}
	device, serial := "virtio-blk-pci", d.Serial
	switch d.Bus {
	case NVMe:
		device, serial = "nvme", cmp.Or(serial, id)
	case SCSI:
		args = append(args, "-device", "virtio-scsi-pci,id=scsi-"+id)
		device = "scsi-hd,bus=scsi-" + id + ".0"
	}
	device += fmt.Sprintf(",drive=%s,logical_block_size=%d,physical_block_size=%[2]d", id, cmp.Or(d.SectorSize, 512))
	if serial != "" {
		device += ",serial=" + serial
	}
	return append(args, "-device", device+deviceOptions)
}

// A Disk is the drive that holds one guest's root.
type Disk struct {
	Drive
	image *Image
}

// Disk returns a new disk with the image's content. It stores only what changes.
func (im *Image) Disk(t testing.TB) *Disk {
	t.Helper()
	d := &Disk{Drive{SectorSize: im.layout.SectorSize, path: filepath.Join(t.TempDir(), "disk.qcow2"), format: "qcow2"}, im}
	mustRun(t, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", im.path, d.path)
	return d
}

// WithRoot returns a disk that boots from drive, to which a guest has copied its
// root under the filesystem label "root". This gives roots that the host cannot
// make, such as one on LVM.
func (d *Disk) WithRoot(drive *Drive) *Disk { return &Disk{*drive, &Image{cache: d.image.cache}} }

func (d *Disk) initrd() string {
	if d.Bus == Virtio && d.image.layout.Filesystem == "ext4" {
		return filepath.Join(d.image.cache, "initrd")
	}
	return filepath.Join(d.image.cache, "initrd-full")
}

// ext4 names the root filesystem within a raw copy of the disk, for debugfs and e2fsck.
func (d *Disk) ext4(t testing.TB, file string) string {
	t.Helper()
	if d.image.layout.Filesystem != "ext4" {
		t.Fatal("the host can only open the ext4 root of an image")
	}
	return fmt.Sprintf("%s?offset=%d", file, d.image.layout.rootOffset())
}

// Add puts a new file in an existing directory of a disk that was never booted.
func (d *Disk) Add(t testing.TB, name, content string) {
	t.Helper()
	file := filepath.Join(writeTree(t, map[string]string{"file": content}), "file")
	mustRun(t, "debugfs", "-w", "-R", fmt.Sprintf(`write "%s" "/%s"`, file, name), d.ext4(t, d.File(t)))
}

// Dump copies directories of a disk that is not in use into a new directory,
// under the same paths, as the next boot would find them. The disk itself is
// left as it is, with its journal unplayed.
func (d *Disk) Dump(t testing.TB, dirs ...string) string {
	t.Helper()
	out, spare := t.TempDir(), d.path+".copy"
	mustRun(t, "qemu-img", "convert", "-f", d.format, "-O", "raw", d.path, spare)
	defer os.Remove(spare)
	// e2fsck exits with 1 when it has put something right.
	mustRun(t, "sh", "-c", `e2fsck -p "$1" || [ $? = 1 ]`, "sh", d.ext4(t, spare))
	for _, dir := range dirs {
		parent := filepath.Join(out, filepath.Dir(dir))
		if err := os.MkdirAll(parent, 0o755); err != nil {
			t.Fatal(err)
		}
		mustRun(t, "debugfs", "-R", fmt.Sprintf(`rdump "/%s" "%s"`, dir, parent), d.ext4(t, spare))
	}
	return out
}
