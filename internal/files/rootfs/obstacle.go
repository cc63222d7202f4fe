//go:build linux

package rootfs

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

var (
	// Writing through a mount point instead would tear the file in a crash, and
	// would change a file outside the root: the host's resolv.conf, for one.
	errMountPoint = errors.New("it is a mount point, which cannot be replaced atomically; unmount it, or write to it from a script")
	errImmutable  = errors.New("it is immutable or append-only; clear that with chattr")
	errReadOnly   = errors.New("its filesystem is mounted read-only; remount that, or write elsewhere")
)

// findObstacles sets each change's Obstacle, as far as the kernel will tell.
func (b *Batch) findObstacles() {
	var inTheWay []*Change
	byDir := map[*Place]error{}
	for _, c := range b.Changes {
		if c.Op == Unchanged || c.For != nil || c.Place.unseen {
			continue
		}
		// A directory is changed in place, and anything else by way of the one above.
		dir := c.Place
		if !dir.IsDir() && dir.parent != nil {
			dir = dir.parent.existing()
		}
		if _, known := byDir[dir]; !known && dir.IsDir() {
			byDir[dir] = b.tree.obstacleIn(dir)
		}
		if c.Obstacle = byDir[dir]; c.Op == Update && !errors.Is(c.Obstacle, errReadOnly) {
			c.Obstacle = nil
		}
		if c.Obstacle == nil && c.Place.Exists {
			inTheWay = append(inTheWay, c)
		}
	}
	_ = inParallel(b.root, inTheWay, func(w *worker, c *Change) error {
		switch flags := w.flags(c.Place); {
		case flags&unix.STATX_ATTR_MOUNT_ROOT != 0 && c.Op != Update:
			c.Obstacle = errMountPoint
		case flags&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0:
			c.Obstacle = errImmutable
		}
		return nil
	})
}

// obstacleIn returns why nothing can be renamed into a directory, if that is so.
func (c *cursor) obstacleIn(p *Place) error {
	var st unix.Statfs_t
	if dir, err := c.dir(p); err == nil && unix.Fstatfs(dir, &st) == nil && st.Flags&unix.ST_RDONLY != 0 {
		return errReadOnly
	}
	if p.parent != nil && c.flags(p)&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0 {
		return fmt.Errorf("%s: %w", p.Path(), errImmutable)
	}
	return nil
}

// flags returns the statx attributes of p, or none if they cannot be read.
func (c *cursor) flags(p *Place) uint64 {
	var st unix.Statx_t
	if dir, err := c.dir(p.parent); err == nil {
		_ = unix.Statx(dir, p.name, unix.AT_SYMLINK_NOFOLLOW, 0, &st)
	}
	return st.Attributes
}
