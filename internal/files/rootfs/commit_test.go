//go:build linux

package rootfs

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

var someTime = time.Unix(1e9, 0)

func oldTree(t *testing.T) site {
	s := newSite(t, "etc/a=old", "etc/b=old", "etc/gone=old", "etc/link -> a", "etc/meta=old", "srv/x=old", "same=same")
	s.needXattrs()
	return s
}

// everyKind has each kind of change, to what oldTree holds and beside it.
func everyKind() []wish {
	srv, made := dir("srv").mode(0o550).acl("u:61001:rx", "d:u:61001:r"), dir("new/ro").mode(0o555)
	srv.ModTime, made.ModTime = someTime, someTime
	wishes := []wish{
		file("etc/a", "new"), file("etc/b", "new").mode(0o600).xattr("user.k", "v"), absent("etc/gone"), link("etc/link", "b"),
		hard("etc/hard", "etc/a"), meta("etc/meta").mode(0o640).xattr("user.k", "v"), srv, file("srv/x", "new"),
		made, file("new/ro/f", "new"), link("new/l", "ro"), file("same", "same"),
	}
	if os.Geteuid() == 0 {
		for _, i := range []int{1, 5, 6} {
			wishes[i] = wishes[i].owner(alice, bob)
		}
	}
	return wishes
}

// eachStep has f decide the fate of each step, which it is told one at a time.
func (s site) eachStep(f func(n int, step string) error) {
	var mu sync.Mutex
	n := 0
	s.fault = func(step string) error {
		mu.Lock()
		defer mu.Unlock()
		n++
		return f(n, step)
	}
}

func TestAnErrorAtEachStep(t *testing.T) {
	clean := oldTree(t)
	clean.apply(everyKind()...)
	want := clean.snapshot().Alike()
	for name, lacks := range map[string][]string{"modern": nil, "no exchange": {"renameat2"}, "no hard links": {"renameat2", "backup"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			failed := map[string]int{}
			// Each kind is counted by itself: staging is parallel, so their order varies.
			for _, step := range []string{"mkdir", "write", "attrs", "symlink", "link", "flush", "rename", "renameat2", "backup", "update", "remove", "finish"} {
				if slices.Contains(lacks, step) || step == "backup" && lacks == nil {
					continue
				}
				for failStep(t, want, lacks, step, failed[step]+1) {
					failed[step]++
				}
				if failed[step] == 0 {
					t.Errorf("no %s was reached", step)
				}
			}
			t.Logf("failed these steps: %v", failed)
		})
	}
}

// failStep fails the nth step of one kind, on a filesystem that lacks some, and
// checks the tree then and after another run. It reports whether there was such a step.
func failStep(t *testing.T, want rootfstest.Snapshot, lacks []string, step string, nth int) (reached bool) {
	s, seen := oldTree(t), 0
	if slices.Contains(lacks, "backup") { // such a filesystem has no link to replace
		s.must(os.Remove(s.at("etc/link")))
	}
	before := s.snapshot()
	s.eachStep(func(_ int, at string) error {
		if slices.Contains(lacks, at) {
			return unix.EINVAL
		}
		if at == step {
			if seen++; seen == nth || seen > nth && step == "remove" { // a removal is tried twice
				return unix.EIO
			}
		}
		return nil
	})
	b, err := s.plan(everyKind()...)
	s.must(err)
	var left staging
	err = b.Commit(t.Context(), left.hooks())
	reached = seen >= nth
	switch {
	case err == nil && reached && step != "backup":
		t.Fatalf("%s %d: the error was lost", step, nth)
	case err == nil:
	case !errors.Is(err, unix.EIO):
		t.Fatalf("%s %d: %v", step, nth, err)
	case !errors.Is(err, ErrIncomplete):
		if diff := before.Alike().Diff(s.snapshot().Alike()); diff != "" {
			t.Fatalf("%s %d: the tree is not as it was:\n%s", step, nth, diff)
		}
	case step != "remove" && step != "finish" && step != "flush":
		t.Fatalf("%s %d: %v", step, nth, err)
	}
	if err != nil {
		s.fault = nil
		s.must(s.Sweep(left.Name, left.Dirs))
		s.apply(everyKind()...)
	}
	if diff := want.Diff(s.snapshot().Alike()); diff != "" {
		t.Fatalf("%s %d: the job was not finished:\n%s", step, nth, diff)
	}
	return reached
}

type staging struct {
	Name string
	Dirs []string
}

func (s *staging) hooks() Hooks {
	return Hooks{Staging: func(name string, dirs []string) error {
		s.Name, s.Dirs = name, dirs
		return nil
	}}
}

func TestAFailedRollbackSaysSo(t *testing.T) {
	s := newSite(t, "a=old", "b=old")
	renames := 0
	s.eachStep(func(_ int, step string) error {
		if step == "renameat2" {
			if renames++; renames > 1 {
				return unix.EIO
			}
		}
		return nil
	})
	if err := s.try(file("a", "new"), file("b", "new")); !errors.Is(err, ErrIncomplete) {
		t.Errorf("got %v", err)
	}
	s.holds("a", "new")
	s.holds("b", "old")
}

func TestCancelling(t *testing.T) {
	for step, want := range map[string]string{"write": "old", "rename": "new"} {
		s := newSite(t, "a=old", "b=old")
		ctx, cancel := context.WithCancel(t.Context())
		s.eachStep(func(_ int, at string) error {
			if at == step {
				cancel()
			}
			return nil
		})
		b, err := s.plan(file("a", "new"), file("b", "new"))
		s.must(err)
		if err := b.Commit(ctx, Hooks{}); (err == nil) != (want == "new") || len(s.snapshot()) != 2 {
			t.Errorf("cancelled at %s: %v, leaving %v", step, err, s.snapshot())
		}
		cancel()
		s.holds("a", want)
		s.holds("b", want)
	}
}

// commitUntilKilled is the other process of TestAKillAtEachStep.
func commitUntilKilled(t *testing.T, root string, at int) {
	s := openSite(t, root)
	s.eachStep(func(n int, _ string) error {
		if n == at {
			_ = unix.Kill(os.Getpid(), unix.SIGKILL)
		}
		return nil
	})
	b, err := s.plan(everyKind()...)
	s.must(err)
	s.must(b.Commit(t.Context(), Hooks{Staging: func(name string, dirs []string) error {
		return json.NewEncoder(os.Stdout).Encode(staging{name, dirs})
	}}))
}

func TestAKillAtEachStep(t *testing.T) {
	if at, err := strconv.Atoi(os.Getenv("KILL_AT")); err == nil {
		commitUntilKilled(t, os.Getenv("KILL_ROOT"), at)
		return
	}
	t.Parallel()
	clean := oldTree(t)
	old := clean.snapshot()
	clean.apply(everyKind()...)
	want := clean.snapshot().Alike()
	for at := 1; ; at++ {
		s := oldTree(t)
		cmd := testenv.Command(t, os.Args[0], "-test.run=^TestAKillAtEachStep$")
		cmd.Env = append(os.Environ(), "KILL_AT="+strconv.Itoa(at), "KILL_ROOT="+s.path)
		out, err := cmd.Output()
		if err == nil {
			t.Logf("killed at each of %d steps", at-1)
			return
		}
		var left staging
		s.must(json.Unmarshal(out, &left))
		now := s.snapshot()
		for name, n := range want {
			if got := now[name].Content; got != n.Content && got != old[name].Content {
				t.Fatalf("step %d: %s holds %q", at, name, got)
			}
		}

		// As in a run, the plan is made before the sweep.
		b, err := s.plan(everyKind()...)
		s.must(err)
		s.must(s.Sweep(left.Name, left.Dirs))
		last := ""
		s.eachStep(func(_ int, step string) error {
			last = step
			return nil
		})
		s.must(b.Commit(t.Context(), Hooks{}))
		if diff := want.Diff(s.snapshot().Alike()); diff != "" {
			t.Fatalf("step %d: the job was not finished:\n%s", at, diff)
		}
		for _, name := range []string{"srv", "new/ro"} {
			if s.look(name).Identity.Modified != someTime.UnixNano() {
				t.Errorf("step %d: %s did not get its time", at, name)
			}
		}
		if last != "flush" {
			t.Errorf("step %d: the next commit ended with %q, not with a flush", at, last)
		}
	}
}

func TestTheOrderOfSteps(t *testing.T) {
	s := newSite(t, "a=old")
	var steps []string
	s.eachStep(func(_ int, step string) error {
		if _, err := os.Lstat(s.at("0link")); err == nil && s.look("a").Content == "old" {
			t.Error("the link came before the file")
		}
		if step == "write" || step == "flush" || step == "rename" {
			steps = append(steps, step)
		}
		return nil
	})
	s.must(s.try(link("0link", "a"), file("a", "new")))
	if got := strings.Join(steps, " "); got != "write flush rename rename flush" {
		t.Errorf("the steps were %s", got)
	}
}

// readableBy returns the files that hold the secret and that a user can read.
func (s site) readableBy(uid uint32) string {
	var names []string
	for _, name := range slices.Sorted(maps.Keys(s.snapshot())) {
		names = append(names, s.at(name))
	}
	cmd := testenv.Command(s.t, "grep", append([]string{"-ls", "secret"}, names...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
	out, err := cmd.Output()
	if _, ran := errors.AsType[*exec.ExitError](err); err != nil && !ran {
		s.t.Error(err)
	}
	return string(out)
}

// In each case alice may read no secret before the change, and none after it.
func TestASecretIsNeverReadable(t *testing.T) {
	testenv.NeedRoot(t)
	inside := file("d/f", "secret").mode(0o644)
	for name, c := range map[string]struct{ before, wishes []wish }{
		"a private file":              {[]wish{file("f", "old")}, []wish{file("f", "secret").mode(0o600)}},
		"a private file is published": {[]wish{file("f", "secret").mode(0o600)}, []wish{file("f", "new").mode(0o644)}},
		"a private directory is made": {nil, []wish{dir("d").mode(0o700), inside}},
		"a directory is closed":       {[]wish{dir("d")}, []wish{dir("d").mode(0o700), inside}},
		"a directory is opened":       {[]wish{dir("d").mode(0o700), inside}, []wish{dir("d").mode(0o755), file("d/f", "new")}},
		"another owner":               {[]wish{dir("d").mode(0o700).owner(alice, 0)}, []wish{dir("d").owner(bob, 0), inside}},
		"another group":               {[]wish{dir("d").mode(0o750).owner(0, alice)}, []wish{dir("d").owner(0, bob), inside}},
		"another group and mode":      {[]wish{dir("d").mode(0o750).owner(0, alice)}, []wish{dir("d").mode(0o770).owner(0, bob), inside}},
		"another ACL":                 {[]wish{dir("d").mode(0o750).acl("u:61001:rx")}, []wish{dir("d").acl("u:61002:rx"), inside}},
		"a default ACL":               {[]wish{dir("d").acl("d:u:61001:rwx")}, []wish{file("d/f", "secret").mode(0o600)}},
		"a file's group in place":     {[]wish{file("f", "secret").mode(0o640)}, []wish{meta("f").mode(0o600).owner(0, alice)}},
	} {
		for _, rollBack := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/rollback=%v", name, rollBack), func(t *testing.T) {
				s := newSite(t)
				s.needXattrs()
				s.must(os.Chmod(s.at(".."), 0o755))
				s.apply(append(c.before, file("control", "secret"))...)
				if s.readableBy(alice) == "" {
					testenv.Missing(t, "this test needs a temporary directory that others can reach")
				}
				s.apply(absent("control"))
				before, flushes := s.snapshot().Restorable(), 0
				s.eachStep(func(n int, step string) error {
					if names := s.readableBy(alice); names != "" {
						t.Errorf("before step %d, %s, another user can read %s", n, step, names)
					}
					if step == "flush" {
						if flushes++; flushes == 2 && rollBack {
							return unix.EIO
						}
					}
					return nil
				})
				if err := s.try(c.wishes...); (err != nil) != rollBack {
					t.Errorf("got %v", err)
				}
				if diff := before.Diff(s.snapshot().Restorable()); rollBack && diff != "" {
					t.Error(diff)
				}
			})
		}
	}
}

func TestSweep(t *testing.T) {
	name, outside := TempName(), t.TempDir()
	rootfstest.Make(t, outside, "keep=1")
	s := newSite(t, "a/"+name+"/d/f=1", "a/"+name+"/out -> "+outside, "b/"+name+" -> ../c", "c/keep=1")
	s.must(os.Chmod(s.at("a/"+name), 0o700))
	want := s.snapshot().Alike()
	maps.DeleteFunc(want, func(path string, _ rootfstest.Node) bool { return strings.HasPrefix(path, "a/") })
	s.must(s.Sweep(name, []string{"a", "b", "missing"}))
	if diff := want.Diff(s.snapshot().Alike()); diff != "" || len(rootfstest.Take(t, outside)) != 1 {
		t.Errorf("swept the wrong things:\n%s", diff)
	}
	wantError(t, s.Sweep("c", []string{"."}), "not the name of a staging directory")
}
