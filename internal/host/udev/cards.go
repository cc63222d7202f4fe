package udev

import (
	"bytes"
	"context"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// cardHardware returns the sysfs directories of the Ethernet hardware on the buses
// that list their devices before any driver is loaded. USB is not one of them.
func cardHardware(root fs.FS) (dirs []string) {
	for _, bus := range []struct{ name, attribute, ethernet string }{
		{"pci", "class", "0x0200"},
		{"virtio", "device", "0x0001"},
		{"vmbus", "class_id", "{f8615163-df3e-46c5-913f-f2d2f965ed0e}"},
		{"xen", "devtype", "vif"},
	} {
		for _, dir := range glob(root, "sys/bus/"+bus.name+"/devices/*") {
			if strings.HasPrefix(text(root, dir+"/"+bus.attribute), bus.ethernet) {
				dirs = append(dirs, dir)
			}
		}
	}
	return dirs
}

// HasEveryCard reports whether the machine shows Ethernet hardware, and the kernel
// has made a network card of all of it.
func HasEveryCard(root fs.FS) bool {
	hardware := cardHardware(root)
	return hardware != nil && !slices.ContainsFunc(hardware, func(dir string) bool {
		return glob(root, dir+"/net/*") == nil && glob(root, dir+"/virtio*/net/*") == nil
	})
}

// LoadCardDrivers loads the running system's missing Ethernet drivers, which udev
// would get to only seconds later. What it fails to load is left to udev.
func LoadCardDrivers(ctx context.Context) {
	root := os.DirFS("/")
	var aliases []string
	for _, dir := range cardHardware(root) {
		if glob(root, dir+"/driver") == nil {
			aliases = append(aliases, text(root, dir+"/modalias"))
		}
	}
	if aliases != nil {
		_, _ = proc.Output(ctx, append([]string{"modprobe", "--quiet", "--all", "--use-blacklist", "--"}, aliases...)...)
	}
}

// Named reports whether udev has given a network card the name that it keeps.
func Named(root fs.FS, card string) bool {
	file := "run/udev/data/n" + text(root, "sys/class/net/"+card+"/ifindex")
	record, err := fs.ReadFile(root, file)
	if err != nil || bytes.Contains(record, []byte("ID_RENAMING=1")) || bytes.Contains(record, []byte("ID_PROCESSING=1")) {
		return false
	}
	if slices.Concat(glob(root, "etc/systemd/network/*.link"), glob(root, "run/systemd/network/*.link"), glob(root, "etc/udev/rules.d/*net*")) == nil {
		return true
	}
	// The machine has naming rules of its own, which the initramfs may lack. A record
	// from there is older than the socket of the udev that runs now.
	written, err := fs.Stat(root, file)
	started, startErr := fs.Stat(root, "run/udev/control")
	return err == nil && startErr == nil && written.ModTime().After(started.ModTime())
}

// Pending reports whether udev may yet rename a network card. Such a card must stay
// down, because older kernels do not rename one that is up.
func Pending(root fs.FS, card string) bool { return Busy(root) && !Named(root, card) }

func glob(root fs.FS, pattern string) []string {
	names, _ := fs.Glob(root, pattern) // the patterns are good
	return names
}

func text(root fs.FS, name string) string {
	data, _ := fs.ReadFile(root, name)
	return strings.TrimSpace(string(data))
}
