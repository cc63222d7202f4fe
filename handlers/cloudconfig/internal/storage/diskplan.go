package storage

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Plan gives each table and each filesystem an action.
func (c *Disks) Plan(p *module.Plan) {
	if len(c.items) == 0 || !p.Live(c.items[0].at, "partitioning and formatting") {
		return
	}
	// The scratch disks' steps run at every boot, when the other disks are no
	// longer the bundle's business. So they have a job of their own.
	machine, scratch := &disk.Machine{}, c.scratchSetup()
	wholeJob, scratchJob := machine.NewJob(c.setup), machine.NewJob(scratch)
	scratchSteps := 0
	for i, step := range c.look(p) {
		item, job, index, frequency := c.items[i], wholeJob, i, dispatch.PerInstance
		if item.scratch {
			job, index, frequency = scratchJob, scratchSteps, dispatch.PerBoot
			scratchSteps++
		}
		switch {
		case step.Err != nil:
			p.Refuse(item.at, "%v", step.Err)
		case step.Verdict != disk.Keep && !c.hasBootcmd && !p.Root.Has(item.program):
			p.Refuse(item.at, "the root has no %s; install it in the image, as packages come too late", item.program)
		}
		p.Act(item.at, dispatch.Action{
			ID: item.id, Input: provision.Input(item.spec), Summary: step.Summary, Frequency: frequency, Drifted: step.Verdict == disk.Create,
			Run: provision.WithTools(func(t provision.Tools) error {
				if item.isScript {
					// This ends the action if the bundle's own commands are being skipped.
					if err := t.Exec(t.Ctx, dispatch.Command{Args: []string{"true"}}); err != nil {
						return err
					}
				}
				machine.Log = t.Log()
				return job.Do(t.Ctx, index)
			}),
		})
	}
}

func (c *Disks) scratchSetup() disk.Setup {
	var s disk.Setup
	for i, item := range c.items {
		switch tables := len(c.setup.Tables); {
		case !item.scratch:
		case i < tables:
			s.Tables = append(s.Tables, c.setup.Tables[i])
		default:
			s.Filesystems = append(s.Filesystems, c.setup.Filesystems[i-tables])
		}
	}
	return s
}

// look decides the steps by the disks as they are. It is the exception to the
// rule that planning runs nothing: a plan must show what would be destroyed, and
// refuse before any change. The programs that it runs only read.
func (c *Disks) look(p *module.Plan) []disk.Step {
	if p.Root.Imagined {
		return c.setup.Unseen()
	}
	new(disk.Machine).AwaitScratch(p.Ctx, c.setup.Names()...)
	ctx, cancel := context.WithTimeout(p.Ctx, disk.DefaultTimeout)
	defer cancel()
	steps, err := new(disk.Machine).NewJob(c.setup).Plan(ctx)
	switch at := c.items[0].at; {
	case err == nil:
		return steps
	case errors.Is(err, fs.ErrPermission):
		p.Warn(at, "it takes root to see what is on the disks")
	case errors.Is(err, disk.ErrNoTool) && c.hasBootcmd:
		p.Warn(at, "%v, so bootcmd has to install it", err)
	default:
		p.Refuse(at, "%v", err)
	}
	return c.setup.Unseen()
}

// formats returns the filesystem that the document makes for a source of fstab, if any.
func (c *Disks) formats(name deviceName) (disk.Filesystem, bool) {
	path := disk.PartitionName(name.device, name.partition)
	for _, f := range c.setup.Filesystems {
		searches := f.Partition == disk.AnyPartition || f.Partition == disk.AutoPartition
		if path == "LABEL="+f.Label || path == disk.PartitionName(f.Device, max(f.Partition, 0)) || searches && path == disk.PartitionName(f.Device, 1) {
			return f, true
		}
	}
	return disk.Filesystem{}, false
}

// partitioned says whether the document leaves a disk with partitions. The
// second result is false if the document does not settle that.
func (c *Disks) partitioned(device string) (partitioned, known bool) {
	if i := slices.IndexFunc(c.setup.Tables, func(t disk.Table) bool { return t.Device == device }); i >= 0 {
		return len(c.setup.Tables[i].Layout) > 0, true
	}
	return false, slices.ContainsFunc(c.setup.Filesystems, func(f disk.Filesystem) bool {
		return f.Device == device && f.Partition == disk.NoPartition
	})
}
