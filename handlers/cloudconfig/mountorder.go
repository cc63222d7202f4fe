package cloudconfig

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A resolvedMount is an item of mounts as it is on this machine.
type resolvedMount struct {
	disk.Mount
	at   value
	name deviceName
	// line is its line of fstab.
	line string
}

// hasDir is false for swap space and for the root itself.
func (m resolvedMount) hasDir() bool { return m.Dir != "/" }

func newResolvedMount(item mountItem, line mount, name deviceName) resolvedMount {
	return resolvedMount{disk.Mount{Source: disk.Unescape(line[0]), Dir: "/" + item.dir, Type: line[2], Options: line[3]}, item.at, name, ""}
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

func (p *planner) planMounts(all []resolvedMount) {
	all = slices.DeleteFunc(slices.Clone(all), func(m resolvedMount) bool { return !m.hasDir() })
	var early []resolvedMount
	late := all
	if p.root.Live && len(all) <= maxOrdered {
		early, late = splitMounts(all, func(name string) bool {
			info, err := fs.Stat(p.root.Now, path.Clean("./"+name))
			return err == nil && info.IsDir()
		})
	}
	for _, m := range early {
		m.planEarly(p)
	}
	p.lateMounts.mounts = late
	for _, m := range late {
		if !p.root.Exists(m.Dir[1:]) {
			p.file(m.at, dispatch.File{Path: m.Dir[1:], Kind: dispatch.Directory})
		}
	}
}

// putsBeneath reports whether the document has planned a home or a file beneath dir so far.
func (p *planner) putsBeneath(dir string) bool {
	for _, name := range p.root.Added() {
		if beneath(path.Dir("/"+name), dir) {
			return true
		}
	}
	return slices.ContainsFunc(p.homes, func(home string) bool { return beneath("/"+home, dir) })
}

// planEarly mounts before fstab is written. The action is planned only while the
// filesystem is not mounted, and has then drifted: if the power goes before fstab
// is written, the next boot mounts it again.
func (m resolvedMount) planEarly(p *planner) {
	_, formatted := p.disks.formats(m.name)
	machine := &disk.Machine{}
	if !p.root.Imagined {
		mounted, err := machine.Mounted(m.Mount)
		switch {
		case err != nil:
			p.refuse(m.at, "%v", err)
		case mounted:
			return
		case !formatted && m.onLocalDisk() && !machine.Present(m.Source):
			p.warn(m.at, "%s is not there yet, and will be awaited for %v", m.Source, disk.DefaultTimeout)
		}
	}
	summary := fmt.Sprintf("mount %s at %s", m.Source, m.Dir)
	if entries, _ := fs.ReadDir(p.root.Now, m.Dir[1:]); len(entries) > 0 && m.Copies() {
		summary += "; if it is empty, first copy to it what is in " + m.Dir
	}
	frequency := dispatch.PerInstance
	if m.name.scratch {
		frequency = dispatch.PerBoot
	}
	p.act(m.at, dispatch.Action{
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
			if unavailable && t.Ctx.Err() == nil && m.Has("nofail") && !formatted && !p.putsBeneath(m.Dir) {
				t.Logf("going on without %s, as it has nofail: %v", m.Dir, err)
				return nil
			}
			return err
		}),
	})
}

// mountAllModule mounts the rest of fstab, once the packages that a network
// filesystem needs are there.
func mountAllModule() module {
	return module{nil, dispatch.Late, func(doc fields) config {
		for _, key := range []string{"mounts", "swap"} {
			if doc.get(key).Given() {
				return mountAll{doc.get(key)}
			}
		}
		return nil
	}}
}

// lateMounts is what the module of mounts leaves to [mountAllModule].
type lateMounts struct {
	mounts []resolvedMount
	action *dispatch.Action
}

type mountAll struct{ at value }

func (c mountAll) plan(p *planner) {
	for _, m := range p.lateMounts.mounts {
		if p.putsBeneath(m.Dir) {
			p.warn(m.at, "unless it is mounted already, this mount hides the files or homes made beneath it; mount it in bootcmd, or defer the files")
		}
	}
	// If the module of mounts has had a problem, its fstab is gone, and so is its action.
	writesFstab := slices.ContainsFunc(p.effects.Files, func(f dispatch.File) bool { return f.Path == "etc/fstab" })
	if p.lateMounts.action != nil && writesFstab {
		p.act(c.at, *p.lateMounts.action)
	}
}
