package disk

import (
	"errors"
	"fmt"
	"slices"
	"strings"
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

// A Decision is what one [Step] comes to on this machine.
type Decision struct {
	Verdict Verdict
	// Summary says in one line what the device holds and what it will hold.
	Summary string
	// Err says why the step is refused.
	Err error

	// targets are the devices that are kept or changed.
	targets []target
	// uuid is that of what is kept, if it has one.
	uuid string
	// layout holds the partitions that a table's step makes.
	layout []*device
}

func (d Decision) writes() bool { return d.Verdict == Create || d.Verdict == Replace }

// A target is the path of a device, and that of its whole disk.
type target struct{ path, disk string }

// A place is what a device's name leads to: a disk, and perhaps the number of
// a partition on it, which need not exist yet.
type place struct {
	disk   *device
	number int
}

// A view is what decide knows of the machine.
type view struct {
	// before holds the places as they were found, by the setup's names. It lacks those that are absent.
	before map[string]place
	// search returns the devices that have a LABEL or a UUID now, on any disk of the machine.
	search func(tag, value string) []string
	// records are those of the [Memory].
	records map[string]record
}

// A draft is the working state of decide.
type draft struct {
	view
	setup Setup
	// after holds copies of the disks, which change as each step is decided.
	after map[string]place
	// taken holds the devices that a step has kept or changed.
	taken map[*device]bool
}

// decide returns a decision for each step.
func decide(s Setup, v view) []Decision {
	d := &draft{view: v, setup: s, after: map[string]place{}, taken: map[*device]bool{}}
	copies := map[*device]*device{}
	for name, p := range v.before {
		if copies[p.disk] == nil {
			copies[p.disk] = p.disk.clone()
		}
		d.after[name] = place{copies[p.disk], p.number}
	}
	decisions := make([]Decision, len(s))
	for round, more := 0, true; more; round++ {
		more = false
		for i, step := range s {
			if rules := step.rules(); round < len(rules) && decisions[i].Verdict == Absent {
				decisions[i], more = rules[round](d), true
			}
		}
	}
	for i, step := range s {
		if decisions[i].Verdict != Absent {
			continue
		}
		condition := "if it is blank"
		if step.overwrites() {
			condition = "unless it matches; MAY DESTROY what is there"
		}
		decisions[i].Summary = fmt.Sprintf("%s (not seen yet): make %s %s", strings.Join(step.Devices(), ", "), step, condition)
	}
	return decisions
}

// title names a device as the user did, and as the kernel does.
func title(name string, dev *device) string {
	if name == dev.path || IsKernelName(name) {
		return fmt.Sprintf("%s (%s)", dev.path, formatSize(dev.size))
	}
	return fmt.Sprintf("%s (%s, %s)", name, dev.path, formatSize(dev.size))
}

func refuse(name string, dev *device, format string, args ...any) Decision {
	err := fmt.Errorf("%s %s", title(name, dev), fmt.Sprintf(format, args...))
	return Decision{Verdict: Refuse, Err: err, Summary: title(name, dev) + ": refused"}
}

// keep keeps a table or a filesystem.
func (d *draft) keep(name string, disk, dev *device, remark string) Decision {
	// One half of a mirror can show the array's table or filesystem as if it were its own.
	if m := member(dev, disk); m != nil {
		return refuse(name, m, "is part of an array or a volume, and must not be used by itself. Found: %s", m.contents())
	}
	d.taken[dev] = true
	return Decision{Verdict: Keep, Summary: title(name, dev) + ": keep " + dev.contents() + remark, targets: []target{{dev.path, disk.path}}, uuid: dev.uuid()}
}

// writable says why dev, which is disk or a part of it, must not be written to, if so.
func writable(disk, dev *device) error {
	user := dev.inUse()
	if user == nil && (!dev.blank() || disk.use != "") {
		// Nothing is destroyed on a disk that has any part in use, such as the root's.
		user = disk.inUse()
	}
	switch {
	case user != nil:
		return fmt.Errorf("is not changed while its disk is in use: %s is %s. Found: %s", user.path, user.use, dev.contents())
	case dev != disk && slices.ContainsFunc(disk.signatures, func(s Signature) bool { return !s.isTable() }):
		return fmt.Errorf("may lie inside what its whole disk holds, if the table is an old one. Found: %s", disk.contents())
	case dev.readOnly:
		return errors.New("is read-only")
	}
	return nil
}

// change is the one way to a decision that writes. It refuses whatever may not be
// written to, and otherwise makes dev into what the function apply says.
func (d *draft) change(name string, disk, dev *device, mayDestroy bool, apply func()) Decision {
	before, blank := dev.contents(), dev.blank()
	switch err := writable(disk, dev); {
	case err != nil:
		return refuse(name, dev, "%v", err)
	case dev.unknown && !mayDestroy:
		return refuse(name, dev, "is not blank: it holds %s. A new encrypted cloud volume can read like that; if this is one, set overwrite: true", before)
	case !blank && !mayDestroy:
		return refuse(name, dev, "is not blank and does not match: it holds %s. Check that it is the right device; overwrite: true would destroy what it holds", before)
	}
	for _, step := range d.setup {
		if err := step.protects(d, disk, dev); err != nil {
			return refuse(name, dev, "%v. Found: %s", err, before)
		}
	}
	apply()
	d.taken[dev] = true
	decision := Decision{Verdict: Create, targets: []target{{dev.path, disk.path}}}
	decision.Summary = fmt.Sprintf("%s: is blank; make %s", title(name, dev), dev.contents())
	if !blank {
		decision.Verdict = Replace
		decision.Summary = fmt.Sprintf("%s: DESTROY %s and all data in it; make %s", title(name, dev), before, dev.contents())
		if dev.blank() {
			decision.Summary = fmt.Sprintf("%s: DESTROY %s and all data in it; leave it blank", title(name, dev), before)
		}
	}
	return decision
}

// A claim is a device that a step names, as the draft has it.
type claim struct {
	name      string
	disk, dev *device
}

// claim returns the one device that a name leads to, which has to be free for a step to take.
// The claim has no device if the disk is absent.
func (d *draft) claim(name string) (c claim, refusal Decision) {
	p := d.after[name]
	if p.disk == nil {
		return c, refusal
	}
	c = claim{name, p.disk, p.disk}
	if p.number > 0 {
		c.dev = p.disk.partition(p.number)
	}
	switch {
	case c.dev == nil:
		return c, refuse(name, p.disk, "has no partition %d. Found: %s", p.number, p.disk.contents())
	case d.taken[c.dev]:
		return c, refuse(name, c.dev, "is already taken by another item, for %s", c.dev.contents())
	case c.dev != c.disk && member(c.disk) != nil:
		return c, refuse(name, c.disk, "is part of an array or a volume as a whole. Found: %s", c.disk.contents())
	}
	d.taken[c.dev] = true
	return c, refusal
}

// notBlank is the advice for a device that an array or a volume cannot be made on.
const notBlank = "Check that it is the right device. To destroy what it holds, give it a partition with disk_setup and overwrite: true"
