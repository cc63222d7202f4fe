package storage

import (
	"iter"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/internal/host/disk"
)

// A resolvedMount is an item of mounts as it is on this machine.
type resolvedMount struct {
	disk.Mount
	at   document.Value
	name deviceName
	// line is its line of fstab.
	line mount
	// formatter is the item that makes its filesystem, if the document has one.
	formatter *diskItem
}

// hasDir is false for swap space and for the root itself.
func (m resolvedMount) hasDir() bool { return m.Dir != "/" }

func newResolvedMount(item mountItem, line mount, name deviceName) resolvedMount {
	return resolvedMount{disk.Mount{Source: disk.Unescape(line[0]), Dir: "/" + item.dir, Type: line[2], Options: line[3]}, item.at, name, line, nil}
}

// waits reports whether an option asks for a later mount, or for none.
func (m resolvedMount) waits() bool {
	return m.Has("noauto", "_netdev", "loop", "x-systemd.automount", "x-systemd.makefs") ||
		// cloud-init's own default names its service, which says nothing about the disk.
		m.Has("x-systemd.requires") && !strings.Contains(m.Options, "x-systemd.requires=cloud-init")
}

// onLocalDisk reports whether the kernel can mount it with no package and no network.
func (m resolvedMount) onLocalDisk() bool { return !m.waits() && m.onDevice() }

// onDevice reports whether it is one of the kernel's own filesystems on a block device.
func (m resolvedMount) onDevice() bool {
	types := []string{"auto", "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "vfat", "exfat", "ntfs3"}
	return disk.IsName(m.Source) && slices.Contains(types, m.Type)
}

func beneath(name, dir string) bool { return strings.HasPrefix(name+"/", dir+"/") }

// needs yields the directories whose mounts, if they have any, come before this one.
func (m resolvedMount) needs(yield func(dir string) bool) {
	starts := []string{m.Dir}
	if m.IsBind() {
		starts = append(starts, m.Source)
	}
	for _, start := range starts {
		for dir := range upward(start) {
			if dir != m.Dir && !yield(dir) {
				return
			}
		}
	}
}

// upward yields an absolute path and its parents, without the root.
func upward(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for dir := path.Clean(name); path.IsAbs(dir) && dir != "/" && yield(dir); {
			dir = path.Dir(dir)
		}
	}
}

// firstIn returns the first of some directories that is in a set, or "".
func firstIn(dirs iter.Seq[string], set map[string]bool) string {
	for dir := range dirs {
		if set[dir] {
			return dir
		}
	}
	return ""
}

// inMountOrder moves each mount behind those that it needs, since mount -a
// goes by the order of fstab. As in fstab, the last line for a mount point stands.
func inMountOrder(all []resolvedMount) (ordered []resolvedMount) {
	var rest []resolvedMount
	unplaced := map[string]bool{}
	for _, m := range slices.Backward(all) {
		if !m.hasDir() || !unplaced[m.Dir] {
			rest, unplaced[m.Dir] = append(rest, m), true
		}
	}
	slices.Reverse(rest)

	waiting := map[string][]resolvedMount{}
	var place func(m resolvedMount, inCycle bool)
	place = func(m resolvedMount, inCycle bool) {
		if m.hasDir() && !unplaced[m.Dir] {
			return
		}
		if dir := firstIn(m.needs, unplaced); dir != "" && !inCycle {
			waiting[dir] = append(waiting[dir], m)
			return
		}
		ordered, unplaced[m.Dir] = append(ordered, m), false
		for _, next := range waiting[m.Dir] {
			place(next, false)
		}
	}
	for _, m := range rest {
		place(m, false)
	}
	// In a cycle none is ready, and the first goes first.
	for _, m := range rest {
		if m.hasDir() {
			place(m, true)
		}
	}
	return ordered
}

// splitMounts divides mounts that are in order into those of the early stage
// and the rest. The function isDir says whether the root has a directory now.
func splitMounts(all []resolvedMount, isDir func(path string) bool) (early, late []resolvedMount) {
	earlyDirs, lateDirs := map[string]bool{}, map[string]bool{}
	for _, m := range all {
		isEarly := m.onLocalDisk() || m.Type == "tmpfs"
		if m.IsBind() {
			isEarly = isDir(m.Source) || firstIn(upward(m.Source), earlyDirs) != ""
		}
		if isEarly && !m.waits() && firstIn(m.needs, lateDirs) == "" {
			early, earlyDirs[m.Dir] = append(early, m), true
		} else {
			late, lateDirs[m.Dir] = append(late, m), true
		}
	}
	return early, late
}
