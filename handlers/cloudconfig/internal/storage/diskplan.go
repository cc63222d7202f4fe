package storage

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// memoryName is the name under which the state holds the [disk.Memory].
const memoryName = "disks"

// Plan gives each step an action.
func (c *Disks) Plan(p *module.Plan) {
	if len(c.items) == 0 || !p.Live(c.items[0].at, "partitioning and formatting") {
		return
	}
	if err := c.recall(p); err != nil {
		p.Refuse(c.items[0].at, "%v", err)
	}
	// A later boot sets up the scratch disks again, and does not judge the finished ones.
	var judged, finished []*diskItem
	for _, item := range c.items {
		if p.Root.LaterBoot && !item.scratch {
			finished = append(finished, item)
		} else {
			judged = append(judged, item)
		}
	}
	c.newJob(finished)
	decisions := c.look(p, judged, c.newJob(judged))
	for _, item := range c.items {
		if slices.Contains(finished, item) {
			summary := strings.Join(item.step.Devices(), ", ") + ": " + item.step.String()
			if item.step.Output() != "" {
				summary = "start " + item.step.String()
			}
			c.planAction(p, item, disk.Decision{Summary: summary}, item.step.Output() != "")
			continue
		}
		c.judge(p, item, decisions[item.index])
		c.planAction(p, item, decisions[item.index], false)
	}
}

// newJob gives some items a job of their own, and returns its setup.
func (c *Disks) newJob(items []*diskItem) disk.Setup {
	var setup disk.Setup
	for _, item := range items {
		setup = append(setup, item.step)
	}
	job := c.machine.NewJob(setup)
	for i, item := range items {
		item.job, item.index = job, i
	}
	return setup
}

func (c *Disks) recall(p *module.Plan) error {
	text, complete := p.Root.Recall(memoryName)
	c.machine.Memory.Incomplete = !complete
	return c.machine.Memory.Load(text)
}

// action returns an [dispatch.Action.Run] that works on the machine.
func (c *Disks) action(p *module.Plan, run func(provision.Tools) error) func(context.Context, *dispatch.Runner) error {
	return provision.WithTools(func(t provision.Tools) error {
		c.acted, c.machine.Log, c.machine.Warn = true, t.Log(), t.Warn
		c.machine.Memory.Store = func(text string) error { return t.Remember(memoryName, text) }
		// Another cloud-config of the bundle may have added to it.
		if err := c.recall(p); err != nil {
			return err
		}
		return run(t)
	})
}

// judge refuses a step that cannot be carried out, and plans the files that go with it.
func (c *Disks) judge(p *module.Plan, item *diskItem, d disk.Decision) {
	if d.Err != nil {
		p.Refuse(item.at, "%v", d.Err)
	}
	for _, program := range item.step.Programs() {
		needed := d.Err == nil && (d.Verdict != disk.Keep || item.step.Output() != "")
		if needed && !c.hasBootcmd && !p.Root.Has(program) {
			p.Refuse(item.at, "the root has no %s; install it in the image, as packages come too late", program)
		}
	}
	// What is on scratch disks gets a new UUID whenever they come back blank, so the agent alone starts it.
	switch step := item.step.(type) {
	case disk.Array:
		if !item.scratch {
			c.planArrayConfig(p, item)
		}
	case disk.Volume:
		c.checkVolume(p, item, step)
		if !item.scratch {
			c.planCrypttab(p, item, step)
		}
	}
}

// planAction plans a step. An array or a volume is started at every boot, so that status can tell what is wrong with it.
func (c *Disks) planAction(p *module.Plan, item *diskItem, d disk.Decision, resume bool) {
	frequency := dispatch.PerInstance
	if item.scratch || item.step.Output() != "" {
		frequency = dispatch.PerBoot
	}
	p.Act(item.at, dispatch.Action{
		ID: item.id, Input: provision.Input(item.spec), Summary: d.Summary, Frequency: frequency, Drifted: d.Verdict == disk.Create,
		Run: c.action(p, func(t provision.Tools) error {
			if item.isScript {
				// This ends the action if the bundle's own commands are being skipped.
				if err := t.Exec(t.Ctx, dispatch.Command{Args: []string{"true"}}); err != nil {
					return err
				}
			}
			if resume {
				return item.job.Resume(t.Ctx, item.index)
			}
			return item.job.Do(t.Ctx, item.index)
		}),
	})
}

// planLine sets the line of a file that names an array or a volume by its UUID. The
// file is laid out again after the early actions, and by then the UUID is known.
func (c *Disks) planLine(p *module.Plan, item *diskItem, name string, key func(line string) string, line func(uuid string) string) {
	p.Edit(item.at, name, 0o644, func(old string) string {
		uuid := c.machine.Memory.UUID(item.step)
		if uuid == "" && c.acted {
			return old // its step has failed
		}
		return textedit.SetLines(old, key, line(cmp.Or(uuid, "(not known yet)")))
	})
}

// look decides the steps by the disks as they are. It is the exception to the
// rule that planning runs nothing: a plan must show what would be destroyed, and
// refuse before any change. The programs that it runs only read.
func (c *Disks) look(p *module.Plan, items []*diskItem, setup disk.Setup) []disk.Decision {
	if p.Root.Imagined || len(items) == 0 {
		return setup.Unseen()
	}
	c.machine.AwaitScratch(p.Ctx, setup.Devices()...)
	ctx, cancel := context.WithTimeout(p.Ctx, disk.DefaultTimeout)
	defer cancel()
	job := c.machine.NewJob(setup)
	decisions, err := job.Plan(ctx)
	switch at := items[0].at; {
	case err == nil:
		for i, item := range items {
			if decisions[i].Err == nil {
				item.looked = job
			}
		}
		return decisions
	case errors.Is(err, fs.ErrPermission):
		p.Warn(at, "it takes root to see what is on the disks")
	case errors.Is(err, disk.ErrNoTool) && c.hasBootcmd:
		p.Warn(at, "%v, so bootcmd has to install it", err)
	default:
		p.Refuse(at, "%v", err)
	}
	return setup.Unseen()
}

// formats returns the item that makes the filesystem for a source of fstab, or nil.
func (c *Disks) formats(name deviceName) *diskItem {
	path := disk.PartitionName(name.device, name.partition)
	for _, item := range c.items {
		f, ok := item.step.(disk.Filesystem)
		searches := f.Partition == disk.AnyPartition || f.Partition == disk.AutoPartition
		if ok && (path == "LABEL="+f.Label || path == disk.PartitionName(f.Device, max(f.Partition, 0)) || searches && path == disk.PartitionName(f.Device, 1)) {
			return item
		}
	}
	return nil
}

// label returns that of the item's filesystem. The item may be nil.
func (item *diskItem) label() string {
	if item == nil {
		return ""
	}
	f, _ := item.step.(disk.Filesystem)
	return f.Label
}

// partitioned says whether the document leaves a disk with partitions. The
// second result is false if the document does not settle that.
func (c *Disks) partitioned(device string) (partitioned, known bool) {
	for _, item := range c.items {
		if t, ok := item.step.(disk.Table); ok && t.Device == device {
			return len(t.Layout) > 0, true
		}
		if f, ok := item.step.(disk.Filesystem); ok && f.Device == device && f.Partition == disk.NoPartition {
			return false, true
		}
	}
	return false, false
}
