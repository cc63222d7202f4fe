package disk

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// This file makes sure that what is mounted is the device that was checked.

// CheckSource fails if the source of a mount is a member of an array or a volume, or
// is a tag that several filesystems have. A source that is not there passes.
func (m *Machine) CheckSource(ctx context.Context, source string) error {
	b, present := m.lookup(source)
	if !present {
		return nil
	}
	if _, err := m.readAt(b, 0, 1); err != nil {
		return nil //nolint:nilerr // it cannot be mounted either, as a drive with no medium, or without privileges
	}
	err := m.checkNoMember(ctx, b, Signature.isMember)
	if tag, value, _ := strings.Cut(source, "="); err == nil && (tag == "LABEL" || tag == "UUID") {
		err = m.checkUnique(ctx, b, tag, strings.Trim(value, `"`))
	}
	if errors.Is(err, ErrNoTool) {
		return nil // an image that only mounts need not have wipefs and blkid
	}
	return err
}

// checkUnique fails if another filesystem than that on b has a LABEL or a UUID, as a snapshot does.
func (m *Machine) checkUnique(ctx context.Context, b block, tag, value string) error {
	others, err := m.search(ctx, tag, value)
	others = slices.DeleteFunc(others, func(path string) bool { return path == b.path() })
	if err != nil || len(others) == 0 {
		return err
	}
	own, err := m.signatures(ctx, b)
	if err != nil {
		return err
	}
	for _, path := range others {
		other, _ := m.lookup(path)
		// The devices of one btrfs share its label and its UUID, and differ in their numbers.
		isSibling := slices.ContainsFunc(own, func(s Signature) bool { return s.Type == "btrfs" }) && m.areBtrfsSiblings(b, other)
		if !isSibling {
			return fmt.Errorf("%s and %s both have the %s %q, so either could be mounted; detach one, or mount by /dev/disk/by-id", b.path(), path, tag, value)
		}
	}
	return nil
}

// Source checks that the source of a mount leads to the filesystem of a step, and to no other.
// It returns the filesystem's UUID, which is empty if it is not there yet.
func (j *Job) Source(ctx context.Context, index int, source string) (uuid string, err error) {
	decisions, err := j.Plan(ctx)
	if err != nil {
		return "", err
	}
	if decisions[index].Verdict != Keep {
		return "", decisions[index].Err
	}
	checked := decisions[index].targets[0]
	b, present := j.m.lookup(source)
	if !present {
		return "", nil
	}
	// A step that searches may have chosen another partition than the mount names.
	if isTag := devicePath(source) != source; b.disk().path() != checked.disk || isTag && b.path() != checked.path {
		return "", fmt.Errorf("%s is %s now, but the document's %s is on %s; name the disks by /dev/disk/by-id", source, b.path(), j.setup[index], checked.path)
	}
	if _, dev := j.device(target{b.path(), checked.disk}); dev != nil {
		return dev.uuid(), nil
	}
	return "", nil
}

// UUIDAt returns the UUID of the filesystem that is mounted at dir, or "".
func (m *Machine) UUIDAt(ctx context.Context, dir string) string {
	at, _ := m.mountAt(dir)
	b, ok := m.deviceOf(at)
	if !ok || at.Dir == "" {
		return ""
	}
	found, _ := m.signatures(ctx, b)
	return (&device{signatures: found}).uuid()
}
