package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

func (c mounts) planMounts(p *module.Plan, all []resolvedMount) {
	all = slices.DeleteFunc(slices.Clone(all), func(m resolvedMount) bool { return !m.hasDir() })
	var early []resolvedMount
	late := all
	if p.Root.Live {
		early, late = splitMounts(all, func(name string) bool {
			info, err := fs.Stat(p.Root.Now, path.Clean("./"+name))
			return err == nil && info.IsDir()
		})
	}
	for _, m := range all {
		c.setup.checkKeyIsOutside(m)
		if !p.Root.Live || p.Root.Imagined || p.Root.LaterBoot || m.IsBind() || m.Has("noauto") || !m.onDevice() {
			continue
		}
		if err := c.setup.checkSource(p.Ctx, m); err != nil && !errors.Is(err, fs.ErrPermission) {
			p.Refuse(m.at, "%v", err)
		}
	}
	for _, m := range early {
		c.planEarly(p, m)
	}
	if p.Root.LaterBoot {
		c.planCheck(p, early)
	}
	p.Postpone(module.MountAll, func() {
		for _, m := range late {
			if putsBeneath(p, m.Dir) {
				p.Warn(m.at, "unless it is mounted already, this mount hides the files or homes made beneath it; mount it in bootcmd, or defer the files")
			}
		}
	})
	for _, m := range late {
		if !p.Root.Exists(m.Dir[1:]) {
			p.File(m.at, dispatch.File{Path: m.Dir[1:], Kind: dispatch.Directory})
		}
	}
}

// needsUUID reports whether fstab has to name the filesystem by its UUID. That is so if the
// document makes it, and a kernel name could be another disk's, or an array or a volume lies beneath.
func (m resolvedMount) needsUUID(c *Disks) bool {
	if m.formatter == nil || !m.hasDir() {
		return false
	}
	return disk.IsKernelName(m.Source) || !m.formatter.scratch && c.maker(m.formatter.step.Devices()[0]) != nil
}

// identify makes sure that a mount's source is the filesystem which the document has
// made or kept for it. It returns that one's UUID, or "" if it is not there yet.
func (c *Disks) identify(ctx context.Context, m resolvedMount) (string, error) {
	if m.formatter == nil {
		return "", nil
	}
	job := m.formatter.looked
	if c.acted {
		job = m.formatter.job
	}
	if job == nil {
		return "", nil
	}
	return job.Source(ctx, m.formatter.index, m.Source)
}

// checkSource fails if another device than the one that was checked could be mounted, now or by fstab.
func (c *Disks) checkSource(ctx context.Context, m resolvedMount) error {
	uuid, err := c.identify(ctx, m)
	if err == nil && uuid != "" && m.needsUUID(c) {
		err = c.machine.CheckSource(ctx, "UUID="+uuid)
	}
	// What a step is about to replace is not what will be mounted.
	if err == nil && !c.acted && (m.formatter == nil || uuid != "") {
		err = c.machine.CheckSource(ctx, m.Source)
	}
	return err
}

// putsBeneath reports whether the document has planned a home or a file beneath dir so far.
func putsBeneath(p *module.Plan, dir string) bool {
	for _, name := range p.Root.Added() {
		if beneath(path.Dir("/"+name), dir) {
			return true
		}
	}
	return slices.ContainsFunc(p.Homes, func(home string) bool { return beneath("/"+home, dir) })
}

// isOptional reports whether the run may go on without the mount. It is for when every module has planned its files.
func (m resolvedMount) isOptional(p *module.Plan) bool {
	return m.Has("nofail") && m.formatter == nil && !putsBeneath(p, m.Dir)
}

// planEarly mounts before fstab is written. The action is planned only while the
// filesystem is not mounted, and has then drifted: if the power goes before fstab
// is written, the next boot mounts it again.
func (c mounts) planEarly(p *module.Plan, m resolvedMount) {
	machine := &c.setup.machine
	if !p.Root.Imagined {
		finished := p.Root.LaterBoot && !m.name.scratch
		mounted, err := machine.Mounted(m.Mount)
		switch {
		case err != nil && !finished:
			p.Refuse(m.at, "%v", err)
		case mounted:
			return
		case !finished && m.formatter == nil && m.onLocalDisk() && !machine.Present(m.Source):
			p.Warn(m.at, "%s is not there yet, and will be awaited for %v", m.Source, disk.DefaultTimeout)
		}
	}
	summary := fmt.Sprintf("mount %s at %s", m.Source, m.Dir)
	if entries, _ := fs.ReadDir(p.Root.Now, m.Dir[1:]); len(entries) > 0 && m.Copies() {
		summary += "; if it is empty, first copy to it what is in " + m.Dir
	}
	frequency := dispatch.PerInstance
	if m.name.scratch {
		frequency = dispatch.PerBoot
	}
	p.Act(m.at, dispatch.Action{
		ID: "mount " + m.Dir, Input: provision.Input(m.Source, m.Type, m.Options), Summary: summary, Needs: []string{"mount"},
		Phase: dispatch.Early, Frequency: frequency, Drifted: true, Mounts: []string{m.Dir[1:]},
		Run: c.setup.action(p, func(t provision.Tools) error {
			if item := m.formatter; item != nil && item.job != nil && item.job.LacksScratch(item.step) {
				t.Warn("going on without %s, as this machine lacks its scratch disk", m.Dir)
				return nil
			}
			// A scratch disk may have kept another label than fstab expects.
			if disk.IsScratch(m.name.device) {
				if stable, ok := machine.StableName(m.name.device, m.name.partition); ok {
					m.Source = stable
				}
			}
			machine.AwaitDevice(t.Ctx, m.Source)
			if err := c.setup.checkSource(t.Ctx, m); err != nil {
				return err
			}
			err := machine.Mount(t.Ctx, m.Mount)
			if _, unavailable := errors.AsType[disk.Unavailable](err); unavailable && t.Ctx.Err() == nil && m.isOptional(p) {
				t.Warn("going on without %s, as it has nofail: %v", m.Dir, err)
				return nil
			}
			return err
		}),
	})
}

// mountAll runs mount -a, and goes by the result. Even under nofail, mount fails for a device that holds no filesystem.
func (c mounts) mountAll(p *module.Plan, t provision.Tools, all []resolvedMount) error {
	failure := t.Run("mount", "-a")
	var without []string
	for _, m := range all {
		if !m.hasDir() || m.Has("noauto") {
			continue
		}
		switch mounted, err := c.setup.machine.Mounted(m.Mount); {
		case err != nil && !m.name.scratch:
			return err
		case mounted || failure == nil:
		case !m.isOptional(p):
			return failure
		default:
			without = append(without, m.Dir)
		}
	}
	if len(without) == 0 || t.Ctx.Err() != nil {
		return failure
	}
	t.Warn("going on without %s, which mount -a could not mount and which has nofail", strings.Join(without, " and "))
	return nil
}

// planCheck has a later boot warn of each local filesystem that fstab has not mounted as it should.
func (c mounts) planCheck(p *module.Plan, early []resolvedMount) {
	early = slices.DeleteFunc(slices.Clone(early), func(m resolvedMount) bool { return !m.onLocalDisk() || m.name.scratch })
	if len(early) == 0 {
		return
	}
	machine := &c.setup.machine
	p.Act(c.at, dispatch.Action{
		ID: "check mounts", Input: provision.Input(), Summary: "check that the disks are mounted", Phase: dispatch.Early, Frequency: dispatch.PerBoot,
		Run: c.setup.action(p, func(t provision.Tools) error {
			// One wait serves all, and only warnings come of it.
			ctx, cancel := context.WithTimeout(t.Ctx, 2*disk.DefaultTimeout)
			defer cancel()
			fstab := readFstab(t.Read("etc/fstab"))
			for _, m := range early {
				// The machine's owner may have changed the line since.
				line, listed := fstab[m.Dir]
				if !listed || !(resolvedMount{Mount: line}).onLocalDisk() {
					continue
				}
				if err := machine.AwaitMount(ctx, line); err != nil {
					t.Warn("%v", err)
				} else if m.formatter != nil && strings.HasPrefix(line.Source, "LABEL=") {
					made, found := machine.Memory.UUID(m.formatter.step), machine.UUIDAt(ctx, m.Dir)
					if made != "" && found != "" && found != made {
						t.Warn("%s holds another filesystem than the one that was set up, with the same label", m.Dir)
					}
				}
			}
			return nil
		}),
	})
}
