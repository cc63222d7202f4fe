//go:build linux

package rootfs

import (
	"io/fs"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// withOpen calls f with the file or directory at p.
func (tx *transaction) withOpen(p *Place, f func(fd int) error) error {
	fd, err := tx.open(p)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return f(fd)
}

// prepareDirectories readies the existing directories that have a change of
// their own. One that is to become more private does so before it gets new
// content, and new content inherits its new default ACL.
func (tx *transaction) prepareDirectories() error {
	for _, c := range tx.Changes {
		if c.Kind != Directory || !c.Place.Exists {
			continue
		}
		p, early := c.Place, tx.earlyAttrs(c)
		chown := early.UID != p.UID || early.GID != p.GID
		if early.Mode == p.Mode&ModeBits && early.Xattrs == nil && !chown {
			continue
		}
		if err := tx.update(p, &early, early.Mode, chown); err != nil {
			return &Error{c, explain(err)}
		}
	}
	return nil
}

// earlyAttrs shuts out those who are losing a directory. It alters only what c
// spells out, as a run after a crash takes the rest from the directory.
func (tx *transaction) earlyAttrs(c *Change) Attrs {
	p := c.Place
	early := Attrs{Mode: p.Mode & ModeBits &^ (fs.ModePerm &^ tx.workingMode(c)), UID: p.UID, GID: p.GID}
	if c.UID != p.UID && !tx.root.trusts(p.UID) {
		early.UID = tx.root.uid
	}
	switch privileges := early.Mode & 0o070 &^ (early.Mode << 3); {
	case c.Op != Update || privileges == 0:
	case c.hadACL, c.HasMode && c.GID != p.GID:
		early.Mode &^= privileges
	default:
		early.GID = c.GID
	}
	if tx.root.uid != 0 && p.UID == tx.root.uid {
		early.Mode |= 0o700
	}
	if value, ok := c.Xattrs[defaultACL]; ok && c.Op == Update {
		early.Xattrs = map[string]string{defaultACL: value}
	}
	return early
}

// updateInPlace changes the attributes of what is not replaced.
func (tx *transaction) updateInPlace() error {
	for _, c := range tx.Changes {
		if c.Op != Update {
			continue
		}
		chown := c.UID != c.Place.UID || c.GID != c.Place.GID
		if err := tx.update(c.Place, &c.Attrs, tx.workingMode(c), chown); err != nil {
			return &Error{c, explain(err)}
		}
	}
	return nil
}

// update sets the attributes of what stands at p, and notes how to put back
// those that it has. It keeps p's owner true, as cursors check it.
func (tx *transaction) update(p *Place, a *Attrs, mode fs.FileMode, chown bool) error {
	old := Attrs{UID: p.UID, GID: p.GID}
	if !a.ModTime.IsZero() {
		old.ModTime = p.ModTime
	}
	if p.IsLink() {
		set := func(a *Attrs) error {
			dir, err := tx.dir(p.parent)
			if err != nil {
				return err
			}
			return setLinkAttrs(dir, p.name, a)
		}
		return tx.attempt(func() error { return set(a) }, func() error { return set(&old) })
	}
	return tx.withOpen(p, func(fd int) (err error) {
		if old.Xattrs, err = listXattrs(fd, tx.buf); err != nil {
			return err
		}
		// Only what this change can disturb is put back.
		maps.DeleteFunc(old.Xattrs, func(name, _ string) bool {
			_, changes := a.Xattrs[name]
			return !changes && !isACL(name) && (!chown || name != "security.capability")
		})
		before := stamp(fd)
		old.UID, old.GID = before.uid, before.gid
		set := func(fd int, a *Attrs, mode fs.FileMode) (err error) {
			// The new owner and group must not get what the old mode allowed.
			if now := stamp(fd).mode & 0o7777; chown && now&0o777&^unixmode.Bits(mode) != 0 {
				err = unix.Fchmod(fd, now&(0o7000|unixmode.Bits(mode)))
			}
			if err == nil {
				err = tx.step("attrs", func() error { return setAttrs(fd, a, mode, chown) })
			}
			if err == nil {
				err = setTime(fd, "", a.ModTime)
			}
			p.UID = stamp(fd).uid
			return err
		}
		return tx.attempt(func() error { return set(fd, a, mode) }, func() error {
			return tx.withOpen(p, func(fd int) error {
				now, err := listXattrs(fd, tx.buf)
				if err != nil {
					return err
				}
				same := stamp(fd) == before
				for name := range a.Xattrs {
					was, existed := old.Xattrs[name]
					is, exists := now[name]
					same = same && was == is && existed == exists
					if exists && !existed {
						if err := removeXattr(fd, name); err != nil {
							return err
						}
					}
				}
				if same {
					return nil // the change was refused outright, and so would this be
				}
				return set(fd, &old, unixmode.FileMode(before.mode))
			})
		})
	})
}

// attempt runs a change that may fail halfway, so its undo is noted first.
func (tx *transaction) attempt(do, undo func() error) error {
	return tx.step("update", func() error {
		tx.undo = append(tx.undo, undo)
		return do()
	})
}

type attrStamp struct {
	mode, uid, gid uint32
	mtime          unix.Timespec
}

func stamp(fd int) attrStamp {
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st) // on failure the zero stamp matches no owner check or earlier stamp
	return attrStamp{st.Mode, st.Uid, st.Gid, st.Mtim}
}

// finishDirectories sets what removing the staging directories would disturb
// or what would prevent it: times, and modes that lock out the caller.
func (tx *transaction) finishDirectories() error {
	touched := map[*Place]bool{}
	for _, staging := range tx.stagings {
		touched[staging.parent] = true
	}
	finished := false
	for _, c := range slices.Backward(tx.Changes) {
		p := c.Place
		locks := tx.workingMode(c) != c.Mode && c.UID == tx.root.uid
		timed := !c.ModTime.IsZero() && (c.Op != Unchanged || touched[p])
		if c.Kind != Directory || !locks && !timed {
			continue
		}
		finished = true
		finish := func(fd int) error {
			if err := setTime(fd, "", c.ModTime); err != nil || !locks {
				return err
			}
			return unix.Fchmod(fd, unixmode.Bits(c.Mode))
		}
		made := &Place{parent: p.parent, name: p.name, Info: Info{Mode: fs.ModeDir, UID: c.UID}}
		if err := tx.step("finish", func() error { return tx.withOpen(made, finish) }); err != nil {
			return &Error{c, err}
		}
	}
	if !finished {
		return nil
	}
	return tx.flush()
}
