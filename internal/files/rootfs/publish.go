//go:build linux

package rootfs

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"

	"golang.org/x/sys/unix"
)

// publish renames what was staged into place, links last, and leaves what it
// displaced in the staging directories for a rollback.
func (tx *transaction) publish() error {
	for _, links := range []bool{false, true} {
		for _, c := range tx.Changes {
			if c.staged == nil || !c.staged.parent.private || (c.Kind == Symlink) != links {
				continue
			}
			if err := tx.step("rename", func() error { return tx.publishOne(c) }); err != nil {
				return &Error{c, explain(err)}
			}
		}
	}
	return nil
}

func explain(err error) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w: %w", err, errMountPoint)
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%w: it may be immutable or append-only; see lsattr", err)
	default:
		return err
	}
}

func (tx *transaction) publishOne(c *Change) error {
	switch c.Op {
	case Create:
		return tx.move(c.staged, c.Place, unix.RENAME_NOREPLACE)
	case Remove:
		if err := tx.move(c.Place, c.staged, unix.RENAME_NOREPLACE); err != nil {
			return err
		}
	default:
		err := tx.move(c.staged, c.Place, unix.RENAME_EXCHANGE)
		if unsupported(err) {
			return tx.replaceWithBackup(c)
		} else if err != nil {
			return err
		}
	}
	// Unlike a plain rename, these would take away a directory put there since.
	dir, err := tx.dir(c.staged.parent)
	if err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstatat(dir, c.staged.name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		return errChanged
	}
	return nil
}

func unsupported(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.ENOTSUP)
}

// move renames, and notes how to rename back.
func (tx *transaction) move(from, to *Place, flags uint) error {
	if err := tx.rename(from, to, flags); err != nil {
		return err
	}
	tx.undo = append(tx.undo, func() error { return tx.rename(to, from, flags) })
	return nil
}

// between returns the directories of two places, one of which is staged.
func (tx *transaction) between(from, to *Place) (fromDir, toDir int, err error) {
	staged, placed := from, to
	if !from.parent.private {
		staged, placed = to, from
	}
	outer, err := tx.outer.dir(placed.parent)
	if err != nil {
		return -1, -1, err
	}
	inner, err := tx.dir(staged.parent)
	if staged == from {
		return inner, outer, err
	}
	return outer, inner, err
}

func (tx *transaction) rename(from, to *Place, flags uint) error {
	fromDir, toDir, err := tx.between(from, to)
	if err != nil {
		return err
	}
	if flags != 0 {
		err = tx.step("renameat2", func() error { return unix.Renameat2(fromDir, from.name, toDir, to.name, flags) })
		if flags == unix.RENAME_EXCHANGE || !unsupported(err) {
			return err
		}
	}
	return unix.Renameat(fromDir, from.name, toDir, to.name)
}

// replaceWithBackup is for filesystems that cannot exchange two names.
func (tx *transaction) replaceWithBackup(c *Change) error {
	backup := &Place{parent: c.staged.parent, name: TempName()}
	fromDir, toDir, err := tx.between(c.Place, backup)
	if err != nil {
		return err
	}
	err = tx.step("backup", func() error { return unix.Linkat(fromDir, c.Place.name, toDir, backup.name, 0) })
	if err != nil && c.Place.IsRegular() {
		err = tx.copyFile(c.Place, backup) // FAT has no hard links either
	}
	if err != nil {
		return err
	}
	if err := tx.rename(c.staged, c.Place, 0); err != nil {
		return err
	}
	tx.undo = append(tx.undo, func() error { return tx.rename(backup, c.Place, 0) })
	return nil
}

func (tx *transaction) copyFile(from, to *Place) error {
	fd, err := tx.outer.open(from)
	if err != nil {
		return err
	}
	src := os.NewFile(uintptr(fd), from.name)
	defer src.Close()
	dir, err := tx.dir(to.parent)
	if err != nil {
		return err
	}
	if fd, err = openat(dir, to.name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600); err != nil {
		return err
	}
	dst := os.NewFile(uintptr(fd), to.name)
	defer dst.Close()
	if _, err := io.Copy(dst, src); err != nil {
		return err
	}
	old, err := listXattrs(int(src.Fd()), tx.buf)
	if err != nil {
		return err
	}
	attrs := Attrs{UID: from.UID, GID: from.GID, Xattrs: map[string]string{accessACL: ""}}
	maps.Copy(attrs.Xattrs, old)
	if err := setAttrs(fd, &attrs, from.Mode, true); err != nil {
		return err
	}
	if err := setTime(fd, "", from.ModTime); err != nil {
		return err
	}
	return dst.Sync()
}
