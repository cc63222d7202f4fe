package disk

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// The types of partition table, by sfdisk's names.
const (
	MBR = "dos"
	GPT = "gpt"
)

// A Table is the partition table wanted on a whole disk.
type Table struct {
	Device string
	// Type is MBR or GPT. If it is empty, MBR is used where it can hold the layout.
	Type string
	// Layout lists the partitions. If it is empty, the disk is to have no table.
	Layout []Share
	// AnyLayout makes every partitioned disk a match.
	AnyLayout bool
	// Overwrite allows a disk that does not match to be erased.
	Overwrite bool
}

// A Share is one partition of a layout. The last takes the rest of the disk.
type Share struct {
	Percent int
	// Type is an MBR code, one of sgdisk's codes or a GUID. Empty is Linux data.
	Type string
}

// maxPartitions is the number of entries in an ordinary GPT.
const maxPartitions = 128

// Validate reports what is wrong with the table on any disk.
func (t Table) Validate() error {
	if t.Type == MBR && len(t.Layout) > 4 {
		return errors.New("an MBR holds 4 partitions at most; use table_type: gpt")
	}
	if len(t.Layout) > maxPartitions {
		return fmt.Errorf("a GPT holds %d partitions at most", maxPartitions)
	}
	total := 0
	for _, share := range t.Layout {
		if share.Percent < 1 {
			return errors.New("each partition needs at least 1 percent of the disk")
		}
		total += share.Percent
		if _, ok := typeCode(t.typeFor(0), share.Type); !ok {
			return errors.New("a partition's type does not suit the table; use a code such as 82 or 83, or a GUID with table_type: gpt")
		}
	}
	if total > 100 {
		return fmt.Errorf("the percentages add up to %d, which is over 100", total)
	}
	return nil
}

// mbrSectors is the number of sectors that an MBR can address.
const mbrSectors = 1<<32 - 1

// typeFor returns the type of table to write on a disk of so many sectors.
func (t Table) typeFor(sectors int64) string {
	switch {
	case t.Type != "":
		return t.Type
	case sectors > mbrSectors || len(t.Layout) > 4:
		return GPT
	}
	return MBR
}

func (t Table) String() string {
	if len(t.Layout) == 0 {
		return "a disk without a partition table"
	}
	return "the partition table"
}

// Devices implements [Step].
func (t Table) Devices() []string { return []string{t.Device} }

// Output implements [Step].
func (Table) Output() string { return "" }

// Programs implements [Step].
func (Table) Programs() []string { return []string{"sfdisk"} }

func (t Table) key() string {
	return fmt.Sprintf("table %s %s %v %t", t.Device, t.Type, t.Layout, t.Overwrite)
}
func (t Table) overwrites() bool                        { return t.Overwrite }
func (t Table) rules() []rule                           { return []rule{t.decide} }
func (Table) protects(*draft, *device, *device) error   { return nil }
func (Table) start(context.Context, *Job, string) error { return nil }

func (t Table) decide(d *draft) Decision {
	p := d.after[t.Device]
	disk := p.disk
	switch {
	case disk == nil:
		return Decision{}
	case p.number != 0:
		return refuse(t.Device, disk, "is named by its partition %d; a partition table needs the whole disk", p.number)
	case d.taken[disk]:
		return refuse(t.Device, disk, "is given two partition tables, under two names")
	}
	// A disk without a table is left free for a filesystem.
	defer func() { d.taken[disk] = len(t.Layout) > 0 }()
	if t.matches(disk) {
		return d.keep(t.Device, disk, disk, "")
	}
	table := t.typeFor(disk.size / disk.sector)
	layout, err := t.partitions(disk, table)
	if err != nil {
		return refuse(t.Device, disk, "%v", err)
	}
	decision := d.change(t.Device, disk, disk, t.Overwrite, func() {
		disk.signatures, disk.unknown, disk.table, disk.partitions = nil, false, "", layout
		if len(layout) > 0 {
			disk.table = table
		}
	})
	decision.layout = layout
	return decision
}

// matches compares the number of partitions, and the types that are given.
// Sizes are left out, since a disk that has been enlarged is still the same disk.
func (t Table) matches(disk *device) bool {
	if t.AnyLayout {
		return len(disk.partitions) > 0
	}
	if len(t.Layout) == 0 && disk.table != "" {
		// A stale table beside a filesystem is no reason to erase the filesystem.
		return len(disk.partitions) == 0 && slices.ContainsFunc(disk.signatures, Filesystem{}.matches)
	}
	return slices.EqualFunc(t.Layout, disk.partitions, func(share Share, p *device) bool {
		code, _ := typeCode(disk.table, share.Type)
		return share.Type == "" || code == p.typeCode
	})
}

// partitions lays the shares out on whole MiB, leaving the first and the last
// MiB for the table.
func (t Table) partitions(disk *device, table string) ([]*device, error) {
	if len(t.Layout) > 0 && table == MBR && disk.size/disk.sector > mbrSectors {
		return nil, fmt.Errorf("is too large for an MBR, which ends at %s; use table_type: gpt", formatSize(mbrSectors*disk.sector))
	}
	var layout []*device
	start, end := int64(1), disk.size/mib-1
	for i, share := range t.Layout {
		size := (end - 1) * int64(share.Percent) / 100
		if i == len(t.Layout)-1 {
			size = end - start
		}
		code, ok := typeCode(table, share.Type)
		if !ok {
			return nil, fmt.Errorf("needs a GPT, which has no equivalent of the type of partition %d; give a GUID", i+1)
		}
		if size < 1 {
			return nil, fmt.Errorf("is too small: partition %d would have under 1 MiB", i+1)
		}
		layout = append(layout, &device{path: PartitionName(disk.path, i+1), number: i + 1, start: start * mib, size: size * mib, typeCode: code})
		start += size
	}
	return layout, nil
}

func (t Table) write(ctx context.Context, j *Job, d Decision) error {
	disk, _ := j.device(d.targets[0])
	if err := j.m.erase(ctx, disk, d.layout...); err != nil {
		return err
	}
	if len(d.layout) == 0 {
		return nil
	}
	script := "label: " + t.typeFor(disk.size/disk.sector) + "\n"
	for _, p := range d.layout {
		script += fmt.Sprintf("start=%d, size=%d, type=%s\n", p.start/disk.sector, p.size/disk.sector, p.typeCode)
	}
	args := []string{"sfdisk", "--quiet", "--wipe=never", "--wipe-partitions=never", j.m.path(disk.path)}
	return j.m.start(ctx, proc.Tool{Args: args, Stdin: script, Log: j.m.Log})
}
