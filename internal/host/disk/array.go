package disk

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"uuid"
)

// An Array is a software RAID array, which shows as /dev/md/NAME.
type Array struct {
	Name    string
	Level   int
	Members []string
	// Replace lets a blank member take the place of one that is lost.
	Replace bool
}

// Validate reports what is wrong with the array on any machine.
func (a Array) Validate() error {
	least, known := map[int]int{0: 2, 1: 2, 5: 3, 6: 4, 10: 2}[a.Level]
	switch {
	case !known:
		return errors.New("the level must be 0, 1, 5, 6 or 10")
	case len(a.Members) < least:
		return fmt.Errorf("RAID %d needs at least %d devices", a.Level, least)
	case len(slices.Compact(slices.Sorted(slices.Values(a.Members)))) < len(a.Members):
		return errors.New("a device is listed twice")
	case a.Replace && a.Level == 0:
		return errors.New("RAID 0 cannot rebuild a lost device, so replace does not apply")
	}
	return validateName(a.Name)
}

// validateName checks the name of an array or a volume, which goes into paths, unit names and their headers.
func validateName(name string) error {
	const most = 28 // md's header holds 32 bytes, with "any:"
	isLetter := name != "" && !isSpecial(rune(name[0])) && !strings.ContainsRune(digits+"._-", rune(name[0]))
	if !isLetter || len(name) > most || strings.ContainsFunc(name, isSpecial) || strings.Contains(name, ".") {
		return fmt.Errorf("the name must start with a letter, and have at most %d letters, digits, _ and -", most)
	}
	return nil
}

func (a Array) String() string { return fmt.Sprintf("the RAID %d array %s", a.Level, a.Output()) }

// Devices implements [Step].
func (a Array) Devices() []string { return a.Members }

// Output implements [Step].
func (a Array) Output() string { return "/dev/md/" + a.Name }

// Programs implements [Step].
func (Array) Programs() []string { return []string{"mdadm"} }

func (a Array) key() string    { return fmt.Sprintf("array %s %d %q", a.Name, a.Level, a.Members) }
func (Array) overwrites() bool { return false }
func (a Array) rules() []rule  { return []rule{a.decide} }

// An arrayHeader is what a member's superblock says. It is zero for any other device.
type arrayHeader struct {
	uuid, name     string
	level, members int
	// unused says that the array has never run, so it holds no data.
	unused bool
}

// readArrayHeader understands the metadata versions 1.0 to 1.2. Older ones have no name, and so never match.
func readArrayHeader(f *os.File, d *device) arrayHeader {
	i := slices.IndexFunc(d.signatures, func(s Signature) bool { return s.Type == "linux_raid_member" })
	if i < 0 {
		return arrayHeader{}
	}
	found, le, super := d.signatures[i], binary.LittleEndian, make([]byte, 256)
	offset, _ := strconv.ParseInt(found.Offset, 0, 64)
	const version, level, members, events = 4, 72, 92, 200
	if _, err := f.ReadAt(super, offset); err != nil || le.Uint32(super[version:]) != 1 {
		return arrayHeader{}
	}
	return arrayHeader{
		uuid: found.UUID, name: found.Label[strings.IndexByte(found.Label, ':')+1:], // after the name of its host
		level: int(int32(le.Uint32(super[level:]))), members: int(le.Uint32(super[members:])), unused: le.Uint64(super[events:]) == 0,
	}
}

func (a Array) protects(_ *draft, _, dev *device) error {
	for _, part := range dev.all() {
		if part.array.name == a.Name && !part.unfinished {
			return fmt.Errorf("does not match, but %s is a member of %s, which the document wants", part.path, a.Output())
		}
	}
	return nil
}

func (a Array) decide(d *draft) Decision {
	var members, blank []claim
	var wrong Decision
	for _, name := range a.Members {
		switch c, refusal := d.claim(name); {
		case refusal.Err != nil:
			wrong = refusal
		case c.dev == nil:
		case c.dev.blank():
			blank = append(blank, c)
		case c.dev.array.name == a.Name:
			members = append(members, c)
		default:
			wrong = refuse(name, c.dev, "is neither blank nor a member of %s: it holds %s. %s", a.Output(), c.dev.contents(), notBlank)
		}
	}
	made := d.records[a.key()]
	if made.UUID != "" && !made.Unfinished && len(d.search("UUID", made.UUID)) > 0 {
		// From its first run on, the array is known by its UUID, whatever its disks are called.
		return Decision{Verdict: Keep, Summary: "keep " + a.String(), uuid: made.UUID}
	}
	if wrong.Err != nil {
		return wrong
	}
	isOurs := func(c claim) bool { return made.Unfinished && c.dev.array.uuid == made.UUID && c.dev.array.unused }
	halfMade := len(blank) > 0 && len(members)+len(blank) == len(a.Members) && !slices.ContainsFunc(members, func(c claim) bool { return !isOurs(c) })
	switch refusal := a.checkMembers(d, members); {
	case refusal.Err != nil:
		return refusal
	case halfMade:
		return a.create(d, members, blank)
	case len(members) == 0:
		return Decision{}
	}
	if made.Unfinished {
		delete(d.after, a.Output()) // it has yet to be made blank
	}
	decision := Decision{Verdict: Keep, uuid: members[0].dev.array.uuid}
	var titles []string
	for _, c := range members {
		decision.targets, titles = append(decision.targets, target{c.dev.path, c.disk.path}), append(titles, title(c.name, c.dev))
	}
	decision.Summary = fmt.Sprintf("%s: keep %s", strings.Join(titles, ", "), a)
	if len(members) < len(a.Members) {
		decision.Summary += fmt.Sprintf(", which has %d of its %d devices", len(members), len(a.Members))
	}
	if a.Replace && len(blank) > 0 {
		decision.Summary += "; rebuild it on those that are blank"
	}
	return decision
}

// checkMembers makes sure that the members are of one array as it is wanted, and that it has no others.
func (a Array) checkMembers(d *draft, members []claim) Decision {
	var paths, others []string
	for _, c := range members {
		paths = append(paths, c.dev.path)
		switch found, first := c.dev.array, members[0]; {
		case found.level != a.Level || found.members != len(a.Members):
			return refuse(c.name, c.dev, "belongs to a RAID %d array of %d devices, and an array is never reshaped", found.level, found.members)
		case found.uuid != first.dev.array.uuid:
			return refuse(c.name, c.dev, "and %s belong to two arrays that are both called %s", first.dev.path, a.Name)
		}
	}
	if len(members) > 0 {
		others = slices.Clone(d.search("UUID", members[0].dev.array.uuid))
	}
	if running := d.before[a.Output()].disk; running != nil {
		others = append(others, running.below...)
	}
	for _, other := range others {
		if !slices.Contains(paths, other) {
			err := fmt.Errorf("%s belongs to an array called %s too, but is not among its devices; detach it if it is a copy, or list it", other, a.Name)
			return Decision{Verdict: Refuse, Err: err, Summary: a.Output() + ": refused"}
		}
	}
	return Decision{}
}

// create makes the array on the blank devices, and on those that a run cut short has begun with.
func (a Array) create(d *draft, begun, blank []claim) Decision {
	for _, c := range begun {
		c.dev.signatures, c.dev.use, c.dev.unfinished = nil, "", true
	}
	decision, all := Decision{Verdict: Create}, slices.Concat(begun, blank)
	var titles []string
	size := all[0].dev.size
	for _, c := range all {
		one := d.change(c.name, c.disk, c.dev, false, func() { c.dev.become(Signature{Type: "linux_raid_member", Usage: "raid"}) })
		if one.Err != nil {
			return one
		}
		decision.targets, titles, size = append(decision.targets, one.targets...), append(titles, title(c.name, c.dev)), min(size, c.dev.size)
	}
	n := int64(len(all))
	size = map[int]int64{0: size * n, 1: size, 5: size * (n - 1), 6: size * (n - 2), 10: size * n / 2}[a.Level]
	d.after[a.Output()] = place{disk: &device{path: a.Output(), size: size}}
	decision.Summary = fmt.Sprintf("%s: are blank; make %s", strings.Join(titles, ", "), a)
	return decision
}

func (a Array) write(ctx context.Context, j *Job, d Decision) error {
	var paths []string
	for _, t := range d.targets {
		paths = append(paths, t.path)
	}
	if err := j.m.stopArrays(ctx, paths); err != nil {
		return err
	}
	for _, t := range d.targets {
		_, dev := j.device(t)
		if err := j.m.erase(ctx, dev); err != nil {
			return err
		}
	}
	id := uuid.New().String()
	if err := j.m.Memory.update(a, func(r *record) { r.UUID, r.Unfinished = id, true }); err != nil {
		return err
	}
	// With the host "any", the array keeps its name on a machine that is renamed, and on any other.
	args := []string{
		"mdadm", "--create", a.Output(), "--run", "--metadata=1.2", "--homehost=any", "--name=" + a.Name, "--uuid=" + id,
		"--level=" + strconv.Itoa(a.Level), "--raid-devices=" + strconv.Itoa(len(paths)),
	}
	if a.Level != 0 {
		args = append(args, "--bitmap=internal")
	}
	if err := j.m.run(ctx, append(args, j.m.paths(paths)...)...); err != nil {
		return err
	}
	array, running := j.m.runningArray(paths)
	if !running {
		return errors.New("mdadm has not started the array")
	}
	return j.m.blankNew(ctx, array, true)
}
