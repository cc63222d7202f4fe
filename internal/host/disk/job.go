package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// A Job brings the machine's disks into line with a [Setup], a step at a time.
type Job struct {
	m     *Machine
	setup Setup
	// A name is looked up once, since a change can take away the label that it went by.
	found map[string]location
	disks map[block]*device
}

type location struct {
	disk   block
	number int
}

// NewJob returns a job that has not looked at any disk yet.
func (m *Machine) NewJob(s Setup) *Job {
	return &Job{m: m, setup: s, found: map[string]location{}, disks: map[block]*device{}}
}

// Unseen returns the steps as they stand when no disk can be looked at.
func (s Setup) Unseen() []Step { return decide(s, nil, nil) }

// Names returns the device of each step.
func (s Setup) Names() []string {
	var names []string
	for _, t := range s.Tables {
		names = append(names, t.Device)
	}
	for _, f := range s.Filesystems {
		names = append(names, f.Device)
	}
	return names
}

// find looks up the devices, and returns those that are missing. A machine may
// well have no scratch disk, so those are never missed.
func (j *Job) find() (missing []string) {
	for _, name := range j.setup.Names() {
		if _, ok := j.found[name]; ok {
			continue
		}
		if disk, number, ok := j.m.locate(name); ok {
			j.found[name] = location{disk, number}
		} else if !IsScratch(name) && !slices.Contains(missing, name) {
			missing = append(missing, name)
		}
	}
	return missing
}

// Plan looks at the disks that are there, and decides every step. It only reads.
func (j *Job) Plan(ctx context.Context) ([]Step, error) {
	j.find()
	places := map[string]place{}
	for name, at := range j.found {
		if j.disks[at.disk] == nil {
			disk, err := j.m.probe(ctx, at.disk)
			if err != nil {
				return nil, fmt.Errorf("look at %s: %w", name, err)
			}
			j.disks[at.disk] = disk
		}
		places[name] = place{j.disks[at.disk], at.number}
	}
	labelled := map[string]string{}
	for _, f := range j.setup.Filesystems {
		if b, ok := j.m.lookup("LABEL=" + f.Label); ok {
			labelled[f.Label] = b.path()
		}
	}
	steps := decide(j.setup, places, labelled)
	for i, step := range steps {
		// Asking the kernel opens the device exclusively, which could fail a mount that
		// is starting. So only a device that is going to be changed is asked about.
		if step.writes() && (claimed(j.m.path(step.path)) || step.Verdict == Replace && claimed(j.m.path(step.diskPath))) {
			steps[i].Verdict, steps[i].Err = Refuse, fmt.Errorf("%s is not changed while its disk is in use: the kernel says that it is busy", step.path)
		}
	}
	return steps, nil
}

func (s Step) writes() bool { return s.Verdict == Create || s.Verdict == Replace }

// check plans, and fails if any step at all is refused or lacks its tool.
func (j *Job) check(ctx context.Context) ([]Step, error) {
	steps, err := j.Plan(ctx)
	for _, step := range steps {
		err = errors.Join(err, step.Err)
		program := step.item.Program()
		if _, found := proc.LookPath(program, proc.OnHost); step.writes() && !found {
			err = errors.Join(err, fmt.Errorf("%s needs %s: %w", step.path, program, ErrNoTool))
		}
	}
	return steps, err
}

// Do carries out one step. It first waits for every disk of the setup and
// checks them all, so that a mistake on one leaves the others as they are.
func (j *Job) Do(ctx context.Context, index int) error {
	if err := j.m.await(ctx, func() bool { return len(j.find()) == 0 }); errors.Is(err, errTimeout) {
		return fmt.Errorf("%s did not appear within %s; no disk was changed", strings.Join(j.find(), " and "), j.m.timeout())
	} else if err != nil {
		return err
	}
	name := j.setup.Names()[index]
	at, present := j.found[name]
	if !present {
		j.m.logf("this machine has no scratch disk %s", name)
		return nil
	}
	changed := false
	err := j.m.locked(ctx, at.disk.path(), func() error {
		// Only what is seen under the lock counts.
		delete(j.disks, at.disk)
		steps, err := j.check(ctx)
		if err != nil {
			return err
		}
		step := steps[index]
		j.m.logf("%s", step.Summary)
		disk := j.disks[at.disk]
		dev := disk.find(step.path)
		changed = step.writes()
		switch {
		case !changed && (dev == nil || j.anyUnfinished()):
			return nil
		case !changed:
			// The power may have gone just after mkfs ended.
			return j.m.forgetFormatting(dev)
		}
		if err := step.item.write(ctx, j, step, disk, dev); err != nil {
			return fmt.Errorf("%s: %w", step.path, err)
		}
		// A tool's exit status is no proof. The disk itself must match now.
		delete(j.disks, at.disk)
		steps, err = j.Plan(ctx)
		if err == nil && steps[index].Verdict != Keep {
			err = fmt.Errorf("%s is not as it should be afterwards. Found: %s", step.path, j.disks[at.disk].contents())
		}
		return err
	})
	if changed {
		j.m.settle(ctx, at.disk.path())
	}
	return err
}

// anyUnfinished reports whether some device still needs the note of an
// interrupted mkfs, which fits every device of its size.
func (j *Job) anyUnfinished() bool {
	for _, disk := range j.disks {
		if slices.ContainsFunc(disk.all(), func(d *device) bool { return d.unfinished }) {
			return true
		}
	}
	return false
}

func (t Table) write(ctx context.Context, j *Job, step Step, disk, dev *device) error {
	if err := j.m.erase(ctx, step, dev); err != nil {
		return err
	}
	if len(step.layout) == 0 {
		return j.m.forgetPartitions(ctx, disk)
	}
	script := "label: " + t.typeFor(disk.size/disk.sector) + "\n"
	for _, p := range step.layout {
		script += fmt.Sprintf("start=%d, size=%d, type=%s\n", p.start/disk.sector, p.size/disk.sector, p.typeCode)
	}
	args := []string{t.Program(), "--quiet", "--wipe=never", "--wipe-partitions=never", j.m.path(disk.path)}
	return j.m.start(ctx, proc.Tool{Args: args, Stdin: script, Log: j.m.Log})
}

func (f Filesystem) write(ctx context.Context, j *Job, step Step, disk, dev *device) error {
	if dev == nil || j.tablesPending(disk) {
		return errors.New("its disk has not been partitioned yet")
	}
	if step.Verdict == Replace && len(dev.partitions) == 0 {
		// With this, a device that is half erased counts as one that is half formatted.
		if err := j.m.noteFormatting(dev); err != nil {
			return err
		}
		if err := j.m.zero(dev, extent{0, clearedFirst}); err != nil {
			return err
		}
	}
	if err := j.m.erase(ctx, step, dev); err != nil {
		return err
	}
	if len(dev.partitions) > 0 {
		if err := j.m.forgetPartitions(ctx, disk); err != nil {
			return err
		}
	}
	if f.Label == "" && f.Command == "" && f.Device == "ephemeral0" && dev.number <= 1 && f.labelRule().option != "" {
		f.Label = f.Device // on OpenStack, the disk is known by nothing else
	}
	return j.m.format(ctx, dev, f)
}

// tablesPending reports whether the disk lacks the table that the setup gives it.
// A filesystem's step is decided as if that table were there.
func (j *Job) tablesPending(disk *device) bool {
	return slices.ContainsFunc(j.setup.Tables, func(t Table) bool {
		return j.disks[j.found[t.Device].disk] == disk && !t.matches(disk)
	})
}

// erase makes a device blank unless it is, and with it the places of the partitions
// that are to come. Old data there would otherwise look like someone's after a power cut.
func (m *Machine) erase(ctx context.Context, step Step, dev *device) error {
	if step.Verdict != Replace && !dev.unfinished {
		return nil
	}
	for _, d := range slices.Backward(dev.all()) {
		// Without --force, wipefs leaves a table that is inside a partition.
		if err := m.run(ctx, "wipefs", "--all", "--force", "--quiet", m.path(d.path)); err != nil {
			return err
		}
	}
	var ends []extent
	for _, d := range append([]*device{{size: dev.size}}, step.layout...) {
		offsets, length := edges(d.start, d.size)
		ends = append(ends, extent{offsets[0], length}, extent{offsets[1], length})
	}
	return m.zero(dev, ends...)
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

// forgetPartitions has the kernel drop the partitions that were erased.
func (m *Machine) forgetPartitions(ctx context.Context, disk *device) error {
	return m.run(ctx, "blockdev", "--rereadpt", m.path(disk.path))
}

// format runs mkfs on a blank device.
func (m *Machine) format(ctx context.Context, dev *device, f Filesystem) error {
	node, err := os.Open(m.path(dev.path))
	if err != nil {
		return err
	}
	defer node.Close()
	if err := m.noteFormatting(dev); err != nil {
		return err
	}
	if err := m.run(ctx, f.command(m.path(dev.path))...); err != nil {
		// If mkfs wrote nothing, as after a wrong option, there is nothing to finish.
		if after := (&device{size: dev.size}); m.probeData(node, after) == nil && !after.unknown && !after.unfinished {
			err = errors.Join(err, m.forgetFormatting(dev))
		}
		return err
	}
	if err := node.Sync(); err != nil {
		return err
	}
	return m.forgetFormatting(dev)
}

func (m *Machine) noteFormatting(dev *device) error {
	note := m.path(formattingNote)
	if err := os.MkdirAll(filepath.Dir(note), 0o700); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(note, []byte(dev.note()), 0o600), syncFilesystem(filepath.Dir(note)))
}

// forgetFormatting removes the note, if it is about this device.
func (m *Machine) forgetFormatting(dev *device) error {
	if !m.wasFormatting(dev) {
		return nil
	}
	note := m.path(formattingNote)
	return errors.Join(os.Remove(note), syncFilesystem(filepath.Dir(note)))
}
