package storage

import (
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

func arrayShape() *shape.Shape {
	return shape.ListOf(shape.Object(shape.Keys{"name": shape.Text, "level": shape.Number, "devices": shape.ListOf(shape.Text), "replace": shape.Bool}))
}

func (c *Disks) readArray(v document.Value) {
	f, before := v.Fields(), v.Problems()
	if !f.Need(v, "name", "level", "devices") {
		return
	}
	a := disk.Array{Name: f.Get("name").OneLine(), Level: int(f.Get("level").Int(0, 10)), Replace: f.Get("replace").Bool(false)}
	var scratch []bool
	for _, item := range f.Get("devices").Items() {
		device, isScratch := c.readMember(item)
		a.Members, scratch = append(a.Members, device), append(scratch, isScratch)
	}
	if slices.Contains(scratch, true) && slices.Contains(scratch, false) {
		f.Get("devices").Fail("mixes scratch disks with others, which are not set up at every boot")
	}
	if err := a.Validate(); err != nil && v.Problems() == before {
		v.Fail("%v", err)
	}
	c.addStacked(&diskItem{at: v, step: a, id: "raid_setup " + a.Name, scratch: slices.Contains(scratch, true)})
}

// readMember reads the device that an array or a volume is built on.
func (c *Disks) readMember(v document.Value) (device string, scratch bool) {
	name := c.resolve(v, v.OneLine())
	checkDevice(v, name.device)
	if disk.IsScratch(name.device) && name.partition != 0 {
		v.Fail("must be a whole scratch disk")
	}
	return disk.PartitionName(name.device, name.partition), name.scratch
}

// addStacked adds an array or a volume.
func (c *Disks) addStacked(item *diskItem) {
	output := item.step.Output()
	if c.maker(output) != nil {
		item.at.Fail("another item makes %s too", output)
	}
	c.items = append(c.items, item)
	if slices.ContainsFunc(c.items, func(other *diskItem) bool { return slices.Contains(other.step.Devices(), output) }) {
		item.at.Fail("%s is used before it is made; the order is disk_setup, raid_setup, luks_setup, fs_setup", output)
	}
}

// planArrayConfig names an array in mdadm.conf, so that it has its name without the agent.
func (c *Disks) planArrayConfig(p *module.Plan, item *diskItem) {
	name := "etc/mdadm.conf"
	if provision.Present(p.Root.Now, "etc/mdadm") {
		name = "etc/mdadm/mdadm.conf"
	}
	key := func(line string) string {
		if f := strings.Fields(line); len(f) > 1 && f[0] == "ARRAY" {
			return f[1]
		}
		return ""
	}
	c.planLine(p, item, name, key, func(uuid string) string {
		if digits := strings.ReplaceAll(uuid, "-", ""); len(digits) == 32 { // mdadm groups them in its own way
			uuid = fmt.Sprintf("%s:%s:%s:%s", digits[:8], digits[8:16], digits[16:24], digits[24:])
		}
		return fmt.Sprintf("ARRAY %s UUID=%s", item.step.Output(), uuid)
	})
}
