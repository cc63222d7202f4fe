package disk

import (
	"cmp"
	"fmt"
	"slices"
)

// rules sets aside whatever matches first, so that no other step can take it. Both then
// and in formatting, the steps that name one device choose before those that search.
func (f Filesystem) rules() []rule {
	var rules []rule
	for _, try := range []func(*draft, Filesystem) Decision{
		(*draft).keepNamed, (*draft).keepLabelled, (*draft).keepInPlace, (*draft).keepMoved, (*draft).formatNamed, (*draft).formatAny,
	} {
		rules = append(rules, func(d *draft) Decision {
			if d.after[f.Device].disk == nil {
				return Decision{}
			}
			return try(d, f)
		})
	}
	return rules
}

// candidates returns the devices that the filesystem may be on, and whether
// the setup names that one device and leaves no choice.
func (d *draft) candidates(f Filesystem) (devices []*device, named bool) {
	p := d.after[f.Device]
	number := cmp.Or(p.number, max(f.Partition, 0))
	switch {
	case number > 0 && p.disk.partition(number) == nil:
		return nil, true
	case number > 0:
		return []*device{p.disk.partition(number)}, true
	case f.Partition == NoPartition || len(p.disk.partitions) == 0:
		return []*device{p.disk}, true
	}
	return p.disk.partitions, false
}

func (d *draft) keepNamed(f Filesystem) Decision {
	if _, named := d.candidates(f); named {
		return d.keepInPlace(f)
	}
	return Decision{}
}

// keepLabelled goes before the steps with no label, which any label matches.
func (d *draft) keepLabelled(f Filesystem) Decision {
	if f.Label != "" {
		return d.keepInPlace(f)
	}
	return Decision{}
}

func (d *draft) keepInPlace(f Filesystem) Decision {
	disk := d.after[f.Device].disk
	if n := d.after[f.Device].number; n > 0 && f.Partition > 0 && f.Partition != n {
		return refuse(f.Device, disk, "is named by its partition %d, and partition says %d; give just one", n, f.Partition)
	}
	devices, named := d.candidates(f)
	for _, dev := range devices {
		// Where the root is on LVM or LUKS, what it boots from gives its disk away.
		if !named && slices.Contains([]string{useAsRoot, useAsRoot + "boot", useAsRoot + "boot/efi", useAsRoot + "efi"}, dev.use) {
			return refuse(f.Device, disk, "is the root's disk; check the name, or give the number of a partition")
		}
	}
	for _, dev := range devices {
		if dev.holds(f) && !d.taken[dev] {
			return d.keep(f.Device, disk, dev, "")
		}
	}
	return Decision{}
}

// keepMoved looks for a labelled filesystem on the setup's other disks, since
// the kernel's names for disks can change places from one boot to the next.
func (d *draft) keepMoved(f Filesystem) Decision {
	if f.Label == "" || !IsKernelName(f.Device) {
		return Decision{}
	}
	for _, other := range stepsOf[Filesystem](d.setup) {
		p, present := d.after[other.Device]
		if !present || p.disk == d.after[f.Device].disk {
			continue
		}
		for _, dev := range p.disk.all() {
			if dev.holds(f) && !d.taken[dev] {
				return d.keep(f.Device, p.disk, dev, ", which was expected on "+f.Device)
			}
		}
	}
	return Decision{}
}

func (d *draft) formatNamed(f Filesystem) Decision {
	p := d.after[f.Device]
	devices, named := d.candidates(f)
	switch {
	case !named:
		return Decision{}
	case len(devices) == 0:
		return refuse(f.Device, p.disk, "has no partition %d. Found: %s", cmp.Or(p.number, f.Partition), p.disk.contents())
	case d.taken[devices[0]]:
		return refuse(f.Device, devices[0], "is already taken by another item, for %s", devices[0].contents())
	case f.Partition == AnyPartition && devices[0].holds(Filesystem{Type: f.Type}):
		return d.keep(f.Device, p.disk, devices[0], ", whose label stays as it is")
	}
	return d.format(f, devices[0], f.Overwrite)
}

// formatAny chooses among a disk's partitions. Overwrite does not apply, since
// it does not say which of them may go.
func (d *draft) formatAny(f Filesystem) Decision {
	disk := d.after[f.Device].disk
	free := slices.DeleteFunc(slices.Clone(disk.partitions), func(p *device) bool { return d.taken[p] })
	for _, dev := range free {
		if f.Partition == AnyPartition && dev.holds(Filesystem{Type: f.Type}) {
			return d.keep(f.Device, disk, dev, ", whose label stays as it is")
		}
	}
	// A partition of the filesystem's own type is best: swap goes where the type says swap.
	code, _ := typeCode(disk.table, "83")
	second, _ := typeCode(disk.table, "82")
	if f.Type == "swap" {
		code, second = second, code
	}
	// Windows and ZFS keep partitions that read as zeros. So one of a foreign type
	// counts as blank only if the setup has a table for its disk.
	usable := func(dev *device) bool {
		return f.replaces(dev) || dev.blank() && (dev.typeCode == code || dev.typeCode == second || d.taken[disk] && dev.typeCode != biosBoot)
	}
	for _, anyType := range []bool{false, true} {
		for _, dev := range free {
			if usable(dev) && (anyType || dev.typeCode == code) {
				return d.format(f, dev, false)
			}
		}
	}
	return refuse(f.Device, disk, "has no blank partition and none that matches: it holds %s. To destroy one, give its number as partition, and overwrite: true", disk.contents())
}

// biosBoot is the type of the partition that GRUB keeps its code in.
const biosBoot = "21686148-6449-6E6F-744E-656564454649"

// replaces reports whether dev holds only the type that may be replaced.
func (f Filesystem) replaces(dev *device) bool {
	other := func(s Signature) bool { return s.Type != f.Replace }
	return len(dev.signatures) > 0 && len(dev.partitions) == 0 && !slices.ContainsFunc(dev.signatures, other)
}

func (d *draft) format(f Filesystem, dev *device, overwrite bool) Decision {
	disk := d.after[f.Device].disk
	for _, other := range d.search("LABEL", f.Label) {
		if !d.covers(other) {
			return refuse(f.Device, dev, "would get the label %q, which %s has already, so the disks may have changed names; name the disk by /dev/disk/by-id, or choose another label", f.Label, other)
		}
	}
	return d.change(f.Device, disk, dev, overwrite || f.replaces(dev), func() { dev.become(f.signature()) })
}

// covers reports whether a device is on one of the setup's disks.
func (d *draft) covers(path string) bool {
	for _, p := range d.before {
		if p.disk.find(path) != nil {
			return true
		}
	}
	return false
}

func (f Filesystem) protects(d *draft, disk, dev *device) error {
	holds := func(part *device) bool { return part.holds(f) }
	home, present := d.before[f.Device]
	for _, part := range dev.all() {
		switch {
		case !holds(part):
		case present && home.disk.path == disk.path:
			// Someone may have added a partition beside it. But a cloud hands its disks over with a
			// bare filesystem, so one of those counts only by its label, and not on a scratch disk.
			if part != dev && f.Partition != NoPartition || f.Label != "" && !IsScratch(f.Device) {
				return fmt.Errorf("does not match, but %s holds %s, which the document wants", part.path, f)
			}
		case (f.Label != "" || IsKernelName(f.Device)) && (!present || !slices.ContainsFunc(home.disk.all(), holds)):
			return fmt.Errorf("holds %s, which is wanted on %s, so the disks may have changed names; name them by /dev/disk/by-id", f, f.Device)
		}
	}
	return nil
}
