//go:build linux

package rootfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLinks is how many links one name may pass through, as in Linux.
const maxLinks = 40

// anyUser is the author of a link that several users could have placed.
const anyUser = math.MaxUint32

// A Tree resolves names in a root, and remembers what it saw. It serves one
// goroutine, and goes stale when anything else changes the root.
type Tree struct {
	cursor
	top    *Place
	places int

	xattrBuffer []byte
}

// Tree returns a fresh view of the root.
func (r *Root) Tree() *Tree {
	t := &Tree{cursor: cursor{root: r}, top: &Place{}}
	t.RootCreated()
	return t
}

// RootCreated keeps the tree of a missing root good after [Root.Create].
func (t *Tree) RootCreated() {
	var st unix.Stat_t
	if !t.top.Exists && t.root.Exists() && unix.Fstat(t.root.fd, &st) == nil {
		t.top.Info = infoOf(&st)
	}
}

// Close releases the tree's descriptor. The tree stays usable.
func (t *Tree) Close() { t.close() }

// Places returns how many paths the tree has looked at.
func (t *Tree) Places() int { return t.places }

// ExpectMount makes the tree take a directory as empty, since a filesystem is
// about to be mounted there. If one is mounted already, the tree keeps seeing it.
func (t *Tree) ExpectMount(name string) {
	landing, err := t.Resolve(name, true)
	if p := landing.Place; err == nil && p.parent != nil && (!p.Exists || t.flags(p)&unix.STATX_ATTR_MOUNT_ROOT == 0) {
		p.unseen, p.children = true, nil
	}
}

// A Landing is where a name leads.
type Landing struct {
	Place *Place
	Via   []*Place // the links that were followed
}

// Resolve finds the place of a name. Links in its directories are followed
// inside the root, and so is a link at the name itself if follow is set.
func (t *Tree) Resolve(name string, follow bool) (Landing, error) {
	landing, err := t.resolve(name, follow, t.linkAuthor)
	if err != nil {
		return Landing{}, err
	}
	return landing, nil
}

// Trace finds where the kernel would take a name, whoever made the links. If
// something blocks the way, the landing says how far it came.
func (t *Tree) Trace(name string) (Landing, error) {
	return t.resolve(name, true, func(*Place) uint32 { return 0 })
}

func (t *Tree) resolve(name string, follow bool, linkAuthor func(*Place) uint32) (Landing, error) {
	var via []*Place
	var untrusted *Place // the last link that an unprivileged user could have placed
	at := t.top
	for rest := name; rest != ""; {
		var part string
		part, rest, _ = strings.Cut(rest, "/")
		if at.Exists && !at.IsDir() {
			return Landing{at, via}, &notDirError{at}
		}
		switch part {
		case "", ".":
			continue
		case "..":
			if at.parent != nil {
				at = at.parent
			}
			continue
		}
		next, err := t.child(at, part)
		if err != nil {
			return Landing{at, via}, err
		}
		if !next.IsLink() || rest == "" && !follow {
			at = next
			continue
		}
		if via = append(via, next); len(via) > maxLinks {
			return Landing{at, via}, fmt.Errorf("%s: %w", next.Path(), unix.ELOOP)
		}
		if user := linkAuthor(next); user != 0 {
			if untrusted != nil && linkAuthor(untrusted) != user {
				return Landing{at, via}, untrustedLinkError(untrusted)
			}
			untrusted = next
		}
		if strings.HasPrefix(next.Target, "/") {
			at = t.top
		}
		rest = strings.TrimSuffix(strings.TrimRight(next.Target, "/")+"/"+rest, "/")
	}
	if untrusted != nil {
		reached := at
		if !follow && at.parent != nil {
			reached = at.parent
		}
		if reached.existing().UID != linkAuthor(untrusted) {
			return Landing{at, via}, untrustedLinkError(untrusted)
		}
	}
	return Landing{at, via}, nil
}

// linkAuthor returns the unprivileged user who could have made a link or moved it
// to where it is, or 0 if there is none.
func (t *Tree) linkAuthor(link *Place) uint32 {
	dir := link.parent
	switch {
	case !t.root.trusts(link.UID):
		return link.UID
	case dir.parent != nil && t.root.trusts(dir.UID) && dir.Mode&fs.ModeSticky == 0 &&
		(dir.Mode&0o002 != 0 || dir.shared() && dir.GID != t.root.gid):
		return anyUser
	default:
		return dir.userAbove
	}
}

// ErrPlanted is the cause when a link is not followed because a user could have made it.
var ErrPlanted = errors.New("an unprivileged user could have planted")

func untrustedLinkError(link *Place) error {
	return fmt.Errorf("%w the link %s, and it leads to a place that is not theirs; remove the link, or name the real path", ErrPlanted, link.Path())
}

// CheckOwnName fails for a file that a user could have hard-linked into a
// directory of theirs, to have it read or changed on their behalf.
func (p *Place) CheckOwnName() error {
	if p.HasOtherNames() && (p.parent.shared() || p.parent.userAbove != 0) && (p.parent.userAbove == 0 || p.UID != p.parent.userAbove) {
		return fmt.Errorf("%s is a hard link that %w; remove it", p.Path(), ErrPlanted)
	}
	return nil
}

type notDirError struct{ place *Place }

func (e *notDirError) Error() string {
	return fmt.Sprintf("%s is %s, where a directory is needed; remove it, or use another path", e.place.Path(), Describe(e.place.Mode))
}

func (e *notDirError) Unwrap() error { return unix.ENOTDIR }

func (t *Tree) child(dir *Place, name string) (*Place, error) {
	if p := dir.children[name]; p != nil {
		return p, nil
	}
	p := &Place{parent: dir, name: name, userAbove: dir.userAbove, unseen: dir.unseen}
	if len(name) > unix.NAME_MAX {
		return nil, unix.ENAMETOOLONG
	}
	if dir.Exists && !dir.unseen {
		if err := t.lstat(p); err != nil {
			err = fmt.Errorf("look at %s: %w", p.Path(), err)
			t.root.note(err)
			return nil, err
		}
	}
	if p.IsDir() && !t.root.trusts(p.UID) {
		p.userAbove = p.UID
	}
	if dir.children == nil {
		dir.children = map[string]*Place{}
	}
	dir.children[name] = p
	t.places++
	return p, nil
}

func (t *Tree) lstat(p *Place) error {
	dir, err := t.dir(p.parent)
	if err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstatat(dir, p.name, &st, unix.AT_SYMLINK_NOFOLLOW); errors.Is(err, unix.ENOENT) {
		return nil
	} else if err != nil {
		return err
	}
	if p.Info = infoOf(&st); !p.IsLink() {
		return nil
	}
	// Owner and target are read through one descriptor, so they are one link's.
	fd, err := openat(dir, p.name, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if p.Info = infoOf(&st); !p.IsLink() {
		return nil
	}
	buf := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(fd, "", buf)
	if err != nil {
		return err
	}
	p.Target = string(buf[:n])
	return nil
}

// Open opens the regular file or the directory at p for reading.
func (t *Tree) Open(p *Place) (*os.File, error) {
	switch {
	case !p.Exists:
		return nil, fs.ErrNotExist
	case !p.IsDir() && !p.IsRegular():
		return nil, fmt.Errorf("it is %s", Describe(p.Mode))
	}
	fd, err := t.open(p)
	if err != nil {
		t.root.note(&fs.PathError{Op: "open", Path: p.Path(), Err: err})
		return nil, err
	}
	return os.NewFile(uintptr(fd), p.Path()), nil
}

// ReadFile returns the content of the regular file at p, if it is within limit.
func (t *Tree) ReadFile(p *Place, limit int64) ([]byte, error) {
	f, err := t.Open(p)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if p.Size > limit {
		return nil, unix.EFBIG
	}
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if t.root.note(err); int64(len(data)) > limit {
		return nil, unix.EFBIG
	}
	return data, err
}
