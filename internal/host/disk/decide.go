package disk

import (
	"context"
	"fmt"
	"slices"
)

// A Verdict is what a step comes to.
type Verdict int

// The verdicts.
const (
	Absent  Verdict = iota // the device is not there, so nothing is known yet
	Keep                   // the device matches
	Create                 // the device is blank
	Replace                // the device holds something else, which is destroyed
	Refuse                 // the device holds something else, or is in use
)

// A Step is the decision on one table or filesystem of a [Setup].
type Step struct {
	Verdict Verdict
	// Summary says in one line what the device holds and what it will hold.
	Summary string
	// Err says why the step is refused.
	Err error

	// item is the table or filesystem that the step is for.
	item item
	// path is the device that the step is about, on the whole disk at diskPath.
	path, diskPath string
	// layout holds the partitions that a table's step makes.
	layout []*device
}

// An item is a [Table] or a [Filesystem].
type item interface {
	// Program returns the program that makes it.
	Program() string
	// write carries out a step that changes dev, which is disk or a part of it.
	write(ctx context.Context, j *Job, step Step, disk, dev *device) error
}

// A place is what a device's name leads to: a disk, and perhaps the number of
// a partition on it, which need not exist yet.
type place struct {
	disk   *device
	number int
}

// A decision is the working state of decide.
type decision struct {
	Setup
	// before holds the places as they were found. The disks in after are
	// copies, which change as each step is decided.
	before, after map[string]place
	labelled      map[string]string
	// taken holds the devices that a step has kept or changed.
	taken map[*device]bool
}

// decide returns a step for each table and each filesystem. The places are by
// the setup's names, and lack the devices that are absent. The map labelled
// gives the device that has each label now, on any disk of the machine.
func decide(s Setup, places map[string]place, labelled map[string]string) []Step {
	d := decision{Setup: s, before: places, after: map[string]place{}, labelled: labelled, taken: map[*device]bool{}}
	copies := map[*device]*device{}
	for name, p := range places {
		if copies[p.disk] == nil {
			copies[p.disk] = p.disk.clone()
		}
		d.after[name] = place{copies[p.disk], p.number}
	}

	var tables []Step
	for _, t := range s.Tables {
		step := d.table(t)
		step.item = t
		tables = append(tables, step)
	}
	// Whatever matches is set aside first, so that no other step can take it.
	// Both then and in formatting, the steps that name one device choose before
	// those that search.
	filesystems := make([]Step, len(s.Filesystems))
	for _, pass := range []func(Filesystem) Step{d.keepNamed, d.keepLabelled, d.keepInPlace, d.keepMoved, d.formatNamed, d.formatAny} {
		for i, f := range s.Filesystems {
			if _, present := places[f.Device]; present && filesystems[i].Verdict == Absent {
				filesystems[i] = pass(f)
			}
		}
	}
	for i, f := range s.Filesystems {
		if filesystems[i].Verdict == Absent {
			filesystems[i] = absent(f.Device, "make "+f.signature().String(), f.Overwrite || f.Replace != "")
		}
		filesystems[i].item = f
	}
	return append(tables, filesystems...)
}

func absent(name, change string, overwrite bool) Step {
	if overwrite {
		return Step{Summary: fmt.Sprintf("%s (not seen yet): %s unless it matches; MAY DESTROY what is there", name, change)}
	}
	return Step{Summary: fmt.Sprintf("%s (not seen yet): %s if it is blank", name, change)}
}

// title names a device as the user did, and as the kernel does.
func title(name string, dev *device) string {
	if name == dev.path || IsKernelName(name) {
		return fmt.Sprintf("%s (%s)", dev.path, formatSize(dev.size))
	}
	return fmt.Sprintf("%s (%s, %s)", name, dev.path, formatSize(dev.size))
}

func refuse(name string, dev *device, format string, args ...any) Step {
	err := fmt.Errorf("%s %s", title(name, dev), fmt.Sprintf(format, args...))
	return Step{Verdict: Refuse, Err: err, Summary: title(name, dev) + ": refused"}
}

func (d *decision) keep(name string, disk, dev *device, remark string) Step {
	// One half of a mirror can show the array's table or filesystem as if it were its own.
	if m := member(dev, disk); m != nil {
		return refuse(name, m, "is part of an array or a volume, and must not be used by itself. Found: %s", m.contents())
	}
	d.taken[dev] = true
	return Step{Verdict: Keep, Summary: title(name, dev) + ": keep " + dev.contents() + remark, path: dev.path, diskPath: disk.path}
}

// change is the one way to a step that writes. It refuses whatever may not be
// written to, and otherwise makes dev into what the function apply says.
func (d *decision) change(name string, disk, dev *device, mayDestroy bool, apply func()) Step {
	before, blank := dev.contents(), dev.blank()
	user := dev.inUse()
	if user == nil && (!blank || disk.use != "") {
		// Nothing is destroyed on a disk that has any part in use, such as the root's.
		user = disk.inUse()
	}
	switch {
	case user != nil:
		return refuse(name, dev, "is not changed while its disk is in use: %s is %s. Found: %s", user.path, user.use, before)
	case dev != disk && slices.ContainsFunc(disk.signatures, func(s Signature) bool { return !s.isTable() }):
		return refuse(name, dev, "may lie inside what its whole disk holds, if the table is an old one. Found: %s", disk.contents())
	case dev.readOnly:
		return refuse(name, dev, "is read-only")
	case dev.unknown && !mayDestroy:
		return refuse(name, dev, "is not blank: it holds %s. A new encrypted cloud volume can read like that; if this is one, set overwrite: true", before)
	case !blank && !mayDestroy:
		return refuse(name, dev, "is not blank and does not match: it holds %s. Check that it is the right device; overwrite: true would destroy what it holds", before)
	}
	if other, ok := d.wantedElsewhere(disk, dev); ok {
		return refuse(name, dev, "holds %s, which is wanted on %s, so the disks may have changed names; name them by /dev/disk/by-id", other.signature(), other.Device)
	}
	if f, part := d.wantedHere(disk, dev); part != nil {
		return refuse(name, dev, "does not match, but %s holds %s, which the document wants. Found: %s", part.path, f.signature(), before)
	}
	apply()
	d.taken[dev] = true
	step := Step{Verdict: Create, path: dev.path, diskPath: disk.path}
	step.Summary = fmt.Sprintf("%s: is blank; make %s", title(name, dev), dev.contents())
	if !blank {
		step.Verdict = Replace
		step.Summary = fmt.Sprintf("%s: DESTROY %s and all data in it; make %s", title(name, dev), before, dev.contents())
		if dev.blank() {
			step.Summary = fmt.Sprintf("%s: DESTROY %s and all data in it; leave it blank", title(name, dev), before)
		}
	}
	return step
}

// wantedElsewhere finds a filesystem of the setup that is on dev, and is
// missing from the other disk that it was meant for.
func (d *decision) wantedElsewhere(disk, dev *device) (Filesystem, bool) {
	for _, f := range d.Filesystems {
		holds := func(part *device) bool { return part.holds(f) }
		if f.Label == "" && !IsKernelName(f.Device) || !slices.ContainsFunc(dev.all(), holds) {
			continue
		}
		if home, present := d.before[f.Device]; !present || home.disk.path != disk.path && !slices.ContainsFunc(home.disk.all(), holds) {
			return f, true
		}
	}
	return Filesystem{}, false
}

// wantedHere finds a filesystem of the setup that erasing dev would destroy, as when
// someone has added a partition beside it. Overwrite never touches what matches.
func (d *decision) wantedHere(disk, dev *device) (Filesystem, *device) {
	for _, f := range d.Filesystems {
		if home, present := d.before[f.Device]; !present || home.disk.path != disk.path {
			continue
		}
		for _, part := range dev.all() {
			// A cloud hands its disks over with a bare filesystem. So one counts only by its
			// label, and not even then on a scratch disk.
			inPartition := part != dev && f.Partition != NoPartition
			if part.holds(f) && (inPartition || f.Label != "" && !IsScratch(f.Device)) {
				return f, part
			}
		}
	}
	return Filesystem{}, nil
}
