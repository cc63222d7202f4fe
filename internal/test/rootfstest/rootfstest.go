//go:build linux

// Package rootfstest builds and compares directory trees for tests. It uses the
// kernel's own path lookup, so it is a check on package rootfs.
package rootfstest

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// Make adds to the tree at root, whatever the umask. A spec is "dir/",
// "link -> target" or "file=content".
func Make(t testing.TB, root string, specs ...string) {
	t.Helper()
	for _, spec := range specs {
		var err error
		if name, target, ok := strings.Cut(spec, " -> "); ok {
			makeDir(t, filepath.Dir(filepath.Join(root, name)))
			err = os.Symlink(target, filepath.Join(root, name))
		} else if name, content, ok := strings.Cut(spec, "="); ok {
			path := filepath.Join(root, name)
			makeDir(t, filepath.Dir(path))
			if err = os.WriteFile(path, []byte(content), 0o644); err == nil {
				err = os.Chmod(path, 0o644)
			}
		} else {
			makeDir(t, filepath.Join(root, spec))
		}
		Must(t, err)
	}
}

func makeDir(t testing.TB, path string) {
	t.Helper()
	if _, err := os.Stat(path); err != nil {
		makeDir(t, filepath.Dir(path))
		Must(t, os.Mkdir(path, 0o755))
		Must(t, os.Chmod(path, 0o755))
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A Node is what stands at a path.
type Node struct {
	Type     fs.FileMode
	Mode     uint32 // as chmod numbers it
	UID, GID uint32
	Content  string // or a link's target
	Xattrs   string
	Identity Identity
}

// Identity tells one file from a like one, and shows whether it was touched.
type Identity struct {
	Inode             uint64
	Modified, Changed int64
}

func (n Node) String() string {
	return fmt.Sprintf("%c %04o %d:%d %.40q %q %v", n.Type.String()[0], n.Mode, n.UID, n.GID, n.Content, n.Xattrs, n.Identity)
}

// A Snapshot holds a tree's nodes by their paths, without the root's own.
type Snapshot map[string]Node

// Take reads the tree at root, apart from the named paths and what is beneath them.
func Take(t testing.TB, root string, except ...string) Snapshot {
	t.Helper()
	s := Snapshot{}
	Must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		name, _ := filepath.Rel(root, path)
		switch {
		case name == ".":
			return nil
		case slices.Contains(except, name):
			return fs.SkipDir
		case err == nil:
			s[name] = Look(t, path)
		}
		return err
	}))
	return s
}

// Look reads one node.
func Look(t testing.TB, path string) Node {
	t.Helper()
	info, err := os.Lstat(path)
	Must(t, err)
	st := info.Sys().(*syscall.Stat_t)
	n := Node{Type: info.Mode().Type(), Mode: st.Mode & 0o7777, UID: st.Uid, GID: st.Gid, Identity: Identity{st.Ino, st.Mtim.Nano(), st.Ctim.Nano()}}
	switch n.Type {
	case 0:
		data, err := os.ReadFile(path)
		Must(t, err)
		n.Content = string(data)
	case fs.ModeSymlink:
		n.Content, err = os.Readlink(path)
		Must(t, err)
	}
	buf := make([]byte, 4096)
	if size, _ := unix.Llistxattr(path, buf); size > 0 {
		for _, name := range slices.Sorted(strings.SplitSeq(string(buf[:size-1]), "\x00")) {
			if size, err := unix.Lgetxattr(path, name, buf); err == nil && name != "security.selinux" {
				n.Xattrs += fmt.Sprintf("%s=%s;", name, buf[:size])
			}
		}
	}
	return n
}

// Alike leaves out identities, to compare two trees.
func (s Snapshot) Alike() Snapshot {
	out := Snapshot{}
	for name, n := range s {
		n.Identity = Identity{}
		out[name] = n
	}
	return out
}

// Restorable leaves out what a rollback cannot put back: the times of change,
// and those of directories.
func (s Snapshot) Restorable() Snapshot {
	out := Snapshot{}
	for name, n := range s {
		if n.Identity.Changed = 0; n.Type.IsDir() {
			n.Identity.Modified = 0
		}
		out[name] = n
	}
	return out
}

// Diff describes how got differs from s, or returns "".
func (s Snapshot) Diff(got Snapshot) string {
	all := maps.Clone(s)
	maps.Copy(all, got)
	var lines []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		want, wanted := s[name]
		switch have, there := got[name]; {
		case !there:
			lines = append(lines, name+" is missing")
		case !wanted:
			lines = append(lines, name+" should not be there")
		case have != want:
			lines = append(lines, fmt.Sprintf("%s is %v, want %v", name, have, want))
		}
	}
	return strings.Join(lines[:min(len(lines), 10)], "\n")
}
