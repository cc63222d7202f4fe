//go:build linux

package rootfs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

func isACL(name string) bool {
	return name == accessACL || name == defaultACL || name == NFSv4ACL
}

// noXattr reports whether err means that an attribute is not there.
func noXattr(err error) bool {
	return errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP)
}

func getXattr(fd int, name string, buf []byte) (value string, found bool, err error) {
	n, err := unix.Fgetxattr(fd, name, buf[:64<<10])
	if noXattr(err) {
		return "", false, nil
	} else if err != nil {
		return "", false, err
	}
	return string(buf[:n]), true, nil
}

// groupEntry returns what the access ACL at p allows the owning group, if p has one.
func (c *cursor) groupEntry(p *Place) (perm fs.FileMode, found bool) {
	fd, err := c.open(p)
	if err != nil {
		c.root.note(err)
		return 0, false
	}
	defer unix.Close(fd)
	size, err := unix.Fgetxattr(fd, accessACL, nil)
	if c.root.note(err); size <= 0 {
		return 0, false
	}
	value := make([]byte, size)
	size, err = unix.Fgetxattr(fd, accessACL, value)
	c.root.note(err)
	const headerSize, entrySize, groupTag = 4, 8, 0x04
	for i := headerSize; i+entrySize <= size; i += entrySize {
		if binary.LittleEndian.Uint16(value[i:]) == groupTag {
			return fs.FileMode(binary.LittleEndian.Uint16(value[i+2:]) & 7), true
		}
	}
	return 0, false
}

func listXattrs(fd int, buf []byte) (map[string]string, error) {
	n, err := unix.Flistxattr(fd, nil)
	if err == nil && n > 0 {
		n, err = unix.Flistxattr(fd, buf[:64<<10])
	}
	if noXattr(err) || err == nil && n == 0 {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	xattrs := map[string]string{}
	for name := range strings.SplitSeq(string(buf[:n-1]), "\x00") {
		value, found, err := getXattr(fd, name, buf)
		if err != nil {
			return nil, err
		}
		if found {
			xattrs[name] = value
		}
	}
	return xattrs, nil
}

// Xattrs returns the extended attributes of the file or the directory at p, as a [Change]
// takes them to make it so again. An ACL that it lacks is there, and empty.
func (t *Tree) Xattrs(p *Place) (map[string]string, error) {
	fd, err := t.open(p)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	xattrs := map[string]string{accessACL: ""}
	if p.IsDir() {
		xattrs[defaultACL] = ""
	}
	if t.xattrBuffer == nil {
		t.xattrBuffer = make([]byte, 64<<10)
	}
	has, err := listXattrs(fd, t.xattrBuffer)
	delete(has, "security.evm") // it vouches for one inode
	maps.Copy(xattrs, has)
	return xattrs, err
}

func removeXattr(fd int, name string) error {
	if err := unix.Fremovexattr(fd, name); err != nil && !noXattr(err) {
		return err
	}
	return nil
}

// setXattr sets one attribute. An empty ACL is removed.
func setXattr(fd int, name, value string) error {
	var err error
	if value == "" && isACL(name) {
		err = removeXattr(fd, name)
	} else {
		err = unix.Fsetxattr(fd, name, []byte(value), 0)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOTSUP):
		return fmt.Errorf("the filesystem cannot hold %s: %w", name, err)
	default:
		return fmt.Errorf("set %s: %w", name, err)
	}
}

// setAttrs gives an open file its attributes, but not its time. The order
// matters: chown clears set-id bits and capabilities, a user attribute needs
// write permission, a POSIX ACL must be there before the mode widens, and
// chmod rewrites an NFSv4 ACL.
func setAttrs(fd int, a *Attrs, mode fs.FileMode, chown bool) error {
	if chown {
		if err := unix.Fchown(fd, int(a.UID), int(a.GID)); err != nil {
			return fmt.Errorf("set its owner: %w", err)
		}
	}
	for name, value := range a.Xattrs {
		if name != accessACL && name != NFSv4ACL {
			if err := setXattr(fd, name, value); err != nil {
				return err
			}
		}
	}
	if value, ok := a.Xattrs[accessACL]; ok {
		if err := setXattr(fd, accessACL, value); err != nil {
			return err
		}
	}
	if err := unix.Fchmod(fd, unixmode.Bits(mode)); err != nil {
		return fmt.Errorf("set its mode: %w", err)
	}
	if value, ok := a.Xattrs[NFSv4ACL]; ok {
		return setXattr(fd, NFSv4ACL, value)
	}
	return nil
}

// setTime sets the modification time of name in dir, or of the open file dir
// itself if name is empty. A zero time is left alone.
func setTime(dir int, name string, t time.Time) error {
	if t.IsZero() {
		return nil
	}
	mtime, err := unix.TimeToTimespec(t)
	times := [2]unix.Timespec{{Nsec: unix.UTIME_OMIT}, mtime}
	if err == nil && name != "" {
		err = unix.UtimesNanoAt(dir, name, times[:], unix.AT_SYMLINK_NOFOLLOW)
	} else if err == nil {
		// futimens, which x/sys offers only through /proc and in microseconds.
		if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(dir), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
			err = errno
		}
	}
	if err != nil {
		return fmt.Errorf("set its time: %w", err)
	}
	return nil
}

// setLinkAttrs gives the link name in dir its owner and time.
func setLinkAttrs(dir int, name string, a *Attrs) error {
	fd, err := openat(dir, name, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFLNK {
		return errChanged
	}
	if st.Uid != a.UID || st.Gid != a.GID {
		if err := unix.Fchownat(fd, "", int(a.UID), int(a.GID), unix.AT_EMPTY_PATH); err != nil {
			return fmt.Errorf("set its owner: %w", err)
		}
	}
	return setTime(dir, name, a.ModTime)
}
