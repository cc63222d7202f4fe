//go:build linux

package vmtest

import (
	"cmp"
	_ "embed" // for the guest's side of the serial line
	"fmt"
	"os"
	"strconv"
)

//go:embed shell.service
var shellUnit string

// Units of size.
const (
	MiB int64 = 1 << 20
	GiB int64 = 1 << 30
)

// RootSize is the size of an image's root filesystem.
const RootSize = 2 * GiB

// A Layout says how an image is laid out. The zero value is ext4 with no partitions.
type Layout struct {
	// Table is "gpt" or "dos". As in Debian's cloud images, the root is
	// partition 1 and lies last, behind an unused EFI partition.
	Table      string
	Filesystem string // "ext4", "xfs" or "btrfs"; for others, see [Disk.WithRoot]
	SectorSize int64  // 512 or 4096
}

// rootOffset is where the root filesystem starts.
func (l Layout) rootOffset() int64 {
	if l.Table == "" {
		return 0
	}
	return 16 * MiB
}

// An Image is a root disk that is never booted itself.
type Image struct {
	path, cache string
	layout      Layout
}

// Image is [Tree.ImageWithLayout] for ext4 with no partitions.
func (tr *Tree) Image(path string) (*Image, error) { return tr.ImageWithLayout(path, Layout{}) }

// ImageWithLayout adds the service behind [Machine.Run] to the tree, and writes
// the tree to an image at path.
func (tr *Tree) ImageWithLayout(path string, layout Layout) (*Image, error) {
	layout.Filesystem, layout.SectorSize = cmp.Or(layout.Filesystem, "ext4"), cmp.Or(layout.SectorSize, 512)
	if err := tr.Write("etc/systemd/system/vmtest-shell.service", shellUnit); err != nil {
		return nil, err
	}
	// The stamps spare the boot from rebuilding caches that dpkg has kept current.
	if _, err := tr.Run("systemctl enable vmtest-shell.service; touch /etc/.updated /var/.updated"); err != nil {
		return nil, err
	}
	if layout.Table != "" {
		if err := partition(path, layout); err != nil {
			return nil, err
		}
	}
	offset := strconv.FormatInt(layout.rootOffset(), 10)
	var err error
	switch layout.Filesystem {
	case "ext4":
		_, err = run("mke2fs", "-qF", "-t", "ext4", "-b", "4096", "-L", "root", "-E", "lazy_itable_init=0,offset="+offset,
			"-d", tr.Dir, path, fmt.Sprintf("%dk", RootSize/1024))
	case "xfs":
		err = makeXFS(tr.Dir, path, layout.rootOffset())
	case "btrfs":
		// mkfs.btrfs takes no offset, and resolves links in the directory's name, so it gets a copy.
		defer os.RemoveAll(path + ".work")
		_, err = run("sh", "-ec", `mkdir "$1.work"; cp -a "$2" "$1.work/root"; truncate -s "$3" "$1.work/fs"
			mkfs.btrfs -q -L root --rootdir "$1.work/root" "$1.work/fs"
			dd if="$1.work/fs" of="$1" bs=1M seek="$4" oflag=seek_bytes conv=sparse,notrunc`,
			"sh", path, tr.Dir, strconv.FormatInt(RootSize, 10), offset)
	default:
		err = fmt.Errorf("cannot make a root on %s", layout.Filesystem)
	}
	if err != nil {
		return nil, err
	}
	return &Image{path, tr.cache, layout}, nil
}

// partition makes an image file that holds only a partition table.
func partition(path string, l Layout) error {
	efi := map[string]int{"gpt": 15, "dos": 2}[l.Table]
	if efi == 0 {
		return fmt.Errorf("unknown partition table %q", l.Table)
	}
	script := fmt.Sprintf("label: %s\np1: start=%d, size=%d, type=L\np%d: start=%d, size=%d, type=U\n", l.Table,
		l.rootOffset()/l.SectorSize, RootSize/l.SectorSize, efi, MiB/l.SectorSize, (l.rootOffset()-MiB)/l.SectorSize)
	// Debian 12's sfdisk cannot be told a sector size, so fdisk loads the script.
	// It exits with 0 even if that fails, hence the last line.
	_, err := run("sh", "-ec", `truncate -s "$2" "$1"; printf %s "$4" >"$1.sfdisk"
		printf 'I\n%s\nw\n' "$1.sfdisk" | fdisk -b "$3" "$1"; rm "$1.sfdisk"
		fdisk -b "$3" -l "$1" | grep -q EFI`,
		"sh", path, strconv.FormatInt(l.rootOffset()+RootSize+MiB, 10), strconv.FormatInt(l.SectorSize, 10), script)
	return err
}
