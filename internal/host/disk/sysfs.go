package disk

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A block is a block device's directory in sysfs, with its links resolved.
type block struct{ dir string }

// sysfsSector is the unit of sizes in sysfs, whatever the disk's own sectors are.
const sysfsSector = 512

func blockAt(link string) (block, bool) {
	dir, err := filepath.EvalSymlinks(link)
	return block{dir}, err == nil
}

func (b block) name() string { return filepath.Base(b.dir) }

// path returns the device's node. Sysfs writes a slash in a name as "!".
func (b block) path() string { return "/dev/" + strings.ReplaceAll(b.name(), "!", "/") }

// text returns an attribute, or "" if there is none.
func (b block) text(attribute string) string {
	data, _ := os.ReadFile(filepath.Join(b.dir, attribute))
	return strings.TrimSpace(string(data))
}

func (b block) integer(attribute string) int64 {
	n, _ := strconv.ParseInt(b.text(attribute), 10, 64)
	return n
}

func (b block) size() int64   { return b.integer("size") * sysfsSector }
func (b block) start() int64  { return b.integer("start") * sysfsSector }
func (b block) sector() int64 { return cmp.Or(b.integer("queue/logical_block_size"), sysfsSector) }

// number returns the number of a partition, or 0 for a whole disk.
func (b block) number() int { return int(b.integer("partition")) }

// disk returns the whole disk that the device is, or is a partition of.
func (b block) disk() block {
	if b.number() == 0 {
		return b
	}
	return block{filepath.Dir(b.dir)}
}

func (b block) partitions() []block {
	var parts []block
	entries, _ := os.ReadDir(b.dir)
	for _, entry := range entries {
		if part := (block{filepath.Join(b.dir, entry.Name())}); entry.IsDir() && part.number() > 0 {
			parts = append(parts, part)
		}
	}
	slices.SortFunc(parts, func(a, b block) int { return a.number() - b.number() })
	return parts
}

// linked returns the devices that a subdirectory links to: "holders" for those
// built on this one, and "slaves" for those that it is built on.
func (b block) linked(subdirectory string) []block {
	var blocks []block
	entries, _ := os.ReadDir(filepath.Join(b.dir, subdirectory))
	for _, entry := range entries {
		if other, ok := blockAt(filepath.Join(b.dir, subdirectory, entry.Name())); ok {
			blocks = append(blocks, other)
		}
	}
	return blocks
}

// lookup finds the device that a name leads to now.
func (m *Machine) lookup(name string) (block, bool) {
	if index, ok := scratchIndex(name); ok {
		if disks := m.scratchDisks(); index < len(disks) {
			return disks[index], true
		}
		return block{}, false
	}
	node, err := filepath.EvalSymlinks(m.path(devicePath(name)))
	if err != nil {
		return block{}, false
	}
	if m.root != "" { // a test's nodes are plain files
		return blockAt(m.path("/sys/class/block/" + filepath.Base(node)))
	}
	info, err := os.Stat(node)
	if err != nil || deviceNumber(info) == "" {
		return block{}, false
	}
	return blockAt("/sys/dev/block/" + deviceNumber(info))
}

// locate is like lookup, but returns a whole disk and the number of a partition
// on it. So it also understands the name of a partition that is yet to be made.
func (m *Machine) locate(name string) (disk block, number int, ok bool) {
	if b, ok := m.lookup(name); ok {
		return b.disk(), b.number(), b.size() > 0
	}
	if whole, number, ok := splitPartition(name); ok {
		b, ok := m.lookup(whole)
		return b, number, ok && b.number() == 0 && b.size() > 0
	}
	return block{}, 0, false
}

// A MountInfo is a filesystem that is mounted.
type MountInfo struct {
	// Device is its number as sysfs writes it, such as "254:1". Source is its name.
	Device, Source string
	// Root is the directory of the filesystem that shows at Dir. It is "/" unless only a part is mounted.
	Root, Dir string
	Type      string
	ReadOnly  bool
}

// IsMountPoint reports whether the root's /proc shows a mount at dir, a clean absolute path.
func IsMountPoint(root fs.FS, dir string) bool {
	return slices.ContainsFunc(Mounts(root), func(mount MountInfo) bool { return mount.Dir == dir })
}

// Unescape undoes the octal escapes of fstab and of the kernel's lists of mounts.
func Unescape(field string) string {
	return strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace(field)
}

// resolveDir follows the links in a directory's path, if it exists.
func (m *Machine) resolveDir(dir string) string {
	if resolved, err := filepath.EvalSymlinks(m.path(dir)); err == nil {
		return cmp.Or(strings.TrimPrefix(resolved, m.root), "/")
	}
	return dir
}

// mountAt returns the uppermost mount whose mount point is dir.
func (m *Machine) mountAt(dir string) (MountInfo, bool) {
	dir = m.resolveDir(dir)
	for _, mount := range slices.Backward(Mounts(m.files())) {
		if mount.Dir == dir {
			return mount, true
		}
	}
	return MountInfo{}, false
}

// deviceOf goes by the device's number, since the source may be a /dev/root
// that does not exist. Btrfs has a made-up number, so there the source decides.
func (m *Machine) deviceOf(mount MountInfo) (block, bool) {
	if b, ok := blockAt(m.path("/sys/dev/block/" + mount.Device)); ok {
		return b, true
	}
	if !strings.HasPrefix(mount.Source, "/dev/") {
		return block{}, false
	}
	return m.lookup(mount.Source)
}

// uses says how each device is in use, as far as the kernel's lists show.
func (m *Machine) uses() map[block]string {
	uses := map[block]string{}
	for _, mount := range Mounts(m.files()) {
		if b, ok := m.deviceOf(mount); ok && (uses[b] == "" || mount.Dir == "/") {
			uses[b] = "mounted at " + mount.Dir
		}
	}
	// A loop device neither holds its backing device nor claims it.
	for _, loop := range (block{m.path("/sys")}).linked("block") {
		if name := loop.text("loop/backing_file"); name != "" {
			if b, ok := m.lookup(name); ok {
				uses[b] = "behind the loop device " + loop.path()
			}
		}
	}
	swaps, _ := os.ReadFile(m.path("/proc/swaps"))
	for line := range strings.Lines(string(swaps)) {
		if name, _, _ := strings.Cut(line, " "); strings.HasPrefix(name, "/dev/") {
			if b, ok := m.lookup(Unescape(name)); ok {
				uses[b] = "active swap space"
			}
		}
	}
	return uses
}
