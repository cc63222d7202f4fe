//go:build linux

package rootfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"

	"golang.org/x/sys/unix"
)

// layOut gives each change that is renamed into or out of place a spot in a
// staging directory. There is one such directory in each existing directory
// that is affected, so a rename never crosses a filesystem. A new directory is
// built whole in there, and so takes one rename however much it holds.
func (tx *transaction) layOut() {
	stagingIn := map[*Place]*Place{}
	for _, c := range tx.Changes {
		if c.Op == Unchanged || c.Op == Update {
			continue
		}
		dir := c.Place.parent
		if !dir.Exists {
			c.staged = &Place{parent: tx.byPlace[dir].staged, name: c.Place.name}
			continue
		}
		staging := stagingIn[dir]
		if staging == nil {
			staging = &Place{parent: dir, name: tx.name, private: true}
			stagingIn[dir] = staging
			tx.stagings = append(tx.stagings, staging)
		}
		c.staged = &Place{parent: staging, name: c.Place.name}
	}
}

// stage builds everything new where no one else can see it.
func (tx *transaction) stage(ctx context.Context) error {
	for _, staging := range tx.stagings {
		err := tx.step("mkdir", func() error {
			dir, err := tx.dir(staging.parent)
			if err != nil {
				return err
			}
			if err := unix.Mkdirat(dir, staging.name, 0o700); err != nil || tx.root.uid == 0 {
				return err
			}
			made := &Place{parent: staging.parent, name: staging.name, Info: Info{Mode: fs.ModeDir, UID: tx.root.uid}}
			return tx.withOpen(made, tx.keepWritable)
		})
		if err != nil {
			return fmt.Errorf("write in %s: %w", staging.parent.Path(), explain(err))
		}
	}
	var files, hardlinks []*Change
	for _, c := range tx.Changes {
		switch {
		case c.staged == nil, c.Kind == Absent:
		case c.Kind == Directory:
			if err := tx.stageDirectory(c); err != nil {
				return &Error{c, err}
			}
		case c.Kind == Hardlink:
			hardlinks = append(hardlinks, c)
		default:
			files = append(files, c)
			tx.total += c.Size()
		}
	}
	err := inParallel(tx.root, files, func(w *worker, c *Change) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return wrap(c, tx.stageFile(w, c))
	})
	if err != nil {
		return err
	}
	return inParallel(tx.root, hardlinks, func(w *worker, c *Change) error {
		return wrap(c, tx.step("link", func() error { return w.link(c) }))
	})
}

// keepWritable gives an unprivileged caller the access to something staged that
// a default ACL may have taken away.
func (tx *transaction) keepWritable(fd int) error {
	if tx.root.uid == 0 {
		return nil
	}
	if mode := stamp(fd).mode; mode&0o200 == 0 {
		return unix.Fchmod(fd, mode&0o7777|0o700)
	}
	return nil
}

func (tx *transaction) stageDirectory(c *Change) error {
	return tx.step("mkdir", func() error {
		dir, err := tx.dir(c.staged.parent)
		if err != nil {
			return err
		}
		if err := unix.Mkdirat(dir, c.staged.name, 0o700); err != nil {
			return err
		}
		fd, err := openat(dir, c.staged.name, unix.O_RDONLY|unix.O_DIRECTORY, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if err := tx.keepWritable(fd); err != nil {
			return err
		}
		return setAttrs(fd, &c.Attrs, tx.workingMode(c), tx.needsChown(c))
	})
}

// workingMode is c's mode, with the access that an unprivileged caller needs
// to a directory until the transaction ends.
func (tx *transaction) workingMode(c *Change) fs.FileMode {
	if c.Kind == Directory && tx.root.uid != 0 {
		return c.Mode | 0o700
	}
	return c.Mode
}

// needsChown reports whether a staged file may start with the wrong owner.
func (tx *transaction) needsChown(c *Change) bool {
	dir := c.Place.parent
	mode := dir.Mode
	if !dir.Exists {
		mode = tx.byPlace[dir].Mode
	}
	return c.UID != tx.root.uid || c.GID != tx.root.gid || mode&fs.ModeSetgid != 0
}

func (tx *transaction) stageFile(w *worker, c *Change) error {
	attrs := c.Attrs
	if c.Kind == Regular && c.inherits() {
		var err error
		if attrs.Xattrs, err = w.keptXattrs(c); err != nil {
			return fmt.Errorf("read its attributes: %w", err)
		}
	}
	dir, err := w.dir(c.staged.parent)
	if err != nil {
		return err
	}
	if c.Kind == Symlink {
		if err := tx.step("symlink", func() error { return unix.Symlinkat(c.Target, dir, c.staged.name) }); err != nil {
			return err
		}
		return setLinkAttrs(dir, c.staged.name, &attrs)
	}

	// Most files need only a mode, and can start with it: the staging directory hides them.
	chown, perm := tx.needsChown(c), uint32(0o600)
	plain := !chown && len(attrs.Xattrs) == 0 && c.Mode == c.Mode.Perm()
	if plain {
		perm = uint32(c.Mode)
	}
	fd, err := openat(dir, c.staged.name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, perm)
	if err != nil {
		return err
	}
	err = tx.step("write", func() error { return tx.write(fd, c, w.buf) })
	if err == nil && len(attrs.Xattrs) > 0 {
		err = tx.keepWritable(fd)
	}
	if err == nil {
		err = tx.step("attrs", func() error {
			if plain && stamp(fd).mode == unix.S_IFREG|perm { // the umask or a default ACL may have cut it
				return nil
			}
			return setAttrs(fd, &attrs, c.Mode, chown)
		})
	}
	if err == nil {
		err = setTime(fd, "", c.ModTime)
	}
	if closeErr := unix.Close(fd); err == nil {
		err = closeErr
	}
	return err
}

// keptXattrs returns the extended attributes for a file that replaces another:
// the old ones, its ACL or lack of one included, and over them the new.
func (w *worker) keptXattrs(c *Change) (map[string]string, error) {
	xattrs := map[string]string{accessACL: ""}
	if fd, err := w.open(c.Place); err == nil {
		defer unix.Close(fd)
		old, err := listXattrs(fd, w.buf)
		if err != nil {
			return nil, err
		}
		// These vouch for the old content.
		delete(old, "security.capability")
		delete(old, "security.ima")
		delete(old, "security.evm")
		// chmod is applied before it, so the old one would undo a new mode.
		if c.Mode != c.Place.Mode&ModeBits {
			delete(old, NFSv4ACL)
		}
		maps.Copy(xattrs, old)
	} else if !errors.Is(err, fs.ErrPermission) {
		return nil, err
	}
	maps.Copy(xattrs, c.Xattrs)
	return xattrs, nil
}

func (tx *transaction) write(fd int, c *Change, buf []byte) error {
	if c.Size() == 0 {
		return nil
	}
	r := c.Content.Open()
	for left := c.Size(); left > 0; {
		chunk := buf[:min(left, int64(len(buf)))]
		if _, err := io.ReadFull(r, chunk); err != nil {
			return fmt.Errorf("read its content: %w", err)
		}
		left -= int64(len(chunk))
		tx.report(len(chunk))
		for len(chunk) > 0 {
			n, err := unix.Write(fd, chunk)
			if err != nil && !errors.Is(err, unix.EINTR) {
				return err
			}
			chunk = chunk[max(n, 0):]
		}
	}
	return nil
}

func (w *worker) link(c *Change) error {
	source := cursor{root: w.root}
	defer source.close()
	from, err := source.dir(c.Link.staged.parent)
	if err != nil {
		return err
	}
	to, err := w.dir(c.staged.parent)
	if err != nil {
		return err
	}
	return unix.Linkat(from, c.Link.staged.name, to, c.staged.name, 0)
}
