//go:build linux

package rootfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/files/acl"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

const alice, bob = 61001, 61002

func TestMain(m *testing.M) {
	unix.Umask(0o022)
	os.Exit(m.Run())
}

type text string

func (s text) Size() int64     { return int64(len(s)) }
func (s text) Open() io.Reader { return strings.NewReader(string(s)) }

// A wish is a change that has yet to find its place.
type wish struct {
	name string
	Change
}

func file(name, content string) wish { return wish{name, Change{Content: text(content)}} }
func dir(name string) wish           { return wish{name, Change{Kind: Directory}} }
func link(name, target string) wish  { return wish{name, Change{Kind: Symlink, Target: target}} }
func meta(name string) wish          { return wish{name, Change{Kind: Metadata}} }
func absent(name string) wish        { return wish{name, Change{Kind: Absent}} }
func hard(name, target string) wish  { return wish{name, Change{Kind: Hardlink, Target: target}} }

func (w wish) mode(m fs.FileMode) wish {
	w.Mode, w.HasMode = m, true
	return w
}

func (w wish) owner(uid, gid uint32) wish {
	w.UID, w.GID, w.HasUID, w.HasGID = uid, gid, true, true
	return w
}

func (w wish) xattr(name, value string) wish {
	w.Xattrs = map[string]string{name: value}
	return w
}

func (w wish) acl(entries ...string) wish {
	w.ACL = func(mode fs.FileMode) (access, def []byte, newMode fs.FileMode, err error) {
		posix, err := acl.ParsePosix(entries)
		if err != nil {
			return nil, nil, 0, err
		}
		return posix.Encode(mode, numbers{})
	}
	return w
}

type numbers struct{}

func (numbers) UserID(name string) (uint32, error) {
	id, err := strconv.ParseUint(name, 10, 32)
	return uint32(id), err
}

func (n numbers) GroupID(name string) (uint32, error) { return n.UserID(name) }

// A site is a root under test.
type site struct {
	*Root
	t *testing.T
}

func newSite(t *testing.T, specs ...string) site {
	t.Helper()
	path := t.TempDir()
	rootfstest.Make(t, path, specs...)
	t.Cleanup(func() { // a caller without privileges cannot empty a read-only directory
		_ = filepath.WalkDir(path, func(path string, d fs.DirEntry, _ error) error {
			if d.IsDir() {
				_ = os.Chmod(path, 0o700)
			}
			return nil
		})
	})
	return openSite(t, path)
}

func openSite(t *testing.T, path string) site {
	t.Helper()
	r, err := Open(path)
	rootfstest.Must(t, err)
	t.Cleanup(func() { r.Close() })
	return site{r, t}
}

func (s site) at(name string) string { return filepath.Join(s.path, name) }

func (s site) must(err error) {
	s.t.Helper()
	rootfstest.Must(s.t, err)
}

func (s site) plan(wishes ...wish) (*Batch, error) {
	tree := s.Tree()
	defer tree.Close()
	var changes []*Change
	byName := map[string]*Change{}
	for _, w := range wishes {
		landing, err := tree.Resolve(w.name, false)
		if err != nil {
			return nil, err
		}
		w.Place, w.Link = landing.Place, byName[w.Target]
		changes, byName[w.name] = append(changes, &w.Change), &w.Change
	}
	b := NewBatch(tree, changes)
	var err error
	for _, c := range b.Changes {
		err = errors.Join(err, c.Err)
	}
	return b, err
}

func (s site) try(wishes ...wish) error {
	b, err := s.plan(wishes...)
	if err != nil {
		return err
	}
	return b.Commit(s.t.Context(), Hooks{})
}

// apply commits the wishes, and checks that nothing is then left to do.
func (s site) apply(wishes ...wish) {
	s.t.Helper()
	s.must(s.try(wishes...))
	b, err := s.plan(wishes...)
	s.must(err)
	for _, c := range b.Changes {
		if c.Op != Unchanged {
			s.t.Errorf("%s would change again", c.Place.Path())
		}
	}
}

func (s site) snapshot() rootfstest.Snapshot { return rootfstest.Take(s.t, s.path) }

func (s site) look(name string) rootfstest.Node {
	s.t.Helper()
	return rootfstest.Look(s.t, s.at(name))
}

func (s site) holds(name, content string) {
	s.t.Helper()
	if got := s.look(name).Content; got != content {
		s.t.Errorf("%s holds %q, want %q", name, got, content)
	}
}

func (s site) has(name string, mode, uid, gid uint32) {
	s.t.Helper()
	if n := s.look(name); n.Mode != mode || n.UID != uid || n.GID != gid {
		s.t.Errorf("%s is %04o %d:%d, want %04o %d:%d", name, n.Mode, n.UID, n.GID, mode, uid, gid)
	}
}

func (s site) give(uid int, names ...string) {
	s.t.Helper()
	testenv.NeedRoot(s.t)
	for _, name := range names {
		s.must(os.Lchown(s.at(name), uid, uid))
	}
}

func (s site) needXattrs() {
	s.t.Helper()
	_, err := unix.Getxattr(s.path, accessACL, nil)
	if errors.Is(err, unix.ENOTSUP) || unix.Setxattr(s.t.TempDir(), "user.probe", nil, 0) != nil {
		testenv.Missing(s.t, "this test needs ACLs and extended attributes in the temporary directory")
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got the error %v, want one with %q", err, part)
	}
}
