package disk

import (
	"fmt"
	"slices"
)

func (d *decision) table(t Table) Step {
	p, present := d.after[t.Device]
	disk := p.disk
	switch {
	case !present && len(t.Layout) == 0:
		return absent(t.Device, "remove the partition table", t.Overwrite)
	case !present:
		return absent(t.Device, "make the partition table", t.Overwrite)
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
	step := d.change(t.Device, disk, disk, t.Overwrite, func() {
		disk.signatures, disk.unknown, disk.table, disk.partitions = nil, false, "", layout
		if len(layout) > 0 {
			disk.table = table
		}
	})
	step.layout = layout
	return step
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
