package cloudconfig

import (
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

func growpartModule() module {
	return module{keys{
		"growpart": object(keys{
			"mode":    either(aBool, oneOf("auto", "growpart", "gpart", "off")),
			"devices": listOf(aText), "ignore_growroot_disabled": aBool,
		}),
		"resize_rootfs": either(aBool, oneOf("noblock")),
	}, dispatch.Early, readGrowpart}
}

// growpart is what the keys growpart and resize_rootfs ask for.
type growpart struct {
	at      value
	targets []string

	partitions, filesystems bool
	// needsTools makes a missing tool an error.
	needsTools     bool
	ignoreDisabled bool
}

func readGrowpart(doc fields) config {
	v, resize := doc.get("growpart"), doc.get("resize_rootfs")
	if !v.Given() && !resize.Given() {
		return nil
	}
	f := v.fields()
	c := growpart{
		at: v, targets: []string{"/"}, filesystems: resize.Is("noblock") || resize.Bool(true),
		ignoreDisabled: f.get("ignore_growroot_disabled").Bool(false),
	}
	if !v.Given() {
		c.at, c.partitions = resize, c.filesystems
		return c
	}
	if on, isBool := f.get("mode").AsBool(); isBool {
		c.partitions = on
	} else {
		c.partitions, c.needsTools = true, strings.HasSuffix(f.get("mode").choice(), "part")
	}
	if devices := f.get("devices"); devices.Given() {
		c.targets = nil
		for _, item := range devices.list() {
			target := devicePath(item.OneLine())
			if !strings.HasPrefix(target, "/") && !disk.IsName(target) {
				item.Fail("must be a mount point or a device, such as / or /dev/vda1")
			}
			c.targets = append(c.targets, target)
		}
	}
	return c
}

// growths lists what is to grow. The root's filesystem grows even if no device names it.
func (c growpart) growths() []disk.Growth {
	var all []disk.Growth
	namesRoot := false
	for _, target := range c.targets {
		if c.partitions {
			all = append(all, disk.Growth{Target: target, Partition: true, Filesystem: c.filesystems})
			namesRoot = namesRoot || target == "/"
		}
	}
	if c.filesystems && !namesRoot {
		all = append(all, disk.Growth{Target: "/", Filesystem: true})
	}
	return all
}

func (c growpart) plan(p *planner) {
	p.claims.Growth = true
	if c.partitions && !c.ignoreDisabled && provision.Present(p.root.Now, disk.DisabledFile[1:]) {
		p.warn(c.at, "%s keeps partitions from growing; ignore_growroot_disabled: true overrides it", disk.DisabledFile)
		c.partitions = false
	}
	growths := c.growths()
	if len(growths) == 0 || !p.live(c.at, "growing") {
		return
	}
	action, plans := provision.Grow(p.ctx, p.root, growths...)
	p.act(c.at, action)
	report := p.warn
	if c.needsTools {
		report = p.refuse
	}
	for i, plan := range plans {
		for _, program := range plan.Programs {
			if !p.root.Has(program) {
				report(c.at, "the root has no %s, which is needed to grow %s; install it in the image", program, growths[i].Target)
			}
		}
		if plan.Obstacle != "" {
			p.warn(c.at, "%s cannot grow further: %s", growths[i].Target, plan.Obstacle)
		}
	}
}
