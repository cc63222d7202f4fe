//go:build linux

package metastore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// newAgent returns an agent whose root holds srv/old, and srv/link to it.
func newAgent(t *testing.T) *dispatch.Agent {
	a := agenttest.New(t)
	Register(a.Handlers)
	srv := filepath.Join(a.Root, "srv")
	check(t, os.Mkdir(srv, 0o755), os.WriteFile(filepath.Join(srv, "old"), []byte("kept"), 0o600), os.Symlink("old", filepath.Join(srv, "link")))
	return a
}

func line(name, mode string, xattrs ...string) string {
	return strings.Join(append([]string{name, "root", "root", mode, stamp}, xattrs...), "\t") + "\n"
}

// apply applies the records, in a bundle that goes on to write srv/new.
func apply(t *testing.T, a *dispatch.Agent, params string, records ...string) error {
	_, err := a.Apply(t.Context(), "b.textar", agenttest.Bundle(t,
		agenttest.Entry{Header: textar.Header{Name: "meta", Type: textar.Type("text/x-metastore" + params)}, Content: header + strings.Join(records, "")},
		agenttest.Entry{Header: textar.Header{Name: "srv/new"}, Content: "new\n"}))
	return err
}

func lstat(t *testing.T, a *dispatch.Agent, name string) fs.FileInfo {
	t.Helper()
	info, err := os.Lstat(filepath.Join(a.Root, name))
	check(t, err)
	return info
}

func TestAppliesToOldAndNewPaths(t *testing.T) {
	a := newAgent(t)
	check(t, apply(t, a, "; dest=/srv", line(".", "40750"), line("./old", "100640"), line("/srv/new", "100400"), line("link", "120777")))
	for name, want := range map[string]fs.FileMode{"srv": fs.ModeDir | 0o750, "srv/old": 0o640, "srv/new": 0o400, "srv/link": fs.ModeSymlink | 0o777} {
		if info := lstat(t, a, name); info.Mode() != want || info.ModTime().UnixNano() != 1714564800123456789 {
			t.Errorf("%s has mode %v and time %v", name, info.Mode(), info.ModTime())
		}
	}
	if size := lstat(t, a, "srv/old").Size(); size != 4 {
		t.Errorf("srv/old now has %d bytes", size)
	}
}

func TestLeavesTheRootAlone(t *testing.T) {
	a := newAgent(t)
	before := lstat(t, a, ".").Mode()
	check(t, apply(t, a, "", line(".", "40777")))
	if got := lstat(t, a, ".").Mode(); got != before {
		t.Errorf("the root's mode went from %v to %v", before, got)
	}
}

func TestOwnerAndGroup(t *testing.T) {
	testenv.NeedRoot(t)
	a := newAgent(t)
	etc := filepath.Join(a.Root, "etc")
	check(t, os.Mkdir(etc, 0o755), os.WriteFile(filepath.Join(etc, "passwd"), []byte("app:x:70:70::/:/bin/sh\n"), 0o644),
		os.WriteFile(filepath.Join(etc, "group"), []byte("staff:x:71:\n"), 0o644))
	check(t, apply(t, a, "", "srv/link\tapp\tstaff\t120777\t"+stamp+"\n", "srv/new\tapp\troot\t100644\t"+stamp+"\n"))
	for name, want := range map[string]string{"srv/link": "70 71", "srv/new": "70 0", "srv/old": "0 0"} {
		if st := lstat(t, a, name).Sys().(*syscall.Stat_t); fmt.Sprint(st.Uid, st.Gid) != want {
			t.Errorf("%s belongs to %d:%d, want %s", name, st.Uid, st.Gid, want)
		}
	}
}

func TestXattrs(t *testing.T) {
	a := newAgent(t)
	old := filepath.Join(a.Root, "srv/old")
	if err := syscall.Setxattr(old, "user.before", []byte("1"), 0); err != nil {
		testenv.Missing(t, "this test needs a filesystem with extended attributes")
	}
	check(t, apply(t, a, "", line("srv/old", "100600", "user.a", "%00%09")))
	for name, want := range map[string]string{"user.before": "1", "user.a": "\x00\t"} {
		value := make([]byte, 16)
		n, err := syscall.Getxattr(old, name, value)
		if check(t, err); string(value[:n]) != want {
			t.Errorf("%s = %q, want %q", name, value[:n], want)
		}
	}
}

func TestNeverFollowsALinkOutOfTheRoot(t *testing.T) {
	a, outside := newAgent(t), t.TempDir()
	victim := filepath.Join(outside, "victim")
	check(t, os.WriteFile(victim, nil, 0o600), os.Symlink(outside, filepath.Join(a.Root, "dir")), os.Symlink(victim, filepath.Join(a.Root, "file")))
	for _, name := range []string{"dir/victim", "file"} {
		if apply(t, a, "", line(name, "100666")) == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if info, err := os.Stat(victim); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file outside changed: %v, %v", info, err)
	}
}

func TestRefusalIsTotal(t *testing.T) {
	for name, tc := range map[string]struct{ params, record, want string }{
		"missing":           {"", line("srv/gone", "100644"), "srv/gone"},
		"another type":      {"", line("srv/new", "40755"), "srv/new"},
		"a link for a file": {"", line("srv/link", "100644"), "srv/link"},
		"set-id":            {"", line("srv/new", "104755"), "files.setuid"},
		"xattr":             {"", line("srv/new", "100644", "trusted.a", "1"), "files.xattr_namespaces"},
		"unknown owner":     {"", "srv/new\tnobody-here\troot\t100644\t" + stamp + "\n", "srv/new"},
		"climbs":            {"; dest=srv", line("../etc", "40755"), `".."`},
		"outside dest":      {"; dest=srv", line("/srvx", "40755"), "outside dest"},
		"repeated":          {"", line("./srv//old", "100644"), "same path"},
		"parameter":         {"; strip=1", "", `"strip"`},
		"line number":       {"", "junk\n", "b.textar:5:"},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAgent(t)
			if err := apply(t, a, tc.params, line("/srv/old", "100666"), tc.record); err == nil || !strings.Contains(err.Error(), tc.want) {
				t.Errorf("error = %v, want one with %q", err, tc.want)
			}
			if _, err := os.Lstat(filepath.Join(a.Root, "srv/new")); err == nil || lstat(t, a, "srv/old").Mode() != 0o600 {
				t.Error("the root changed")
			}
		})
	}
}
