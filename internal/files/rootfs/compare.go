//go:build linux

package rootfs

import (
	"bytes"
	"io"

	"golang.org/x/sys/unix"
)

// compare sets each change's Op. What cannot be read counts as different.
func (b *Batch) compare() {
	var toRead []*Change
	for _, c := range b.Changes {
		p := c.Place
		switch {
		case c.Err != nil, c.Kind == Absent && !p.Exists:
		case c.Kind == Absent:
			c.Op = Remove
		case !p.Exists:
			c.Op = Create
		case c.Kind == Hardlink:
			if !p.IsRegular() || p.dev != c.Link.Place.dev || p.ino != c.Link.Place.ino {
				c.Op = Replace
			}
		case !c.sameInfo():
			c.Op = c.opIfDifferent()
		case c.Kind == Regular || len(c.Xattrs) > 0:
			toRead = append(toRead, c)
		}
	}
	_ = inParallel(b.root, toRead, func(w *worker, c *Change) error {
		if !w.sameInside(c) {
			c.Op = c.opIfDifferent()
		}
		return nil
	})
	b.compareHardlinks()
}

// compareHardlinks has the names of one file written together, so that a link
// is only ever made to a staged file.
func (b *Batch) compareHardlinks() {
	for _, c := range b.Changes {
		if c.Kind == Hardlink && c.Op != Unchanged && c.Link.Op == Unchanged {
			c.Link.Op = Replace
		}
	}
	for _, c := range b.Changes {
		if c.Kind == Hardlink {
			c.Mode, c.UID, c.GID = c.Link.Mode, c.Link.UID, c.Link.GID
			if c.Op == Unchanged && c.Link.Op != Unchanged {
				c.Op = Replace
			}
		}
	}
}

func (c *Change) opIfDifferent() Op {
	if c.Kind == Directory || c.Kind == Metadata {
		return Update
	}
	return Replace
}

func (c *Change) sameInfo() bool {
	p := c.Place
	return c.inherits() && p.Mode&ModeBits == c.Mode && p.UID == c.UID && p.GID == c.GID &&
		(c.ModTime.IsZero() || c.ModTime.Equal(p.ModTime)) &&
		(c.Kind != Regular || p.Size == c.Size()) &&
		(c.Kind != Symlink || p.Target == c.Target)
}

// sameInside compares the extended attributes and the content.
func (w *worker) sameInside(c *Change) bool {
	fd, err := w.open(c.Place)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	for name, want := range c.Xattrs {
		if have, found, err := getXattr(fd, name, w.buf); err != nil || have != want || !found && !isACL(name) {
			return false
		}
	}
	if c.Kind != Regular || c.Size() == 0 {
		return true
	}
	r := c.Content.Open()
	for left := c.Size(); left > 0; {
		size := min(left, bufferSize/2)
		n, err := unix.Read(fd, w.buf[:size])
		if err != nil || n == 0 {
			return false
		}
		want := w.buf[size:][:n]
		if _, err := io.ReadFull(r, want); err != nil || !bytes.Equal(w.buf[:n], want) {
			return false
		}
		left -= int64(n)
	}
	return true
}
