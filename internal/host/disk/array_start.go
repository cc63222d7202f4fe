package disk

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// start assembles the array from the devices that have its UUID, even if some are lost.
func (a Array) start(ctx context.Context, j *Job, uuid string) error {
	m := j.m
	array, err := a.assemble(ctx, j, uuid)
	if err != nil {
		return err
	}
	unfinished := m.Memory.Steps[a.key()].Unfinished
	if unfinished {
		if err := m.blankNew(ctx, array, false); err != nil {
			return err
		}
	}
	if array.workingMembers() < len(a.Members) && (a.Replace || unfinished) {
		if err := a.addBlank(ctx, j, array); err != nil {
			m.warnf("%s could not take a blank device: %v", a.Output(), err)
		}
	}
	if n := array.workingMembers(); n < len(a.Members) {
		m.warnf("%s is degraded: it runs on %d of its %d devices. Give it another with mdadm --add, or a blank one with replace: true", a.Output(), n, len(a.Members))
	}
	return m.Memory.update(a, func(r *record) { r.Unfinished = false })
}

func (a Array) assemble(ctx context.Context, j *Job, uuid string) (block, error) {
	m := j.m
	named := func() (block, bool) {
		b, ok := m.lookup(a.Output())
		return b, ok && b.size() > 0 && b.text("md/uuid") == uuid
	}
	// Udev starts an array once it is whole. To start it without a disk that is only late would cost a rebuild.
	_ = m.await(ctx, func() bool { _, ok := named(); return ok || j.waited })
	m.awaitUdev(ctx, func() bool { _, ok := named(); return ok })
	if array, ok := named(); ok {
		return array, nil
	}
	members, err := m.search(ctx, "UUID", uuid)
	if err != nil || len(members) == 0 {
		return block{}, errors.Join(err, errors.New("none of its devices is there"))
	}
	holders := m.arraysOn(members)
	if array, running := m.runningArray(members); running {
		m.settle(ctx, array.path())
	} else if len(holders) == 1 && len(holders[0].linked("slaves")) == len(members) {
		// Udev has gathered these, and waits for the rest. Its own timer may start them at the same time.
		err = m.run(ctx, "mdadm", "--run", m.path(holders[0].path()))
		m.settle(ctx, holders[0].path())
	}
	if _, ok := named(); !ok && err == nil {
		if err = m.stopArrays(ctx, members); err == nil {
			err = m.run(ctx, append([]string{"mdadm", "--assemble", a.Output(), "--run", "--uuid=" + uuid}, m.paths(members)...)...)
		}
	}
	_ = m.await(ctx, func() bool { _, ok := named(); return ok || err != nil })
	if array, ok := named(); ok {
		return array, nil
	}
	return block{}, errors.Join(fmt.Errorf("it does not start from %s", strings.Join(members, ", ")), err)
}

// addBlank gives the array those of its named devices that are blank, until it is whole.
func (a Array) addBlank(ctx context.Context, j *Job, array block) error {
	m := j.m
	for _, name := range a.Members {
		b, present := m.lookup(name)
		if !present || len(b.linked("holders")) > 0 || array.workingMembers() >= len(a.Members) {
			continue
		}
		err := m.locked(ctx, []string{b.disk().path()}, func() error {
			disk, err := m.probe(ctx, b.disk())
			if err != nil {
				return err
			}
			dev := disk.find(b.path())
			if dev == nil || !dev.blank() {
				return nil
			}
			if err := writable(disk, dev); err != nil {
				return fmt.Errorf("%s %w", dev.path, err)
			}
			m.logf("%s: is blank; rebuild %s on it", title(name, dev), a.Output())
			return m.run(ctx, "mdadm", "--manage", m.path(array.path()), "--add", m.path(dev.path))
		})
		if err != nil {
			return err
		}
		delete(j.disks, b.disk())
		m.settle(ctx, b.disk().path())
	}
	return nil
}

// workingMembers counts an array's devices that are in use or are being rebuilt.
func (b block) workingMembers() (n int) {
	members, _ := filepath.Glob(filepath.Join(b.dir, "md/dev-*"))
	for _, dir := range members {
		if !strings.Contains(block{dir}.text("state"), "faulty") {
			n++
		}
	}
	return n
}

// arraysOn returns the arrays that hold any of some devices, whether or not they run.
func (m *Machine) arraysOn(paths []string) (arrays []block) {
	for _, path := range paths {
		b, ok := m.lookup(path)
		if !ok {
			continue
		}
		for _, holder := range b.linked("holders") {
			if holder.text("md/array_state") != "" && !slices.Contains(arrays, holder) {
				arrays = append(arrays, holder)
			}
		}
	}
	return arrays
}

func (m *Machine) runningArray(members []string) (block, bool) {
	for _, array := range m.arraysOn(members) {
		if array.size() > 0 {
			return array, true
		}
	}
	return block{}, false
}

// stopArrays frees some devices. The kernel refuses to stop an array that is in use.
func (m *Machine) stopArrays(ctx context.Context, members []string) error {
	for _, array := range m.arraysOn(members) {
		if err := m.run(ctx, "mdadm", "--stop", m.path(array.path())); err != nil {
			return err
		}
	}
	return nil
}
