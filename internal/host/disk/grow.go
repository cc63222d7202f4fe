package disk

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// A Growth asks that something be given the free space that follows it.
type Growth struct {
	// Target is a mount point or a device.
	Target string
	// Partition grows the partition beneath the target, and LVM's layers between.
	Partition bool
	// Filesystem grows the target's filesystem, if that is mounted.
	Filesystem bool
}

// A GrowPlan says what a [Growth] comes to. With nothing to gain it is empty.
type GrowPlan struct {
	// Changes says what grows, from the bottom layer up.
	Changes []string
	// Obstacle says why some layer cannot grow.
	Obstacle string
	// Programs lists the tools that the changes need.
	Programs []string

	steps []func(context.Context) error
}

func (p *GrowPlan) add(what string, from, to int64, step func(context.Context) error, programs ...string) {
	p.Changes = append(p.Changes, fmt.Sprintf("%s from %s to %s", what, formatSize(from), formatSize(to)))
	p.steps, p.Programs = append(p.steps, step), append(p.Programs, programs...)
}

// An Obstacle is the error for something that cannot grow, though nothing has failed.
type Obstacle string

func (o Obstacle) Error() string { return string(o) }

// slack is the least gain that a volume or a filesystem is grown for. Each
// leaves a few MiB unused, which must not start its tool at every boot.
const slack = 16 * mib

// DisabledFile turns growing partitions off if it exists, as for cloud-init.
const DisabledFile = "/etc/growroot-disabled"

// GrowActionID is the ID of the action by which a bundle takes growing into its
// own hands, so that the policy's boot.grow_root does not apply.
const GrowActionID = "growpart"

// Grow carries out [Machine.PlanGrowth], and returns the changes that were made.
// Each layer goes by sizes alone, so the next call finishes an interrupted one.
func (m *Machine) Grow(ctx context.Context, g Growth) ([]string, error) {
	plan := m.PlanGrowth(ctx, g)
	for i, step := range plan.steps {
		if err := step(ctx); errors.Is(err, ErrNoTool) {
			return plan.Changes[:i], Obstacle(err.Error())
		} else if err != nil {
			return plan.Changes[:i], fmt.Errorf("grow %s: %w", plan.Changes[i], err)
		}
		m.logf("grew %s", plan.Changes[i])
	}
	if plan.Obstacle != "" {
		return plan.Changes, Obstacle(plan.Obstacle)
	}
	return plan.Changes, nil
}

// PlanGrowth only reads. It starts no process unless sysfs shows room to grow.
func (m *Machine) PlanGrowth(ctx context.Context, g Growth) GrowPlan {
	var plan GrowPlan
	b, mount, err := m.growthTarget(g.Target)
	if err != nil {
		return GrowPlan{Obstacle: err.Error()}
	}
	size := b.size()
	if g.Partition {
		size, err = m.planDevice(ctx, &plan, b)
	}
	if g.Filesystem && mount.Dir != "" {
		err = errors.Join(err, m.planFilesystem(ctx, &plan, b, mount, size))
	}
	if err != nil {
		plan.Obstacle = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	return plan
}

// growthTarget returns the target's device, and its mount if it has one.
func (m *Machine) growthTarget(target string) (block, MountInfo, error) {
	if !IsName(target) {
		mount, ok := m.mountAt(target)
		if !ok {
			return block{}, mount, fmt.Errorf("%s is not a mount point", target)
		}
		b, ok := m.deviceOf(mount)
		if !ok {
			return b, mount, fmt.Errorf("%s is on %s, with no disk of its own", target, mount.Type)
		}
		return b, mount, nil
	}
	b, ok := m.lookup(target)
	if !ok {
		return b, MountInfo{}, fmt.Errorf("there is no device %s", target)
	}
	for _, mount := range Mounts(m.files()) {
		if other, _ := m.deviceOf(mount); other == b {
			return b, mount, nil
		}
	}
	return b, MountInfo{}, nil
}

// planDevice plans the layers up to b, and returns the size that b will have.
func (m *Machine) planDevice(ctx context.Context, plan *GrowPlan, b block) (int64, error) {
	below := b.linked("slaves")
	kind, _, _ := strings.Cut(b.text("dm/uuid"), "-")
	switch {
	case len(below) == 0:
		size, err := m.planPartition(ctx, plan, b)
		m.planPhysicalVolume(plan, b, size)
		return size, err
	case len(below) == 1 && kind == "LVM" && len(below[0].linked("slaves")) == 0:
		return m.planLogicalVolume(ctx, plan, b, below[0])
	case len(below) == 1 && kind == "CRYPT":
		size, err := m.planDevice(ctx, plan, below[0])
		if err == nil && size-b.size() > volumeHeaderSize+slack {
			err = fmt.Errorf("%s is encrypted, so it takes the new size when it is next unlocked", b.path())
		}
		return b.size(), err
	}
	return b.size(), fmt.Errorf("%s is built on RAID, on several devices or on several layers, which the agent does not grow", b.path())
}

// roomEnd returns where a partition that starts at start may end. That is
// before the next one on the disk, whatever their numbers, or before a GPT's backup.
func roomEnd(start int64, starts []int64, diskSize, sector int64) int64 {
	const backupSectors = 33
	end := diskSize - backupSectors*sector
	for _, other := range starts {
		if other > start {
			end = min(end, other)
		}
	}
	return end / mib * mib
}

func (m *Machine) planPartition(ctx context.Context, plan *GrowPlan, b block) (int64, error) {
	if b.number() == 0 {
		return b.size(), nil
	}
	disk := b.disk()
	var starts []int64
	var last block
	for _, part := range disk.partitions() {
		starts = append(starts, part.start())
		if part.start() == slices.Max(starts) {
			last = part
		}
	}
	if roomEnd(b.start(), starts, disk.size(), disk.sector())-b.start()-b.size() < mib {
		// The partition cannot grow, so say if another keeps it from free space. Sysfs gives
		// an extended partition a tiny size, but the last is then a logical one inside it.
		if free := disk.size() - last.start() - last.size(); last != b && free > slack {
			return b.size(), fmt.Errorf("the free %s of %s come after %s, so %s cannot reach them", formatSize(free), disk.path(), last.path(), b.path())
		}
		return b.size(), nil
	}
	if slices.ContainsFunc(b.linked("holders"), func(h block) bool { return h.text("md/level") != "" }) {
		return b.size(), fmt.Errorf("%s is part of a RAID array, which may keep its own data at the partition's end", b.path())
	}
	_, size, err := m.tableSizes(ctx, b)
	if errors.Is(err, ErrNoTool) {
		plan.Programs = append(plan.Programs, "sfdisk")
	}
	if size-b.size() < mib {
		return b.size(), err
	}
	if err := m.checkFreeEnd(ctx, plan, b); err != nil {
		return b.size(), err
	}
	plan.add("the partition "+b.path(), b.size(), size, func(ctx context.Context) error { return m.growPartition(ctx, b) }, "sfdisk", "partx")
	return size, err
}

// checkFreeEnd fails for a member of an array, running or not. Its superblock may lie
// at its end, where it would be overwritten or no longer be found.
func (m *Machine) checkFreeEnd(ctx context.Context, plan *GrowPlan, b block) error {
	err := m.checkNoMember(ctx, b, func(s Signature) bool { return s.Usage == "raid" && s.Type != "LVM2_member" })
	if errors.Is(err, ErrNoTool) {
		plan.Programs = append(plan.Programs, "wipefs")
	}
	return err
}

// tableSizes returns the size that the table gives a partition, and the most
// that it could. The error may be an [Obstacle] that only limits the latter.
func (m *Machine) tableSizes(ctx context.Context, b block) (now, most int64, err error) {
	disk, sector := b.disk(), b.disk().sector()
	table, err := m.readTable(ctx, disk.path())
	if err != nil {
		return 0, 0, err
	}
	var starts []int64
	for _, entry := range table.Partitions {
		starts = append(starts, entry.Start*sector)
		if entry.number() == b.number() && entry.Start*sector == b.start() {
			now = entry.Size * sector
		}
	}
	end := roomEnd(b.start(), starts, disk.size(), sector)
	switch {
	case now == 0 || table.Label != MBR && table.Label != GPT:
		return 0, 0, fmt.Errorf("%s has no GPT or MBR that agrees with the kernel about %s", disk.path(), b.path())
	case table.Label == MBR && b.number() > 4:
		return 0, 0, fmt.Errorf("%s is a logical partition, inside an extended one", b.path())
	case table.Label == MBR && end > mbrSectors*sector:
		end = mbrSectors * sector / mib * mib
		err = Obstacle(fmt.Sprintf("%s has an MBR, which ends at %s; the rest needs a GPT", disk.path(), formatSize(end)))
	}
	return now, max(now, end-b.start()), err
}

func (m *Machine) growPartition(ctx context.Context, b block) error {
	disk, number := b.disk(), strconv.Itoa(b.number())
	// There is no need to wait for udev afterwards, as no link changes with a partition's size.
	return m.locked(ctx, []string{disk.path()}, func() error {
		now, size, err := m.tableSizes(ctx, b)
		if size == 0 {
			return err
		}
		if size > now {
			err := m.changeTable(ctx, disk, func(target ...string) error {
				return m.start(ctx, proc.Tool{
					Log:   m.Log,
					Args:  append([]string{"sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe=never", "--wipe-partitions=never", "-N", number}, target...),
					Stdin: fmt.Sprintf("start=%d, size=%d\n", b.start()/disk.sector(), size/disk.sector()),
				})
			})
			if err != nil {
				return err
			}
		}
		// The kernel will not read the whole table of a disk in use, but takes one new size.
		if err := m.run(ctx, "partx", "--update", "--nr", number, m.path(disk.path())); err != nil {
			return err
		}
		if b.size() != size {
			return fmt.Errorf("the kernel gives it %s afterwards", formatSize(b.size()))
		}
		return nil
	})
}

// planPhysicalVolume does nothing unless b is one of LVM's physical volumes.
func (m *Machine) planPhysicalVolume(plan *GrowPlan, b block, size int64) {
	if now := m.physicalVolumeSize(b); now > 0 && size-now >= slack {
		plan.add("the physical volume "+b.path(), now, size, func(ctx context.Context) error {
			return m.run(ctx, "lvm", "pvresize", m.path(b.path()))
		}, "lvm")
	}
}

func (m *Machine) planLogicalVolume(ctx context.Context, plan *GrowPlan, volume, physical block) (int64, error) {
	size, err := m.planDevice(ctx, plan, physical)
	free := size
	for _, holder := range physical.linked("holders") {
		free -= holder.size()
	}
	if free < slack {
		return volume.size(), err
	}
	shared := fmt.Errorf("%s holds several logical volumes; give its free space to one with lvextend", physical.path())
	if len(physical.linked("holders")) > 1 {
		return volume.size(), errors.Join(err, shared)
	}
	name := "/dev/mapper/" + volume.text("dm/name")
	before := volume.size()
	plan.add("the logical volume "+name, before, size, func(ctx context.Context) error {
		// Sysfs does not show the volumes that are inactive.
		out, err := query[struct {
			Report []struct {
				LV []struct {
					Count string `json:"lv_count"`
				}
			}
		}](ctx, m, "lvm", "lvs", "--reportformat=json", "--options=lv_count", name)
		if err != nil {
			return err
		}
		if len(out.Report) != 1 || len(out.Report[0].LV) != 1 || out.Report[0].LV[0].Count != "1" {
			return Obstacle(shared.Error())
		}
		// Given a physical volume and no size, lvextend takes all that is free on it.
		err = m.run(ctx, "lvm", "lvextend", name, m.path(physical.path()))
		if err != nil && volume.size() == before && free < 1024*mib {
			return Obstacle(err.Error()) // what is left may be under one extent
		}
		return err
	}, "lvm")
	return size, err
}

func (m *Machine) planFilesystem(ctx context.Context, plan *GrowPlan, b block, mount MountInfo, size int64) error {
	now, args, err := m.filesystemSize(b, mount)
	switch {
	case err != nil:
		return err
	case args == nil && len(plan.steps) > 0:
		return fmt.Errorf("%s is %s, and only ext4, XFS and btrfs are grown", mount.Dir, mount.Type)
	case args == nil || size-now < slack:
		return nil
	case mount.ReadOnly:
		return fmt.Errorf("%s is mounted read-only", mount.Dir)
	}
	if err := m.checkFreeEnd(ctx, plan, b); err != nil {
		return err
	}
	plan.add("the "+mount.Type+" filesystem at "+mount.Dir, now, size, func(ctx context.Context) error {
		if err := m.run(ctx, args...); err != nil {
			return err
		}
		after, _, err := m.filesystemSize(b, mount)
		if err == nil && after <= now {
			err = fmt.Errorf("%s left it as it was", args[0])
		}
		return err
	}, args[0])
	return nil
}
