package disk

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// scratchDisks returns the disks that the cloud may erase whenever the machine stops.
func (m *Machine) scratchDisks() []block {
	disks := m.hardwareScratch()
	// OpenStack hands its disk over with a filesystem that has this label.
	if b, ok := m.lookup("LABEL=ephemeral0"); ok && len(disks) == 0 {
		disks = append(disks, b.disk())
	}
	return disks
}

// hardwareScratch returns the scratch disks that the hardware calls so, with no metadata service.
func (m *Machine) hardwareScratch() []block {
	var disks []block
	for _, b := range (block{m.path("/sys")}).linked("block") {
		if isScratch(b) {
			disks = append(disks, b)
		}
	}
	// The kernel's names change between boots, and serial numbers do not.
	slices.SortFunc(disks, func(a, b block) int {
		return cmp.Or(cmp.Compare(a.text("device/serial"), b.text("device/serial")), cmp.Compare(a.dir, b.dir))
	})
	// GCE's NVMe disks are known by the links that Google's udev rules make.
	for i := 0; ; i++ {
		b, ok := m.lookup("/dev/disk/by-id/google-local-nvme-ssd-" + strconv.Itoa(i))
		if !ok {
			break
		}
		disks = append(disks, b)
	}
	return disks
}

func isScratch(b block) bool {
	switch b.text("device/model") {
	case "Amazon EC2 NVMe Instance Storage", "Microsoft NVMe Direct Disk", "Microsoft NVMe Direct Disk v2":
		return true
	case "EphemeralDisk":
		return b.text("device/vendor") == "Google"
	case "Virtual Disk":
		return isAzureResourceDisk(b)
	}
	return false
}

// isAzureResourceDisk goes by the VMBus controller that a SCSI disk is on. The
// disk's directory is CONTROLLER/hostN/targetN:N:N/N:N:N:LUN/block/NAME.
func isAzureResourceDisk(b block) bool {
	address := filepath.Dir(filepath.Dir(b.dir))
	controller := block{address}.text("../../../device_id")
	return strings.HasPrefix(controller, "{00000000-0001-") ||
		controller == "{f8b3781a-1e82-4818-a1c3-63d806ec15bb}" && strings.HasSuffix(address, ":1")
}

// AwaitScratch waits for those of the names that are scratch disks, for as long
// as udev is busy and so may yet load their driver. A machine may have none, so
// it waits no longer than that.
func (m *Machine) AwaitScratch(ctx context.Context, names ...string) {
	missing := func(name string) bool { return IsScratch(name) && !m.Present(name) }
	m.awaitUdev(ctx, func() bool { return !slices.ContainsFunc(names, missing) })
}

// StableName returns a name that fstab can use for a disk, or for its partition
// if the number is not 0. It is false if the disk is not there.
func (m *Machine) StableName(name string, number int) (string, bool) {
	b, ok := m.lookup(name)
	if !ok {
		return "", false
	}
	name = b.path()
	links, _ := os.ReadDir(m.path("/dev/disk/by-id"))
	for _, link := range links {
		if other, _ := m.lookup("/dev/disk/by-id/" + link.Name()); other == b {
			name = "/dev/disk/by-id/" + link.Name()
			break
		}
	}
	return PartitionName(name, number), true
}

// Partitioned reports whether the named disk is there and has partitions.
func (m *Machine) Partitioned(name string) bool {
	b, ok := m.lookup(name)
	return ok && len(b.partitions()) > 0
}

// Present reports whether a name leads to a device.
func (m *Machine) Present(name string) bool {
	_, ok := m.lookup(name)
	return ok
}

// Resolve returns the device that a name leads to, or else the name.
func (m *Machine) Resolve(name string) string {
	if b, ok := m.lookup(name); ok {
		return b.path()
	}
	return name
}

// AwaitDevice waits for a name to lead to a device, for as long as udev is busy.
func (m *Machine) AwaitDevice(ctx context.Context, name string) {
	m.awaitUdev(ctx, func() bool { return !IsName(name) || m.Present(name) })
}
