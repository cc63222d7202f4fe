package disk

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strings"
)

// What an interrupted mkfs leaves looks just like a filesystem that has lost its
// superblock, which can be rescued and so must not be formatted. So a step puts a
// mark for its device in the memory before it writes, and takes it out afterwards.
//
// The mark names the device by its disk's id. If the disk has none, it is a random
// token that is also written to the device.

const tokenPrefix = "textar-agent-token-"

// tokenOffset is a place that the tools are unlikely to write. If one does, and is
// then interrupted, the device is refused like any other with unknown data.
func (d *device) tokenOffset() int64 { return d.size / 13 * 11 &^ 4095 }

func (d *device) markByID() string { return fmt.Sprintf("%s start=%d size=%d", d.id, d.start, d.size) }

// markOf returns the mark that names a device, or "".
func (m *Memory) markOf(f *os.File, d *device) string {
	for _, mark := range m.Writing {
		if d.id != "" && mark == d.markByID() {
			return mark
		}
		found := make([]byte, len(mark))
		if _, err := f.ReadAt(found, d.tokenOffset()); err == nil && string(found) == mark {
			return mark
		}
	}
	return ""
}

// hideTokens zeroes the tokens in data, since that of a whole disk can lie at the edge of a new partition.
func (m *Memory) hideTokens(data []byte) {
	for _, mark := range m.Writing {
		if i := bytes.Index(data, []byte(mark)); i >= 0 {
			clear(data[i : i+len(mark)])
		}
	}
}

// mark comes before a step's first write to a device.
func (j *Job) mark(step Step, dev *device) error {
	memory := &j.m.Memory
	if dev.mark == "" {
		dev.mark = dev.markByID()
		if dev.id == "" {
			dev.mark = tokenPrefix + rand.Text()
		}
		memory.Writing = append(memory.Writing, dev.mark)
	}
	if err := memory.save(); err != nil || dev.id != "" {
		return err
	}
	before := j.m.identity(dev)
	if err := j.m.writeAt(dev.path, []byte(dev.mark), dev.tokenOffset()); err != nil {
		return err
	}
	// From here on the token tells the device, and one with the old content is a copy.
	return memory.update(step, func(r *record) {
		if before != "" && r.Erasable == before {
			r.Erasable = dev.mark
		}
	})
}

// finish records what a step has made or kept, and that its devices are no longer being written.
func (j *Job) finish(step Step, d Decision) error {
	_, isTable := step.(Table)
	for _, t := range d.targets {
		_, dev := j.device(t)
		if dev == nil || dev.mark == "" {
			continue
		}
		// Inside a filesystem the token is free space, and does no harm.
		if isTable && strings.HasPrefix(dev.mark, tokenPrefix) && dev.inUse() == nil {
			if err := j.m.zero(dev, extent{dev.tokenOffset(), int64(len(dev.mark))}); err != nil {
				return err
			}
		}
		j.m.Memory.unmark(dev)
	}
	return j.m.Memory.update(step, func(r *record) {
		// Whatever is on a device with no id from now on may be someone's data.
		if strings.HasPrefix(r.Erasable, byContent) || strings.HasPrefix(r.Erasable, tokenPrefix) {
			r.Erasable = ""
		}
		r.Unfinished, r.UUID = r.Unfinished && r.UUID == d.uuid, d.uuid
	})
}

func (m *Memory) unmark(dev *device) {
	m.Writing = slices.DeleteFunc(m.Writing, func(mark string) bool { return mark == dev.mark })
	dev.mark = ""
}

// unmarkIfBlank is for a tool that has failed. If it wrote nothing, as after a wrong option, there is nothing to finish.
func (j *Job) unmarkIfBlank(ctx context.Context, step Step, d Decision) error {
	j.forget(step)
	if _, err := j.Plan(ctx); err != nil {
		return nil //nolint:nilerr // the tool's failure is the one to report, and the marks stay
	}
	for _, t := range d.targets {
		if _, dev := j.device(t); dev == nil || !dev.blank() || dev.unfinished {
			return nil
		}
	}
	return j.finish(step, Decision{targets: d.targets})
}
