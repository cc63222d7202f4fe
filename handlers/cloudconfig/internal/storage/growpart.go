package storage

import (
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Growpart returns the module for growing.
func Growpart() module.Module {
	return module.New(shape.Keys{
		"growpart": shape.Object(shape.Keys{
			"mode":    shape.Either(shape.Bool, shape.OneOf("auto", "growpart", "gpart", "off")),
			"devices": shape.ListOf(shape.Text), "ignore_growroot_disabled": shape.Bool,
		}),
		"resize_rootfs": shape.Either(shape.Bool, shape.OneOf("noblock")),
	}, dispatch.Early, readGrowpart)
}

// growpart is what the keys growpart and resize_rootfs ask for.
type growpart struct {
	at      document.Value
	targets []string

	partitions, filesystems bool
	// needsTools makes a missing tool an error, and so a failure to grow.
	needsTools     bool
	ignoreDisabled bool
}

func readGrowpart(doc document.Fields) module.Config {
	v, resize := doc.Get("growpart"), doc.Get("resize_rootfs")
	if !v.Given() && !resize.Given() {
		return nil
	}
	f := v.Fields()
	c := growpart{
		at: v, targets: []string{"/"}, filesystems: resize.Is("noblock") || resize.Bool(true),
		ignoreDisabled: f.Get("ignore_growroot_disabled").Bool(false),
	}
	if !v.Given() {
		c.at, c.partitions = resize, c.filesystems
		return c
	}
	if on, isBool := f.Get("mode").AsBool(); isBool {
		c.partitions = on
	} else {
		c.partitions, c.needsTools = true, strings.HasSuffix(f.Get("mode").Chosen(), "part")
	}
	if devices := f.Get("devices"); devices.Given() {
		c.targets = nil
		for _, item := range devices.Items() {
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

func (c growpart) Plan(p *module.Plan) {
	p.Claims.Growth = true
	if c.partitions && !c.ignoreDisabled && provision.Present(p.Root.Now, disk.DisabledFile[1:]) {
		p.Warn(c.at, "%s keeps partitions from growing; ignore_growroot_disabled: true overrides it", disk.DisabledFile)
		c.partitions = false
	}
	growths := c.growths()
	if len(growths) == 0 || !p.Live(c.at, "growing") {
		return
	}
	action, plans := provision.Grow(p.Ctx, p.Root, c.needsTools, growths...)
	p.Act(c.at, action)
	report := p.Warn
	if c.needsTools {
		report = p.Refuse
	}
	for i, plan := range plans {
		for _, program := range plan.Programs {
			if !p.Root.Has(program) {
				report(c.at, "the root has no %s, which is needed to grow %s; install it in the image", program, growths[i].Target)
			}
		}
		if plan.Obstacle != "" {
			p.Warn(c.at, "%s cannot grow further: %s", growths[i].Target, plan.Obstacle)
		}
	}
}
