//go:build linux

package rootfs

import (
	"errors"
	"io/fs"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

func TestLinksInParentsStayInTheRoot(t *testing.T) {
	outside := t.TempDir()
	s := newSite(t, "usr/lib/", "run/", "lib -> usr/lib", "var/run -> /run", "up -> ../../..", "out -> "+outside, "chain -> var/run/../lib")
	s.apply(file("lib/a", "1"), file("var/run/b", "2"), file("up/c", "3"), file("out/d", "4"), file("chain/e", "5"))
	for name, content := range map[string]string{"usr/lib/a": "1", "run/b": "2", "c": "3", outside + "/d": "4", "usr/lib/e": "5", "lib": "usr/lib"} {
		s.holds(name, content)
	}
	if got := rootfstest.Take(t, outside); len(got) > 0 {
		t.Errorf("wrote outside the root: %v", got)
	}
}

func TestAFileReplacesALinkAtItsOwnName(t *testing.T) {
	s := newSite(t, "etc/resolv.conf -> ../run/resolve/stub.conf", "etc/shadow=secret", "etc/motd -> shadow")
	s.apply(file("etc/resolv.conf", "nameserver"), file("etc/motd", "hello"))
	s.holds("etc/resolv.conf", "nameserver")
	s.has("etc/resolv.conf", 0o644, s.uid, s.gid)
	s.holds("etc/shadow", "secret")
	if _, made := s.snapshot()["run"]; made {
		t.Error("the dangling link was followed")
	}
}

func TestPathsThatAreRefused(t *testing.T) {
	s := newSite(t, "file=x", "dir/", "loop -> loop")
	s.must(unix.Mkfifo(s.at("pipe"), 0o644))
	for want, wishes := range map[string][]wish{
		"a directory stands where a file":   {file("dir", "")},
		"a directory stands where a link":   {link("dir", "x")},
		"a file stands where a directory":   {dir("file")},
		"a device, pipe or socket stands":   {file("pipe", "")},
		"where a directory is needed":       {file("file/x", "")},
		"too many levels":                   {file("loop/x", "")},
		"which this bundle makes a link":    {link("new", "dir"), file("new/a/b", "")},
		"nothing is there":                  {meta("missing").mode(0o600)},
		"stands there, which is left to a ": {absent("dir")},
	} {
		_, err := s.plan(wishes...)
		wantError(t, err, want)
	}
}

func TestPlantedLinks(t *testing.T) {
	s := newSite(t, "etc/", "home/alice/real/", "home/bob/", "tmp/", "open/",
		"home/alice/etc -> /etc", "home/alice/bob -> ../bob", "home/alice/own -> real", "home/alice/moved -> /etc",
		"home/alice/new -> /etc/new", "home/alice/hop -> /home/bob/back", "home/bob/back -> /home/alice/real",
		"tmp/theirs -> /etc", "tmp/roots -> /etc", "open/roots -> /etc")
	s.give(alice, "home/alice", "home/alice/real", "home/alice/etc", "home/alice/bob", "home/alice/own", "home/alice/new", "home/alice/hop", "tmp/theirs")
	s.give(bob, "home/bob", "home/bob/back")
	s.must(unix.Chmod(s.at("tmp"), 0o1777))
	s.must(unix.Chmod(s.at("open"), 0o777))
	for _, name := range []string{"home/alice/etc", "home/alice/bob", "home/alice/moved", "home/alice/new", "home/alice/hop", "tmp/theirs", "open/roots"} {
		wantError(t, s.try(file(name+"/x", "")), "could have planted the link "+name)
	}
	s.apply(file("home/alice/own/x", "1"), file("tmp/roots/y", "2"), file("home/alice/etc", "3"))
	s.holds("home/alice/real/x", "1")
	s.holds("etc/y", "2")
	s.holds("home/alice/etc", "3")
}

func TestPlantedHardLink(t *testing.T) {
	s := newSite(t, "etc/shadow=secret", "home/alice/")
	s.give(alice, "home/alice")
	s.must(os.Link(s.at("etc/shadow"), s.at("home/alice/keys")))
	_, err := fs.ReadFile(s.FS(), "home/alice/keys")
	wantError(t, err, "hard link")
	s.apply(file("home/alice/keys", "key").owner(alice, alice))
	s.holds("etc/shadow", "secret")
	s.has("etc/shadow", 0o644, 0, 0)
}

func TestADirectorySwappedAfterPlanning(t *testing.T) {
	for name, swap := range map[string]func(s site){
		"for a link":      func(s site) { s.must(os.Symlink(s.at("etc"), s.at("home/alice/d"))) },
		"for one of root": func(s site) { s.must(os.Rename(s.at("home/alice/roots"), s.at("home/alice/d"))) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "etc/", "home/alice/d/", "home/alice/roots/")
			s.give(alice, "home/alice", "home/alice/d")
			b, err := s.plan(file("home/alice/d/x", ""))
			s.must(err)
			s.must(os.Remove(s.at("home/alice/d")))
			swap(s)
			before := s.snapshot()
			if err := b.Commit(t.Context(), Hooks{}); !errors.Is(err, errChanged) {
				t.Errorf("got %v, want %v", err, errChanged)
			}
			if diff := before.Diff(s.snapshot()); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestFS(t *testing.T) {
	s := newSite(t, "usr/lib/os-release=ID", "etc/os-release -> /usr/lib/os-release", "etc/passwd -> ../../../../etc/group")
	if data, err := fs.ReadFile(s.FS(), "etc/os-release"); string(data) != "ID" {
		t.Errorf("read %q, %v", data, err)
	}
	if _, err := fs.ReadFile(s.FS(), "etc/passwd"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a link to a file that only the host has: %v", err)
	}
	if entries, err := fs.ReadDir(s.FS(), "etc"); len(entries) != 2 || entries[0].Type() != fs.ModeSymlink {
		t.Errorf("listed %v, %v", entries, err)
	}
	s.must(unix.Mkfifo(s.at("pipe"), 0o644))
	_, err := fs.ReadFile(s.FS(), "pipe")
	wantError(t, err, "pipe")
}
