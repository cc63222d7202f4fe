//go:build linux

package source

import (
	"context"
	"os"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/policy"
)

const fwCfgDir = "/sys/firmware/qemu_fw_cfg"

func findFwCfg(ctx context.Context, s *search, _ policy.Source) []provider {
	// The directory appears before its entries do, so udev may be halfway
	// through loading the module. modprobe waits for that to finish.
	const name = fwCfgDir + "/by_name/opt/textar/bundle/raw"
	if !existsIn(s.root(), name) && s.hasFwCfgDevice() {
		s.modprobe(ctx, "qemu_fw_cfg")
	}
	return s.file(label{ref: "fw_cfg"}, s.root(), name)
}

// hasFwCfgDevice spares other machines a run of modprobe. ACPI calls the device
// QEMU0002, and a device tree calls it fw-cfg.
func (m *Machine) hasFwCfgDevice() bool {
	devices, _ := os.ReadDir(m.path("/sys/bus/platform/devices"))
	return slices.ContainsFunc(devices, func(d os.DirEntry) bool {
		return strings.HasPrefix(d.Name(), "QEMU0002") || strings.HasSuffix(d.Name(), "fw-cfg")
	})
}
