package disk

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// A kernel name, and even a link under /dev/disk, can lead to another disk at the
// next boot. So the first run that sees a step's devices records which they are.

// serials returns all that sysfs has to tell a whole disk from others.
func (b block) serials() string {
	var all []string
	for _, attribute := range []string{"wwid", "device/wwid", "serial", "device/serial", "dm/uuid", "md/uuid"} {
		all = append(all, strings.Fields(b.text(attribute))...)
	}
	return strings.Join(all, " ")
}

// attachment differs for each disk that has a kernel name during one boot.
func (b block) attachment() string { return b.text("diskseq") + " " + b.serials() }

// hardwareID returns a whole disk's serial numbers and size, or "" if it has no serial number of its own.
func (m *Machine) hardwareID(disk block) string {
	serials := disk.serials()
	shares := func(other block) bool { return other != disk && other.serials() == serials }
	if serials == "" || slices.ContainsFunc((block{m.path("/sys/class")}).linked("block"), shares) {
		return ""
	}
	return fmt.Sprintf("%q of %d bytes", serials, disk.size())
}

// byContent starts the identity of a device whose disk has no id. The rest is a digest of its two ends.
const byContent = "content "

// identity returns what tells a device's disk from others, or "" if it cannot be read.
func (m *Machine) identity(dev *device) string {
	if dev.id != "" {
		return dev.id
	}
	f, err := os.Open(m.path(dev.path))
	if err != nil {
		return ""
	}
	defer f.Close()
	digest := sha256.New()
	offsets, length := edges(0, dev.size)
	for _, offset := range offsets {
		if _, err := io.Copy(digest, io.NewSectionReader(f, offset, length)); err != nil {
			return ""
		}
	}
	return fmt.Sprintf("%s%x start=%d size=%d", byContent, digest.Sum(nil), dev.start, dev.size)
}

// bind records, for each step whose devices are seen for the first time, which device it may ever erase.
func (j *Job) bind(decisions []Decision) error {
	memory := &j.m.Memory
	for i, d := range decisions {
		step := j.setup[i]
		if _, bound := memory.Steps[step.key()]; bound || d.Verdict == Absent && !memory.Incomplete {
			continue
		}
		memory.note(step, func(r *record) {
			if !d.writes() || !step.overwrites() || memory.Incomplete {
				return
			}
			switch disk, dev := j.device(d.targets[0]); {
			case d.Verdict == Replace && dev != nil:
				r.Erasable = j.m.identity(dev)
			case disk != nil:
				r.Erasable = disk.id
			}
		})
	}
	return memory.save()
}

// checkIdentity fails if a decision takes a device for the one that an earlier run has set up, and it is not.
func (j *Job) checkIdentity(step Step, d Decision, t target, v view) error {
	disk, dev := j.device(t)
	if dev == nil || disk.scratch || step.Output() != "" {
		return nil // an array or a volume erases nothing, and goes by its own UUID
	}
	r, bound := v.records[step.key()]
	name := step.Devices()[0]
	isSame := func() bool { return r.Erasable != "" && (r.Erasable == dev.mark || r.Erasable == j.m.identity(dev)) }
	const remedy = "check whether the disks have changed names, and name this one by /dev/disk/by-id"
	switch {
	case d.Verdict == Replace && (bound || j.m.Memory.Incomplete) && !isSame():
		return fmt.Errorf("%s is not erased, as it is not known to be the disk that an earlier run has set up. It holds %s; %s, or make it blank",
			title(name, dev), dev.contents(), remedy)
	case !IsKernelName(name) || r.UUID == "" || r.UUID == d.uuid || isSame():
		return nil
	case d.Verdict == Keep:
		return fmt.Errorf("%s holds another %s than an earlier run has set up; %s", title(name, dev), dev.contents(), remedy)
	}
	if moved := v.search("UUID", r.UUID); len(moved) > 0 {
		return fmt.Errorf("%s is not formatted, as the %s that an earlier run has set up is on %s now; %s", title(name, dev), step, moved[0], remedy)
	}
	return nil
}
