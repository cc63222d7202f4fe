// Package disk grows, partitions, assembles, encrypts, formats and mounts the
// disks of the running system, with that system's own tools.
//
// One rule holds throughout: create what is blank, keep what matches, and
// otherwise fail. Every step decides by what is on the disk, so it can be run
// again after a power cut.
//
// A [Setup] says what is wanted, and a [Machine] says what is there. The
// function decide compares the two without touching anything, and a [Job]
// carries out its steps. The package builds everywhere, so that a Setup can be
// validated on any system, but a Machine works only on Linux.
package disk

import (
	"context"
	"slices"
)

// A Setup lists what is wanted. A step comes after those that make its devices.
type Setup []Step

// A Step is one thing that is wanted on some devices. Each kind is a file of this package.
type Step interface {
	// String says what is wanted, as in: ext4 "data".
	String() string
	// Devices returns the names of the devices that it goes on.
	Devices() []string
	// Output returns the name of the device that it makes of those, or "".
	Output() string
	// Programs returns the tools that it takes to make it.
	Programs() []string

	// key names the step's record in the [Memory]. It is stored, so it must not change.
	key() string
	// overwrites reports whether the step may destroy what does not match.
	overwrites() bool
	// rules returns the ways to decide the step, from the best down. A rule passes by
	// returning [Absent]. Every step tries its first rule before any tries its second.
	rules() []rule
	// protects fails if erasing dev, which is disk or a part of it, would destroy what the step wants.
	protects(d *draft, disk, dev *device) error
	// write carries out a decision that changes devices. Their disks are locked.
	write(ctx context.Context, j *Job, d Decision) error
	// start brings up the Output of what was made or kept, which has that UUID.
	start(ctx context.Context, j *Job, uuid string) error
}

// A rule decides a step, and changes the draft's disks as the step would.
type rule func(*draft) Decision

// Devices returns the names of the steps' devices, each once.
func (s Setup) Devices() []string {
	var names []string
	for _, step := range s {
		for _, name := range step.Devices() {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

// Maker returns the step whose output has that name, or nil.
func (s Setup) Maker(name string) Step {
	for _, step := range s {
		if name != "" && step.Output() == name {
			return step
		}
	}
	return nil
}

// Unseen returns the decisions as they stand when no disk can be looked at.
func (s Setup) Unseen() []Decision { return decide(s, view{}) }

// stepsOf returns the steps of one kind.
func stepsOf[T Step](s Setup) []T {
	var steps []T
	for _, step := range s {
		if typed, ok := step.(T); ok {
			steps = append(steps, typed)
		}
	}
	return steps
}
