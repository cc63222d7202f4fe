package disk

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Everything in this file only reads. It runs "wipefs --no-act", "sfdisk --json"
// and blkid, and no other program, so it is safe while planning.

// probe looks at a whole disk and its partitions.
func (m *Machine) probe(ctx context.Context, b block) (*device, error) {
	uses, id := m.uses(), m.hardwareID(b)
	disk, err := m.probeOne(ctx, b, id, uses)
	if err != nil {
		return nil, err
	}
	disk.sector, disk.scratch = b.sector(), slices.Contains(m.hardwareScratch(), b)
	for _, other := range b.linked("slaves") {
		disk.below = append(disk.below, other.path())
	}
	for _, part := range b.partitions() {
		p, err := m.probeOne(ctx, part, id, uses)
		if err != nil {
			return nil, err
		}
		disk.partitions = append(disk.partitions, p)
	}
	if !slices.ContainsFunc(disk.signatures, func(s Signature) bool { return s.Type == MBR || s.Type == "PMBR" }) {
		return disk, nil
	}
	table, err := m.readTable(ctx, disk.path)
	if err != nil {
		return nil, err
	}
	disk.table = table.Label
	for _, entry := range table.Partitions {
		// The kernel's partitions are the ones that were probed, so they must be the table's.
		p := disk.partition(entry.number())
		if p == nil && table.Label == GPT && !m.primaryGPTIsWhole(b) {
			return nil, fmt.Errorf("%s has a damaged primary GPT, so the kernel ignores its partitions; restore it from the backup table with: sfdisk --dump %[1]s | sfdisk %[1]s", disk.path)
		}
		if p == nil || p.start != entry.Start*disk.sector {
			return nil, fmt.Errorf("%s has a partition %d that the kernel does not know; run partx --update on the disk, or reboot", disk.path, entry.number())
		}
		p.typeCode = entry.Type
	}
	return disk, nil
}

func (m *Machine) probeOne(ctx context.Context, b block, id string, uses map[block]string) (*device, error) {
	d := &device{path: b.path(), id: id, size: b.size(), number: b.number(), start: b.start(), use: uses[b], readOnly: b.text("ro") == "1"}
	if holders := b.linked("holders"); len(holders) > 0 {
		d.use = "part of " + holders[0].path()
	}
	f, err := os.Open(m.path(d.path))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if d.signatures, err = m.signatures(ctx, b); err != nil {
		return nil, err
	}
	// The boot sector of NTFS and exFAT ends as an MBR does, and wipefs reports both.
	if len(b.partitions()) == 0 && (d.holds(Filesystem{Type: "ntfs"}) || d.holds(Filesystem{Type: "exfat"})) {
		d.signatures = slices.DeleteFunc(d.signatures, func(s Signature) bool { return s.Type == MBR })
	}
	d.mark = m.Memory.markOf(f, d)
	d.array, d.volume = readArrayHeader(f, d), readVolumeHeader(f)
	switch {
	case len(d.signatures) == 0:
		err = m.probeData(f, d)
	case len(d.signatures) == 1 && d.signatures[0].Type == "xfs" && d.mark != "":
		// mkfs.xfs writes its signature early, with a flag that it clears at the end.
		const inProgress = 126
		flag := []byte{0}
		_, err = f.ReadAt(flag, inProgress)
		if flag[0] != 0 {
			d.signatures, d.unfinished = nil, true
		}
	case len(d.signatures) == 1 && d.signatures[0].Type == GPT && d.mark != "":
		// sfdisk writes a GPT's two headers first, and the MBR that makes the kernel read them last.
		start := make([]byte, clearedFirst)
		if _, err = f.ReadAt(start, 0); err == nil && isZero(start) {
			d.signatures, d.unfinished = nil, true
		}
	}
	return d, err
}

// signatures returns all that wipefs recognises on a device, each once.
func (m *Machine) signatures(ctx context.Context, b block) (all []Signature, err error) {
	found, err := query[struct{ Signatures []Signature }](ctx, m, "wipefs", "--no-act", "--json", "--output", "TYPE,LABEL,USAGE,UUID,OFFSET", m.path(b.path()))
	for _, s := range found.Signatures {
		if !slices.ContainsFunc(all, func(other Signature) bool { other.Offset = s.Offset; return other == s }) {
			all = append(all, s)
		}
	}
	return all, err
}

// checkNoMember fails if a device, or the disk that it is a partition of, has a
// signature that passes a test. It finds the members of arrays that are not running.
func (m *Machine) checkNoMember(ctx context.Context, b block, isMember func(Signature) bool) error {
	for _, part := range slices.Compact([]block{b, b.disk()}) {
		found, err := m.signatures(ctx, part)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(found, isMember); i >= 0 {
			return fmt.Errorf("%s is part of an array or a volume (%s), and must not be used by itself", part.path(), found[i])
		}
	}
	return nil
}

// edge is how much of each end of a device must be zero for it to be blank. It
// reaches into a first partition whose table has been lost.
const edge = 2 * mib

// clearedFirst is how much of a device's start is zero while a step is at work on it.
const clearedFirst = 512

// edges returns the offsets and the length of the two ends of a stretch of disk.
func edges(start, size int64) (offsets [2]int64, length int64) {
	length = min(edge, size)
	return [2]int64{start, start + size - length}, length
}

// probeData looks for data that has no known signature, such as a volume that
// is encrypted without a header.
func (m *Machine) probeData(f *os.File, d *device) error {
	offsets, length := edges(0, d.size)
	data := make([]byte, length)
	for _, offset := range slices.Backward(offsets[:]) {
		if _, err := f.ReadAt(data, offset); err != nil {
			return fmt.Errorf("read %s: %w", d.path, err)
		}
		m.Memory.hideTokens(data)
		d.unknown = d.unknown || !isZero(data)
	}
	// The tools clear the start of the device first, and write their signature last.
	if d.unknown && isZero(data[:min(clearedFirst, length)]) && d.mark != "" {
		d.unknown, d.unfinished = false, true
	}
	return nil
}

func isZero(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }

// A partitionTable is what "sfdisk --json" prints. Its numbers count the disk's own sectors.
type partitionTable struct {
	FirstLBA   int64 // a GPT's first usable sector
	Label      string
	Partitions []tableEntry
}

type tableEntry struct {
	Node, Type  string
	Start, Size int64
}

func (e tableEntry) number() int {
	n, _ := strconv.Atoi(e.Node[len(strings.TrimRight(e.Node, digits)):])
	return n
}

func (m *Machine) readTable(ctx context.Context, disk string) (partitionTable, error) {
	out, err := query[struct{ PartitionTable partitionTable }](ctx, m, "sfdisk", "--json", m.path(disk))
	return out.PartitionTable, err
}
