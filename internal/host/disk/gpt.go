package disk

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"slices"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// changeTable calls sfdisk with the arguments that name what it should change. That is the disk
// itself for an MBR, which is one sector, and where a copy would not do.
func (m *Machine) changeTable(ctx context.Context, disk block, sfdisk func(args ...string) error) error {
	table, err := m.readTable(ctx, disk.path())
	if err != nil {
		return err
	}
	if table.Label == GPT && table.FirstLBA*disk.sector() <= mib {
		if disk.sector() == fileSector {
			return m.rewriteGPT(disk, table, func(path string) error { return sfdisk(path) })
		}
		// Only a newer sfdisk can be told the size of a file's sectors.
		option := fmt.Sprint("--sector-size=", disk.sector())
		if m.start(ctx, proc.Tool{Args: []string{"sfdisk", option, "--version"}}) == nil {
			return m.rewriteGPT(disk, table, func(path string) error { return sfdisk(option, path) })
		}
	}
	return sfdisk(m.path(disk.path()))
}

// rewriteGPT has sfdisk change a sparse copy of a disk's two ends, and copies
// the changes back: first the backup table, then the primary in a way that cannot tear.
//
// On the disk itself, sfdisk would write the primary's entries, flush, and only
// then write the header with their checksum. Linux rejects the table that a power
// cut leaves in between, and looks for the backup only if its command line says
// "gpt". The machine would no longer boot.
func (m *Machine) rewriteGPT(disk block, table partitionTable, sfdisk func(path string) error) error {
	device, err := os.Open(m.path(disk.path()))
	if err != nil {
		return err
	}
	defer device.Close()
	// The root may be full, or unable to hold a file of the disk's size.
	if err := os.MkdirAll(m.path("/run"), 0o755); err != nil {
		return err
	}
	scratch, err := os.CreateTemp(m.path("/run"), "textar-agent-gpt")
	if err != nil {
		return err
	}
	defer os.Remove(scratch.Name())
	defer scratch.Close()

	ends := []int64{disk.size() - mib, 0}
	before := make([][]byte, len(ends))
	for i, offset := range ends {
		before[i] = make([]byte, mib)
		if _, err := device.ReadAt(before[i], offset); err != nil {
			return err
		}
		if _, err := scratch.WriteAt(before[i], offset); err != nil {
			return err
		}
	}
	if err := sfdisk(scratch.Name()); err != nil {
		return err
	}
	after := make([]byte, mib)
	for i, offset := range ends {
		if _, err := scratch.ReadAt(after, offset); err != nil {
			return err
		}
		// After a power cut, the backup may be right already.
		stages := [][]byte{after}
		if offset == 0 {
			if bytes.Equal(before[i], after) {
				return errors.New("sfdisk did not write a table")
			}
			stages = primaryStages(before[i], after, int(disk.sector()), int(table.FirstLBA*disk.sector()))
		}
		now := before[i]
		for _, next := range stages {
			from, to := changedSectors(now, next, int(disk.sector()))
			if err := m.writeAt(disk.path(), next[from:to], offset+int64(from)); err != nil {
				return err
			}
			now = next
		}
	}
	return nil
}

// fileSector is the size of a sector, as sfdisk takes it for a file.
const fileSector = 512

// The places of some fields in a GPT's header.
const gptHeaderSize, gptHeaderSum, gptEntriesAt, gptEntryCount, gptEntrySize, gptEntriesSum = 12, 16, 72, 80, 84, 88

// gptEntries returns where the entries of the primary GPT lie in the start of a disk.
func gptEntries(start []byte, sector int) (offset, length int, ok bool) {
	le, header := binary.LittleEndian, start[sector:]
	at, size := le.Uint64(header[gptEntriesAt:]), uint64(le.Uint32(header[gptEntryCount:]))*uint64(le.Uint32(header[gptEntrySize:]))
	return int(at) * sector, int(size), at < mib && size < mib && at*uint64(sector)+size <= uint64(len(start))
}

// gptSum returns the checksum that the primary GPT's header should have.
func gptSum(start []byte, sector int) uint32 {
	header := start[sector : 2*sector]
	header = slices.Clone(header[:min(max(int(binary.LittleEndian.Uint32(header[gptHeaderSize:])), gptEntriesSum), sector)])
	clear(header[gptHeaderSum : gptHeaderSum+4])
	return crc32.ChecksumIEEE(header)
}

// isWholeGPT reports whether the start of a disk holds a primary GPT with the right checksums.
func isWholeGPT(start []byte, sector int) bool {
	le, header := binary.LittleEndian, start[sector:]
	offset, length, ok := gptEntries(start, sector)
	return ok && le.Uint32(header[gptHeaderSum:]) == gptSum(start, sector) && le.Uint32(header[gptEntriesSum:]) == crc32.ChecksumIEEE(start[offset:offset+length])
}

func (m *Machine) primaryGPTIsWhole(disk block) bool {
	start, err := m.readAt(disk, 0, mib)
	return err == nil && isWholeGPT(start, int(disk.sector()))
}

// atomicWrite is the most that a disk is trusted to write in one piece.
const atomicWrite = 4096

// primaryStages returns the contents that the start of a disk goes through, one write
// each, so that its primary GPT is whole whenever the power goes.
//
// If the changes lie within one block, that is one write. With 4K sectors they never do.
// The new entries then go to the unused space after the old ones, and the header points
// there while those are rewritten. Without such space, one write has to do.
func primaryStages(before, after []byte, sector, firstUsable int) [][]byte {
	from, to := changedSectors(before, after, sector)
	offset, length, ok := gptEntries(after, sector)
	spare := (offset + length + atomicWrite - 1) / atomicWrite * atomicWrite
	if from/atomicWrite == (to-1)/atomicWrite || !ok || spare+length > firstUsable {
		return [][]byte{after}
	}
	// A cut may have left these very entries there. Anything else may be a boot loader.
	entries := after[offset : offset+length]
	for i, b := range before[spare : spare+length] {
		if b != 0 && b != entries[i] {
			return [][]byte{after}
		}
	}
	copied := slices.Clone(before)
	copy(copied[spare:], entries)

	switched := slices.Clone(copied)
	copy(switched[sector:2*sector], after[sector:])
	binary.LittleEndian.PutUint64(switched[sector+gptEntriesAt:], uint64(spare/sector))
	binary.LittleEndian.PutUint32(switched[sector+gptHeaderSum:], gptSum(switched, sector))

	rewritten := slices.Clone(switched)
	copy(rewritten[offset:], entries)

	restored := slices.Clone(rewritten)
	copy(restored[:2*sector], after)

	final := slices.Clone(after)
	clear(final[spare : spare+length])
	return [][]byte{copied, switched, rewritten, restored, final}
}

// changedSectors returns the least range of whole sectors that holds every difference.
func changedSectors(before, after []byte, sector int) (from, to int) {
	same := func(at int) bool { return bytes.Equal(before[at:at+sector], after[at:at+sector]) }
	for to = len(before); to > 0 && same(to-sector); {
		to -= sector
	}
	for from < to && same(from) {
		from += sector
	}
	return from, to
}
