package disk

import (
	"context"
	"os"
	"slices"
)

// erase makes a device blank unless it is, and with it the places of the partitions
// that are to come. Old data there would otherwise look like someone's after a power cut.
func (m *Machine) erase(ctx context.Context, dev *device, layout ...*device) error {
	if dev.blank() && !dev.unfinished {
		return nil
	}
	if len(dev.partitions) == 0 {
		// With this, a device that is half erased counts as one that is half made.
		if err := m.zero(dev, extent{0, clearedFirst}); err != nil {
			return err
		}
	}
	for _, d := range slices.Backward(dev.all()) {
		// Without --force, wipefs leaves a table that is inside a partition.
		if err := m.run(ctx, "wipefs", "--all", "--force", "--quiet", m.path(d.path)); err != nil {
			return err
		}
	}
	var ends []extent
	for _, d := range append([]*device{{size: dev.size}}, layout...) {
		offsets, length := edges(d.start, d.size)
		ends = append(ends, extent{offsets[0], length}, extent{offsets[1], length})
	}
	if err := m.zero(dev, ends...); err != nil || len(dev.partitions) == 0 {
		return err
	}
	// This has the kernel drop the partitions that were erased.
	return m.run(ctx, "blockdev", "--rereadpt", m.path(dev.path))
}

// blankNew makes a new array or mapping read as blank. It shows whatever lay deep in its
// disks, or random bytes. Unless it was made just now, a signature is taken for someone's data.
func (m *Machine) blankNew(ctx context.Context, b block, justMade bool) error {
	dev, err := m.probe(ctx, b)
	if err != nil || !justMade && (len(dev.signatures) > 0 || dev.inUse() != nil) {
		return err
	}
	return m.erase(ctx, dev)
}

// An extent is a stretch of a device.
type extent struct{ offset, length int64 }

// zero overwrites parts of a device, and flushes it.
func (m *Machine) zero(dev *device, extents ...extent) error {
	f, err := os.OpenFile(m.path(dev.path), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	for _, e := range extents {
		if _, err := f.WriteAt(make([]byte, e.length), e.offset); err != nil {
			return err
		}
	}
	return f.Sync()
}

// writeAt writes to a device in one piece, and flushes it.
func (m *Machine) writeAt(path string, data []byte, offset int64) error {
	f, err := os.OpenFile(m.path(path), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.WriteAt(data, offset); err != nil {
		return err
	}
	return f.Sync()
}
