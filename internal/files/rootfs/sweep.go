//go:build linux

package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// Sweep removes the staging directories that a crashed commit left, given what
// it told [Hooks.Staging], and flushes whatever that commit had renamed.
func (r *Root) Sweep(name string, dirs []string) error {
	if !IsTempName(name) {
		return fmt.Errorf("%q is not the name of a staging directory", name)
	}
	t := r.Tree()
	defer t.Close()
	found := false
	for _, dir := range dirs {
		landing, err := t.Resolve(path.Join(dir, name), false)
		if err != nil || !landing.Place.IsDir() {
			continue // someone has moved or removed it
		}
		found = true
		landing.Place.private = true
		if err := t.removeAll(landing.Place); err != nil && !gone(err) {
			return fmt.Errorf("remove %s, left by an interrupted run: %w", landing.Place.Path(), err)
		}
		// A plan made before the sweep may have found the directory's time right.
		if fd, err := t.open(landing.Place.parent); err == nil {
			_ = setTime(fd, "", landing.Place.parent.ModTime) // only its owner may
			unix.Close(fd)
		}
	}
	if !found {
		return nil
	}
	return r.Sync()
}

// gone reports whether err means that a staging directory is not, or no
// longer, where it was made.
func gone(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, errChanged)
}

// removeAll removes a directory and all beneath it, following no link.
func (c *cursor) removeAll(p *Place) error {
	dir, err := c.dir(p)
	if err != nil {
		return err
	}
	fd, err := openat(dir, ".", unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	f := os.NewFile(uintptr(fd), p.name)
	names, err := f.Readdirnames(0)
	f.Close()
	if err != nil {
		return err
	}
	for _, name := range names {
		if dir, err = c.dir(p); err != nil {
			return err
		}
		if err = unix.Unlinkat(dir, name, 0); errors.Is(err, unix.EISDIR) {
			err = c.removeAll(&Place{parent: p, name: name})
		}
		if err != nil {
			return err
		}
	}
	c.close()
	if dir, err = c.dir(p.parent); err != nil {
		return err
	}
	return unix.Unlinkat(dir, p.name, unix.AT_REMOVEDIR)
}
