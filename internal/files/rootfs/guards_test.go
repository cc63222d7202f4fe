//go:build linux

package rootfs

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func TestWhatIsSwappedDuringACommitIsLeftAlone(t *testing.T) {
	for name, tt := range map[string]struct {
		wish         wish
		before, kept string // a step of the commit, and a file that was swapped in
		swap         func(s site) error
	}{
		"a link for a file":        {meta("l").owner(alice, alice), "update", "l", func(s site) error { return os.Rename(s.at("a"), s.at("l")) }},
		"a file for a directory":   {file("a", "new"), "rename", "a/x", func(s site) error { return errors.Join(os.Remove(s.at("a")), os.Rename(s.at("d"), s.at("a"))) }},
		"a user's file for root's": {meta("home/mine").mode(0o666), "flush", "home/mine", func(s site) error { return os.Rename(s.at("a"), s.at("home/mine")) }},
		"a directory for a link": {file("home/own/new", ""), "mkdir", "d/x", func(s site) error {
			return errors.Join(os.Remove(s.at("home/own")), os.Symlink(s.at("d"), s.at("home/own")))
		}},
		"a user's directory for root's": {file("home/own/new", ""), "mkdir", "home/own/x", func(s site) error {
			return errors.Join(os.Rename(s.at("home/own"), s.at("home/away")), os.Rename(s.at("d"), s.at("home/own")))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "a=old", "l -> a", "d/x=old", "home/own/", "home/mine=")
			s.give(alice, "home", "home/own", "home/mine")
			b, err := s.plan(tt.wish)
			s.must(err)
			swapped := false
			s.fault = func(step string) error {
				if step == tt.before && !swapped {
					swapped = true
					s.must(tt.swap(s))
				}
				return nil
			}
			if err := b.Commit(t.Context(), Hooks{}); !errors.Is(err, errChanged) {
				t.Errorf("got %v, want %v", err, errChanged)
			}
			s.has(tt.kept, 0o644, 0, 0)
			s.holds(tt.kept, "old")
		})
	}
}

func TestANewOwnerNeverGetsTheOldMode(t *testing.T) {
	testenv.NeedRoot(t)
	s := newSite(t, "a=")
	s.fault = func(step string) error {
		if step == "attrs" {
			s.has("a", 0o400, 0, 0)
		}
		return nil
	}
	s.apply(meta("a").owner(alice, alice).mode(0o400))
}

func TestAFailedCommitPutsBackATime(t *testing.T) {
	s := newSite(t, "a=", "b=")
	first, updates := meta("a"), 0
	first.ModTime = time.Unix(1e9, 0)
	s.fault = func(step string) error {
		if step == "update" {
			if updates++; updates == 2 {
				return unix.EIO
			}
		}
		return nil
	}
	before, err := os.Stat(s.at("a"))
	s.must(err)
	wantError(t, s.try(first, meta("b").mode(0o600)), "input/output")
	if after, err := os.Stat(s.at("a")); err != nil || !after.ModTime().Equal(before.ModTime()) {
		t.Errorf("the time was not put back (%v)", err)
	}
}

func TestAChangeThatWasRefusedOutrightIsNotUndone(t *testing.T) {
	s := newSite(t, "a=")
	tries := 0
	s.fault = func(step string) error {
		if step != "attrs" {
			return nil
		}
		tries++
		return unix.EPERM
	}
	if err := s.try(meta("a").mode(0o600)); !errors.Is(err, unix.EPERM) || tries != 1 {
		t.Errorf("got %v after %d tries", err, tries)
	}
}

func (s site) wantObstacle(name string, want error) {
	s.t.Helper()
	b, err := s.plan(file(name, "new"))
	s.must(err)
	if got := b.Changes[0].Obstacle; !errors.Is(got, want) {
		s.t.Errorf("the obstacle to %s is %v, want %v", name, got, want)
	}
}

func TestWhatIsImmutableIsAnObstacle(t *testing.T) {
	testenv.NeedRoot(t)
	s := newSite(t, "d/", "a=")
	for name, written := range map[string]string{"d": "d/a", "a": "a"} {
		f, err := os.Open(s.at(name))
		s.must(err)
		const immutable = 0x10 // FS_IMMUTABLE_FL
		flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
		if err != nil || unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags|immutable)) != nil {
			testenv.Missing(t, "this test needs immutable files in the temporary directory")
		}
		t.Cleanup(func() {
			s.must(errors.Join(unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags)), f.Close()))
		})
		s.wantObstacle(written, errImmutable)
	}
}

func TestAMountPointIsAnObstacle(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	s := newSite(t, "a=", "b=")
	s.must(unix.Mount(s.at("b"), s.at("a"), "", unix.MS_BIND, ""))
	defer testenv.Unmount(s.at("a"))
	s.wantObstacle("a", errMountPoint)
}

func TestReadFileKeepsToItsLimit(t *testing.T) {
	s := newSite(t, "grows=1", "huge=")
	s.must(os.Truncate(s.at("huge"), 1<<26))
	tree := s.Tree()
	defer tree.Close()
	for name, limit := range map[string]int64{"grows": 2, "huge": 1 << 25} {
		landing, err := tree.Resolve(name, false)
		s.must(err)
		s.must(os.Truncate(s.at(name), limit+1))
		if n := testenv.Allocated(func() { _, err = tree.ReadFile(landing.Place, limit) }); !errors.Is(err, unix.EFBIG) || n > 1<<20 {
			t.Errorf("%s: got %v, and allocated %d bytes", name, err, n)
		}
	}
}

func TestWhatCannotBeLookedUp(t *testing.T) {
	s := newSite(t, "a=")
	if _, err := fs.ReadLink(s.FS(), "a"); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("a file read as a link: %v", err)
	}
	if _, err := s.plan(file("new/"+strings.Repeat("n", 256), "")); !errors.Is(err, unix.ENAMETOOLONG) {
		t.Errorf("a long name in a new directory: %v", err)
	}
	missing := cursor{root: openSite(t, s.at("missing")).Root}
	if _, err := missing.dir(&Place{}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a root that is not there: %v", err)
	}
}
