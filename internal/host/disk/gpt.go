package disk

import (
	"bytes"
	"context"
	"errors"
	"os"
)

// changeTable calls sfdisk with the path that it should change. That is the disk
// itself for an MBR, which is one sector, and where a copy would not do.
func (m *Machine) changeTable(ctx context.Context, disk block, sfdisk func(path string) error) error {
	table, err := m.readTable(ctx, disk.path())
	if err != nil {
		return err
	}
	if table.Label == GPT && disk.sector() == fileSector && table.FirstLBA*fileSector <= mib {
		return m.rewriteGPT(disk, sfdisk)
	}
	return sfdisk(m.path(disk.path()))
}

// rewriteGPT has sfdisk change a sparse copy of a disk's two ends, and copies
// the changes back: first the backup table, then the primary in a single write.
//
// On the disk itself, sfdisk would write the primary's entries, flush, and only
// then write the header with their checksum. Linux rejects the table that a power
// cut leaves in between, and looks for the backup only if its command line says
// "gpt". The machine would no longer boot.
func (m *Machine) rewriteGPT(disk block, sfdisk func(path string) error) error {
	device, err := os.OpenFile(m.path(disk.path()), os.O_RDWR, 0)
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
		from, to := changedSectors(before[i], after)
		if from == to && offset == 0 {
			return errors.New("sfdisk did not write a table")
		}
		if _, err := device.WriteAt(after[from:to], offset+int64(from)); err != nil {
			return err
		}
		if err := device.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// fileSector is the size of a sector, as sfdisk takes it for a file.
const fileSector = 512

// changedSectors returns the least range of whole sectors that holds every difference.
func changedSectors(before, after []byte) (from, to int) {
	same := func(at int) bool { return bytes.Equal(before[at:at+fileSector], after[at:at+fileSector]) }
	for to = len(before); to > 0 && same(to-fileSector); {
		to -= fileSector
	}
	for from < to && same(from) {
		from += fileSector
	}
	return from, to
}
