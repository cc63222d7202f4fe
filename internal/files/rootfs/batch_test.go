//go:build linux

package rootfs

import (
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func TestDefaultModes(t *testing.T) {
	s := newSite(t, "etc/old=1")
	s.must(os.Chmod(s.at("etc/old"), 0o604))
	s.must(os.Chmod(s.at("etc"), 0o711))
	s.umask = 0o027
	s.apply(file("etc/old", "2"), file("etc/d/new", ""), file("etc/given", "").mode(0o666))
	for name, mode := range map[string]uint32{"etc": 0o711, "etc/old": 0o604, "etc/d": 0o750, "etc/d/new": 0o640, "etc/given": 0o666} {
		s.has(name, mode, s.uid, s.gid)
	}
}

func TestOwners(t *testing.T) {
	s := newSite(t, "home/alice/old=1", "srv/")
	s.give(alice, "home/alice", "home/alice/old")
	s.must(os.Chown(s.at("srv"), 0, bob))
	s.must(unix.Chmod(s.at("srv"), 0o2775))
	s.apply(file("home/alice/old", "2"), file("home/alice/.ssh/plain", ""), file("home/alice/.ssh/keys", "").owner(alice, alice),
		file("home/alice/other/f", "").owner(bob, bob), file("opt/app/f", "").owner(alice, alice), file("srv/d/f", ""), link("opt/l", "app").owner(bob, bob))
	s.has("home/alice/old", 0o644, alice, alice)
	s.has("home/alice/.ssh", 0o755, alice, alice)
	s.has("home/alice/.ssh/plain", 0o644, 0, 0)
	s.has("home/alice/other", 0o755, 0, 0)
	s.has("opt/app", 0o755, 0, 0)
	s.has("opt/l", 0o777, bob, bob)
	s.has("srv/d", 0o2755, 0, bob)
	s.has("srv/d/f", 0o644, 0, bob)
}

func TestSetIDSurvivesChown(t *testing.T) {
	testenv.NeedRoot(t)
	s := newSite(t, "there=1")
	mode := 0o755 | fs.ModeSetuid | fs.ModeSetgid
	s.apply(file("new", "").mode(mode).owner(alice, bob), meta("there").mode(mode).owner(alice, bob))
	s.has("new", 0o6755, alice, bob)
	s.apply(meta("there").owner(bob, alice))
	s.has("there", 0o6755, bob, alice)
}

func TestXattrs(t *testing.T) {
	s := newSite(t)
	s.needXattrs()
	s.apply(file("f", "1").mode(0o400).xattr("user.a", "1"), dir("d").xattr("user.empty", ""))
	s.apply(file("f", "2").xattr("user.b", "2"))
	s.apply(file("f", "2").xattr("user.b", "3"))
	if f, d := s.look("f").Xattrs, s.look("d").Xattrs; f != "user.a=1;user.b=3;" || d != "user.empty=;" {
		t.Errorf("the file has %q, and the directory %q", f, d)
	}
	before := s.snapshot().Restorable()
	wantError(t, s.try(file("f", "3"), file("g", "").xattr("unknown.a", "1")), "g: the filesystem cannot hold unknown.a")
	if diff := before.Diff(s.snapshot().Restorable()); diff != "" {
		t.Error(diff)
	}
}

func TestACLs(t *testing.T) {
	getfacl := testenv.NeedTool(t, "getfacl")
	s := newSite(t, "d/")
	s.needXattrs()
	check := func(name, want string) {
		t.Helper()
		out, err := testenv.Command(t, getfacl, "-cnpE", s.at(name)).Output()
		if got := strings.Join(strings.Fields(string(out)), " "); got != want {
			t.Errorf("%s has %s (%v), want %s", name, got, err, want)
		}
	}
	const shared = "user::rw- user:61001:rw- group::r-- mask::rw- other::r--"
	s.apply(file("f", "1").acl("u:61001:rw"))
	check("f", shared)
	// The mask shows as the group's bits, and must not become the group's rights.
	s.apply(file("f", "2").acl("u:61001:rw"))
	check("f", shared)
	s.apply(file("f", "3"))
	check("f", shared)
	s.apply(file("f", "3").mode(0o640).acl("o::-"))
	check("f", "user::rw- group::r-- other::---")

	s.apply(dir("d").acl("u:61001:rwx", "d:u:61002:r"), file("d/new", "").mode(0o640), file("d/private", "").mode(0o600))
	check("d/new", "user::rw- user:61002:r-- group::r-x mask::r-- other::---")
	check("d/private", "user::rw- user:61002:r-- group::r-x mask::--- other::---")
}

func TestWhatIsRightIsNotTouched(t *testing.T) {
	s := newSite(t)
	big := strings.Repeat("x", 3*bufferSize)
	wishes := []wish{file("a/same", big), link("a/link", "same"), hard("a/hard", "a/same"), dir("a/d").mode(0o700), absent("a/none")}
	s.apply(append(wishes, file("b/f", big+"1"))...)
	before := s.snapshot()
	s.apply(append(wishes, file("b/f", big+"2"))...)
	s.holds("b/f", big+"2")
	after := s.snapshot()
	before["b"], before["b/f"] = after["b"], after["b/f"]
	if diff := before.Diff(after); diff != "" {
		t.Error(diff)
	}
	if after["a/hard"].Identity != after["a/same"].Identity {
		t.Error("the hard link is another file")
	}
}

func TestRestrictiveDirectoriesAndTimes(t *testing.T) {
	s := newSite(t)
	when := time.Unix(1e9, 5)
	d, f := dir("ro").mode(0o555), file("ro/f", "1")
	d.ModTime, f.ModTime = when, when
	s.apply(d, f)
	s.apply(d, f, file("ro/g", "2"))
	s.has("ro", 0o555, s.uid, s.gid)
	for _, name := range []string{"ro", "ro/f"} {
		if got := s.look(name).Identity.Modified; got != when.UnixNano() {
			t.Errorf("%s has the time %d", name, got)
		}
	}
}

func TestPathsLongerThanTheKernelTakes(t *testing.T) {
	s := newSite(t)
	name := strings.Repeat(strings.Repeat("d", 200)+"/", 20) + strings.Repeat("f", 75)
	s.apply(file(name, "1"))
	s.apply(file(name, "2"))
	if data, err := fs.ReadFile(s.FS(), name); string(data) != "2" {
		t.Errorf("read %q, %v", data, err)
	}
}
