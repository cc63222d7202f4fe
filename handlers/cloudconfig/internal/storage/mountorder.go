package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A resolvedMount is an item of mounts as it is on this machine.
type resolvedMount struct {
	disk.Mount
	at   document.Value
	name deviceName
	// line is its line of fstab.
	line string
	// formatted says that the document makes the filesystem.
	formatted bool
}

// hasDir is false for swap space and for the root itself.
func (m resolvedMount) hasDir() bool { return m.Dir != "/" }

func newResolvedMount(item mountItem, line mount, name deviceName) resolvedMount {
	return resolvedMount{disk.Mount{Source: disk.Unescape(line[0]), Dir: "/" + item.dir, Type: line[2], Options: line[3]}, item.at, name, "", false}
}

// waits reports whether an option asks for a later mount, or for none.
func (m resolvedMount) waits() bool {
	return m.Has("noauto", "_netdev", "loop", "x-systemd.automount", "x-systemd.makefs") ||
		// cloud-init's own default names its service, which says nothing about the disk.
		m.Has("x-systemd.requires") && !strings.Contains(m.Options, "x-systemd.requires=cloud-init")
}

// onLocalDisk reports whether the kernel can mount it with no package and no network.
func (m resolvedMount) onLocalDisk() bool {
	types := []string{"auto", "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "vfat", "exfat", "ntfs3"}
	return !m.waits() && disk.IsName(m.Source) && slices.Contains(types, m.Type)
}

func beneath(name, dir string) bool { return strings.HasPrefix(name+"/", dir+"/") }

// follows reports whether other has to be mounted first.
func (m resolvedMount) follows(other resolvedMount) bool {
	return m.Dir != other.Dir && other.hasDir() && (beneath(m.Dir, other.Dir) || m.IsBind() && beneath(path.Clean(m.Source), other.Dir))
}

// maxOrdered bounds the work of putting mounts in order. A longer list stays as it is.
const maxOrdered = 200

// inMountOrder moves each mount behind those that it needs, since mount -a
// goes by the order of fstab. As in fstab, the last line for a mount point stands.
func inMountOrder(all []resolvedMount) []resolvedMount {
	if len(all) > maxOrdered {
		return all
	}
	var rest, ordered []resolvedMount
	for i, m := range all {
		if !m.hasDir() || !slices.ContainsFunc(all[i+1:], func(later resolvedMount) bool { return later.Dir == m.Dir }) {
			rest = append(rest, m)
		}
	}
	for len(rest) > 0 {
		// In a cycle none is ready, and the first goes first.
		i := max(0, slices.IndexFunc(rest, func(m resolvedMount) bool { return !slices.ContainsFunc(rest, m.follows) }))
		ordered = append(ordered, rest[i])
		rest = slices.Delete(rest, i, i+1)
	}
	return ordered
}

// splitMounts divides mounts that are in order into those of the early stage
// and the rest. The function isDir says whether the root has a directory now.
func splitMounts(all []resolvedMount, isDir func(path string) bool) (early, late []resolvedMount) {
	for _, m := range all {
		isEarly := m.onLocalDisk() || m.Type == "tmpfs"
		if m.IsBind() {
			isEarly = isDir(m.Source) || slices.ContainsFunc(early, func(e resolvedMount) bool { return beneath(path.Clean(m.Source), e.Dir) })
		}
		if isEarly && !m.waits() && !slices.ContainsFunc(late, m.follows) {
			early = append(early, m)
		} else {
			late = append(late, m)
		}
	}
	return early, late
}

func planMounts(p *module.Plan, all []resolvedMount) {
	all = slices.DeleteFunc(slices.Clone(all), func(m resolvedMount) bool { return !m.hasDir() })
	var early []resolvedMount
	late := all
	if p.Root.Live && len(all) <= maxOrdered {
		early, late = splitMounts(all, func(name string) bool {
			info, err := fs.Stat(p.Root.Now, path.Clean("./"+name))
			return err == nil && info.IsDir()
		})
	}
	for _, m := range early {
		m.planEarly(p)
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

// putsBeneath reports whether the document has planned a home or a file beneath dir so far.
func putsBeneath(p *module.Plan, dir string) bool {
	for _, name := range p.Root.Added() {
		if beneath(path.Dir("/"+name), dir) {
			return true
		}
	}
	return slices.ContainsFunc(p.Homes, func(home string) bool { return beneath("/"+home, dir) })
}

// planEarly mounts before fstab is written. The action is planned only while the
// filesystem is not mounted, and has then drifted: if the power goes before fstab
// is written, the next boot mounts it again.
func (m resolvedMount) planEarly(p *module.Plan) {
	machine := &disk.Machine{}
	if !p.Root.Imagined {
		mounted, err := machine.Mounted(m.Mount)
		switch {
		case err != nil:
			p.Refuse(m.at, "%v", err)
		case mounted:
			return
		case !m.formatted && m.onLocalDisk() && !machine.Present(m.Source):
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
		Run: provision.WithTools(func(t provision.Tools) error {
			machine.Log = t.Log()
			// A scratch disk may have kept another label than fstab expects.
			if disk.IsScratch(m.name.device) {
				if stable, ok := machine.StableName(m.name.device, m.name.partition); ok {
					m.Source = stable
				}
			}
			err := machine.Mount(t.Ctx, m.Mount)
			// By now every module has planned its files.
			_, unavailable := errors.AsType[disk.Unavailable](err)
			if unavailable && t.Ctx.Err() == nil && m.Has("nofail") && !m.formatted && !putsBeneath(p, m.Dir) {
				t.Logf("going on without %s, as it has nofail: %v", m.Dir, err)
				return nil
			}
			return err
		}),
	})
}
