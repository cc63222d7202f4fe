//go:build linux

package state

import (
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// An attachment is a file that is too large for the state or the boot record, which name it.
// Its own name is a prefix and the digest of its content, so it never changes.
const (
	bundlePrefix = "bundle-"
	madePrefix   = "made-"
	keptPrefix   = "kept-"
)

func hasDigestAfter(name, prefix string) bool {
	return strings.HasPrefix(name, prefix) && len(name) == len(prefix)+2*sha256.Size
}

func isBundleName(name string) bool { return hasDigestAfter(name, bundlePrefix) }

// isOfState reports whether a file is one of the attachments that a state may name.
func isOfState(name string) bool {
	return hasDigestAfter(name, madePrefix) || hasDigestAfter(name, keptPrefix)
}

func (d *Dir) attach(name string, data []byte) error {
	return d.each(func(r *replica) error { return r.writeFile(name, data) })
}

func readAttachment(dir, prefix, digest string) (data []byte, err error) {
	name := prefix + digest
	withState(dir, func(dir string) { data, err = os.ReadFile(filepath.Join(dir, name)) })
	if err == nil && Digest(data) != digest {
		err = errors.New("its content has changed")
	}
	if err != nil {
		return nil, damaged(filepath.Join(dir, name), err)
	}
	return data, nil
}

// attachments returns the names of the files that the state needs.
func (s *State) attachments() []string {
	names := []string{madePrefix + s.Made.File}
	if u := s.Update; u != nil {
		names = append(names, madePrefix+u.Before.Made.File)
		for _, kept := range u.Kept {
			names = append(names, kept.Name())
		}
	}
	return names
}

// Tidy removes the attachments that a state, which has just been saved, no longer needs.
// One that stays is removed after a later run.
func (d *Dir) Tidy(s *State) {
	_ = d.each(func(r *replica) error { return r.removeAll(isOfState, s.attachments()...) })
}

// removeAll removes the files of one kind, except for some.
func (r *replica) removeAll(ofKind func(name string) bool, except ...string) error {
	names, err := r.list()
	for _, name := range names {
		if err == nil && ofKind(name) && !slices.Contains(except, name) {
			err = r.root.Remove(name)
		}
	}
	return err
}

func (r *replica) list() ([]string, error) {
	dir, err := r.root.Open(".")
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}
