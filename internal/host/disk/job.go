package disk

import (
	"context"
	"errors"
	"fmt"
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
	// waited is set once the job has given up on the disks that are missing.
	waited bool
	// resuming is set while a later boot starts what an earlier one has made.
	resuming bool
}

type location struct {
	disk   block
	number int
	// attachment tells the disk from one that takes over its kernel name later in this boot.
	attachment string
}

// NewJob returns a job that has not looked at any disk yet.
func (m *Machine) NewJob(s Setup) *Job {
	return &Job{m: m, setup: s, found: map[string]location{}, disks: map[block]*device{}}
}

// find looks up the devices, and returns those that are missing. A machine may well
// have no scratch disk, and a step's output comes with that step, so neither is missed.
func (j *Job) find() (missing []string) {
	names := j.setup.Devices()
	for _, step := range j.setup {
		if output := step.Output(); output != "" {
			delete(j.found, output) // starting it anew gives it another kernel name
			names = append(names, output)
		}
	}
	for _, name := range names {
		if _, ok := j.found[name]; ok {
			continue
		}
		if disk, number, ok := j.m.locate(name); ok {
			j.found[name] = location{disk, number, disk.attachment()}
		} else if !IsScratch(name) && j.setup.Maker(name) == nil {
			missing = append(missing, name)
		}
	}
	return missing
}

// device returns a target's disk and its device, as they were last seen. Either may be nil.
func (j *Job) device(t target) (disk, dev *device) {
	for _, disk := range j.disks {
		if disk.path == t.disk {
			return disk, disk.find(t.path)
		}
	}
	return nil, nil
}

// Plan looks at the disks that are there, and decides every step. It only reads.
func (j *Job) Plan(ctx context.Context) ([]Decision, error) {
	j.find()
	var err error
	var tags map[string][]string
	v := view{before: map[string]place{}, records: j.m.Memory.Steps, search: func(tag, value string) []string {
		if tags == nil && err == nil && value != "" {
			tags, err = j.m.tags(ctx)
		}
		return tags[tag+"="+value]
	}}
	for name, at := range j.found {
		if at.disk.attachment() != at.attachment {
			return nil, fmt.Errorf("%s was detached, and %s may be another disk now", name, at.disk.path())
		}
		if j.disks[at.disk] == nil {
			disk, err := j.m.probe(ctx, at.disk)
			if err != nil {
				return nil, fmt.Errorf("look at %s: %w", name, err)
			}
			j.disks[at.disk] = disk
		}
		v.before[name] = place{j.disks[at.disk], at.number}
	}
	decisions := decide(j.setup, v)
	for i, d := range decisions {
		for _, t := range d.targets {
			if refusal := errors.Join(j.checkUnclaimed(d, t), j.checkIdentity(j.setup[i], d, t, v)); refusal != nil {
				decisions[i] = Decision{Verdict: Refuse, Err: refusal, Summary: t.path + ": refused"}
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return decisions, nil
}

// checkUnclaimed opens a device exclusively, which could fail a mount that is
// starting. So it asks only about a device that is going to be changed.
func (j *Job) checkUnclaimed(d Decision, t target) error {
	// Udev takes hold of the members of a half-made array, which its step stops.
	if _, dev := j.device(t); !d.writes() || dev != nil && d.Verdict == Create && dev.array.unused {
		return nil
	}
	if claimed(j.m.path(t.path)) || d.Verdict == Replace && claimed(j.m.path(t.disk)) {
		return fmt.Errorf("%s is not changed while its disk is in use: the kernel says that it is busy", t.path)
	}
	return nil
}

// check plans, and fails if any step at all is refused, or lacks a device or a tool.
func (j *Job) check(ctx context.Context) ([]Decision, error) {
	decisions, err := j.Plan(ctx)
	missing := j.find()
	for i, d := range decisions {
		step := j.setup[i]
		err = errors.Join(err, d.Err)
		lacks := slices.DeleteFunc(slices.Clone(step.Devices()), func(name string) bool { return !slices.Contains(missing, name) })
		if d.Verdict == Absent && len(lacks) > 0 {
			return nil, fmt.Errorf("%s did not appear within %s; no disk was changed", strings.Join(lacks, " and "), j.m.timeout())
		}
		for _, program := range step.Programs() {
			if _, found := proc.LookPath(program, proc.OnHost); d.writes() && !found {
				err = errors.Join(err, fmt.Errorf("%s needs %s: %w", d.targets[0].path, program, ErrNoTool))
			}
		}
	}
	return decisions, err
}

// LacksScratch reports whether a step rests on a scratch disk that this machine does not have.
func (j *Job) LacksScratch(step Step) bool {
	return slices.ContainsFunc(step.Devices(), func(name string) bool {
		found := j.m.Present(name)
		maker := j.setup.Maker(name)
		return !found && (IsScratch(name) || maker != nil && j.LacksScratch(maker))
	})
}

// Do carries out one step. It first waits for every disk of the setup and
// checks them all, so that a mistake on one leaves the others as they are.
func (j *Job) Do(ctx context.Context, index int) error {
	// An array can do without some of its disks, so check decides what a timeout means.
	err := j.m.await(ctx, func() bool { return len(j.find()) == 0 || j.waited })
	if err != nil && !errors.Is(err, errTimeout) {
		return err
	}
	j.waited = true
	step := j.setup[index]
	var disks []string
	for _, name := range step.Devices() {
		if at, ok := j.found[name]; ok {
			disks = append(disks, at.disk.path())
		}
	}
	var d Decision
	changed := false
	err = j.m.locked(ctx, disks, func() (err error) {
		d, err = j.decideAfresh(ctx, index)
		if err != nil || !d.writes() {
			return err
		}
		changed = true
		d, err = j.write(ctx, index, d)
		return err
	})
	for _, disk := range disks {
		if changed {
			j.m.settle(ctx, disk)
		}
	}
	switch {
	case err != nil:
		return err
	case d.Verdict == Absent && j.LacksScratch(step):
		j.m.logf("this machine has no scratch disk for %s", strings.Join(step.Devices(), " and "))
		return nil
	case d.Verdict == Absent:
		return fmt.Errorf("%s is not there", strings.Join(step.Devices(), " and "))
	}
	if err := j.finish(step, d); err != nil {
		return err
	}
	if step.Output() != "" {
		defer j.forget(step)
	}
	return step.start(ctx, j, d.uuid)
}

// Resume is [Job.Do] for a later boot, at which the step is not judged again. It only starts
// what an earlier boot has made. A failure is a warning, as the machine has to come up.
func (j *Job) Resume(ctx context.Context, index int) error {
	step := j.setup[index]
	made := j.m.Memory.Steps[step.key()]
	if made.UUID == "" || made.Unfinished {
		return j.Do(ctx, index)
	}
	j.resuming = true
	defer func() { j.resuming = false }()
	if err := step.start(ctx, j, made.UUID); err != nil {
		j.m.warnf("%s is not available: %v", step.Output(), err)
	}
	return context.Cause(ctx)
}

// forget drops what was seen of a step's disks, and of the device that it makes.
func (j *Job) forget(step Step) {
	for _, name := range append(slices.Clone(step.Devices()), step.Output()) {
		delete(j.disks, j.found[name].disk)
	}
}

// decideAfresh is for when the step's disks are locked, as only what is seen then counts.
func (j *Job) decideAfresh(ctx context.Context, index int) (Decision, error) {
	j.forget(j.setup[index])
	decisions, err := j.check(ctx)
	if err != nil {
		return Decision{}, err
	}
	j.m.logf("%s", decisions[index].Summary)
	return decisions[index], j.bind(decisions)
}

// write carries out a decision that changes devices, and returns the one that then keeps them.
func (j *Job) write(ctx context.Context, index int, d Decision) (Decision, error) {
	step := j.setup[index]
	_, isTable := step.(Table)
	for _, t := range d.targets {
		disk, dev := j.device(t)
		if dev == nil || !isTable && j.tablesPending(disk) {
			return d, fmt.Errorf("%s: its disk has not been partitioned yet", t.path)
		}
		if err := j.mark(step, dev); err != nil {
			return d, fmt.Errorf("%s: %w", t.path, err)
		}
	}
	first := d.targets[0]
	if err := step.write(ctx, j, d); err != nil {
		return d, errors.Join(fmt.Errorf("%s: %w", first.path, err), j.unmarkIfBlank(ctx, step, d))
	}
	// A tool's exit status is no proof. The disk itself must match now.
	j.forget(step)
	decisions, err := j.Plan(ctx)
	if err != nil {
		return d, err
	}
	if disk, _ := j.device(first); decisions[index].Verdict != Keep {
		return d, fmt.Errorf("%s is not as it should be afterwards. Found: %s", first.path, disk.contents())
	}
	return decisions[index], nil
}

// tablesPending reports whether the disk lacks the table that the setup gives it.
// The other steps are decided as if that table were there.
func (j *Job) tablesPending(disk *device) bool {
	return slices.ContainsFunc(stepsOf[Table](j.setup), func(t Table) bool {
		return j.disks[j.found[t.Device].disk] == disk && !t.matches(disk)
	})
}
