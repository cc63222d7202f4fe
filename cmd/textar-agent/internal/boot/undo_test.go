//go:build linux

package boot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func inodeOf(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

func link(name, target string) agenttest.Entry {
	return agenttest.Entry{Header: textar.Header{Name: name, Type: textar.TypeSymlink, Target: target}}
}

func withMode(e agenttest.Entry, mode fs.FileMode) agenttest.Entry {
	e.Mode, e.HasMode = mode, true
	return e
}

func (m *machine) modeOf(name string) fs.FileMode {
	info, err := os.Lstat(m.path(name))
	must(m.t, err)
	return info.Mode()
}

func TestRollback(t *testing.T) {
	m := provisioned(t, entry("srv/a", "", "1"), link("srv/link", "a"), entry("srv/dropped", "", "1"), logs("first", ""), logs("old", "-per-boot"))
	m.write("srv/image", "the image's")
	must(t, os.Chmod(m.path("srv/image"), 0o750|fs.ModeSetuid))
	hasXattrs := unix.Setxattr(m.path("srv/image"), "user.a=b", []byte("\x00kept"), 0) == nil
	if err := m.tryRollback(); err == nil {
		t.Error("a first boot was taken back")
	}

	server, dirMode := m.webServer(), m.modeOf("srv")
	m.template.Agent.Policy.Updates.Prune = true
	server.publish(m.release(3, withMode(entry("srv", textar.TypeDir, ""), 0o700), entry("srv/a", "", "3"), entry("srv/link", "", "a file"),
		withMode(entry("srv/image", "", "3"), 0o644), entry("srv/new/file", "", "3"), logs("second", "")))
	must(t, m.poll())
	m.hasRun("second")
	m.has("srv/dropped", "")
	b := m.template
	m.writesNothing(func() {
		_, err := b.Rollback(t.Context(), true)
		must(t, err)
	})

	must(t, m.tryRollback())
	m.hasRun("old")
	for name, want := range map[string]string{"srv/a": "1", "srv/link": "1", "srv/dropped": "1", "srv/image": "the image's", "srv/new/*": ""} {
		m.has(name, want)
	}
	value := make([]byte, 20)
	n, _ := unix.Getxattr(m.path("srv/image"), "user.a=b", value)
	if m.modeOf("srv/image") != 0o750|fs.ModeSetuid || m.modeOf("srv") != dirMode || m.modeOf("srv/link").Type() != fs.ModeSymlink || hasXattrs && string(value[:max(n, 0)]) != "\x00kept" {
		t.Errorf("the modes are %v and %v, and the attribute is %q", m.modeOf("srv/image"), m.modeOf("srv"), value)
	}
	m.has(state.DefaultDir+"/kept-*", "")
	m.hasHistory("1 done, 3 taken back")
	if err := m.tryRollback(); err == nil {
		t.Error("a second rollback went through")
	}

	// The date does not go back, and the same bundle is not taken again in any wrapping.
	m.boots(state.Done, "")
	m.hasRun("old")
	server.asked()
	m.writesNothing(func() { must(t, m.poll()) })
	if got := server.asked(); got != "conditional" {
		t.Errorf("the requests were %q", got)
	}
	second := m.web.Sign(server.bundle)
	server.publish(second)
	must(t, m.poll())
	if !strings.Contains(fmt.Sprint(m.warnings), "is not tried again") {
		t.Errorf("the warnings are %q", m.warnings)
	}
	m.template.Agent.Policy.Boot.ApplyUpdates = true
	m.serve("1", second)
	m.boots(state.Done, "")
	m.has("srv/a", "1")
	m.updateFails(m.release(2), "older than")

	// An administrator can still choose it.
	m.update(second)
	m.has("srv/a", "3")
}

func TestRollbackLosesNoLaterChange(t *testing.T) {
	m := provisioned(t, entry("srv/a", "", "1"), entry("srv/b", "", "1"), entry("srv/dir/c", "", "1"))
	m.update(m.release(2, entry("srv/a", "", "2"), entry("srv/b", "", "2"), entry("srv/dir/c", "", "2")))
	m.write("srv/a", "mine")
	if err := m.tryRollback(); !isRefusal(err) || !strings.Contains(err.Error(), "srv/a: it has been changed since") {
		t.Fatalf("got %v", err)
	}
	m.has("srv/b", "2")

	// What stands in the way of one file does not hold up the others, and no link is followed.
	must(t, errors.Join(os.Remove(m.path("srv/b")), os.Mkdir(m.path("srv/b"), 0o755), os.Rename(m.path("srv/dir"), m.path("other")), os.Symlink("../other", m.path("srv/dir"))))
	m.template.Agent.Force = true
	must(t, m.tryRollback())
	m.has("srv/a", "1")
	m.has("other/c", "2")
}

func TestRollbackOfAFailedUpdate(t *testing.T) {
	m := provisioned(t)
	must(t, os.Mkdir(m.path("dir"), 0o755))
	m.updateFails(m.release(2, withMode(entry("dir", textar.TypeDir, ""), 0o700), entry("srv/broken", "", "2"), healthCheck()), "exit status 1")
	must(t, os.Remove(m.path("dir")))
	m.template.Agent.Force = true
	must(t, m.tryRollback())
	if event := m.state().LastUpdate(); !m.modeOf("dir").IsDir() || !strings.Contains(event.Error, "exit status 1") {
		t.Errorf("the history has %+v", event)
	}
}

func TestRollbackSetsRightWhatActionsHaveSet(t *testing.T) {
	m := newMachine(t, "ignore")
	var set []string
	m.template.Agent.Handlers.Register("test/setting", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		action := func(id string) dispatch.Action {
			return dispatch.Action{ID: id, Input: req.Entry.Bytes(), Installs: id == "install", Run: func(context.Context, *dispatch.Runner) error {
				set = append(set, id+string(req.Entry.Bytes()))
				return nil
			}}
		}
		last := action("last")
		last.Phase = dispatch.Final
		return dispatch.Effects{Actions: []dispatch.Action{action("install"), action("set"), last}}, nil
	}))
	m.serve("1", m.release(1, entry("s", "test/setting", "1")))
	m.boots(state.Done, "")
	m.update(m.release(2, entry("s", "test/setting", "2")))
	set = nil
	must(t, m.tryRollback())
	m.boots(state.Done, "")
	if got := strings.Fields(strings.Join(set, " ")); fmt.Sprint(got) != "[set1]" {
		t.Errorf("got %q", got)
	}
}

func reverting(t *testing.T) *machine {
	m := provisioned(t, entry("srv/a", "", "1"), healthCheck(), logs("old", "-per-boot"))
	m.template.Agent.Policy.Updates.Revert = true
	return m
}

func TestRevert(t *testing.T) {
	m := reverting(t)
	m.updateFails(m.release(2, entry("srv/a", "", "2"), entry("meddle", "text/x-shellscript", "echo more >>srv/a"), entry("srv/broken", "", "2"), healthCheck()),
		"the update was taken back")
	m.has("srv/broken", "")
	m.hasRun("old")
	if saved := m.state(); m.read("srv/a") != "1" || saved.Last.Result != state.Done || !strings.Contains(saved.LastUpdate().Error, "check: run the script") {
		t.Errorf("the run is %+v, and the update %+v", saved.Last, saved.LastUpdate())
	}
	m.hasHistory("1 done, 2 taken back")

	// Once an update has ended well, a failure is only a failure.
	if plan := m.update(m.release(3, entry("srv/a", "", "3"))); !strings.Contains(fmt.Sprint(plan.Warnings), "nothing checks") {
		t.Errorf("the warnings are %v", plan.Warnings)
	}
	m.update(m.release(4, entry("srv/a", "", "4"), healthCheck()))
	m.write("srv/broken", "")
	m.boots(state.Failed, "")
	m.has("srv/a", "4")
}

func TestARevertThatFailsSaysSoAndIsTriedAgain(t *testing.T) {
	m := reverting(t)
	m.webServer()
	accepted := 0
	m.template.Agent.Accepted = func(*dispatch.Plan) error {
		if accepted++; accepted == 2 {
			return syscall.ENOSPC
		}
		return nil
	}
	m.updateFails(m.release(2, entry("srv/broken", "", "2"), healthCheck()), "could not be taken back")
	m.has("srv/broken", "2")
	_ = m.poll()
	m.has("srv/broken", "")
}

func TestAnActionWhoseFilesWerePutBackRunsAgain(t *testing.T) {
	m := provisioned(t, entry("srv/a", "", "1"), entry("srv/source", "", "fetched"))
	fetch := config("write_files: [{path: /srv/a, source: {uri: 'file:///srv/source'}}]")
	m.update(m.release(2, fetch))
	must(t, m.tryRollback())
	m.has("srv/a", "1")
	m.update(m.release(3, fetch))
	m.has("srv/a", "fetched")
}

func TestRevertOfWhatABootHasFound(t *testing.T) {
	m := reverting(t)
	m.template.Agent.Policy.Boot.ApplyUpdates = true
	m.template.Reboot = func(context.Context) error { return errors.New("the machine has not started with those files") }
	m.serve("1", m.release(2, entry("srv/broken", "", "2"), healthCheck()))
	m.boots(state.Done, "")
	m.boots(state.Done, "")
	m.hasRun("old old")
	m.hasHistory("1 done, 2 taken back")
}

// reboots is an entry whose action asks for a reboot, and returns before it comes.
func (m *machine) reboots() agenttest.Entry {
	m.template.Agent.Handlers.Register("test/reboot", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
		return dispatch.Effects{Actions: []dispatch.Action{{
			ID: "reboot", Phase: dispatch.Final, Run: func(_ context.Context, r *dispatch.Runner) error { r.WillReboot(); return nil },
		}}}, nil
	}))
	return entry("reboot", "test/reboot", "")
}

func TestRevertAfterAReboot(t *testing.T) {
	failsAfterReboot := entry("check", "text/x-shellscript-per-boot", "test ! -e rebooted\n")
	for name, rebooter := range map[string]func(*machine) agenttest.Entry{
		"by an action": (*machine).reboots,
		"scheduled by a script": func(*machine) agenttest.Entry {
			return entry("reboot", "text/x-shellscript", "mkdir -p run/systemd/shutdown; touch run/systemd/shutdown/scheduled")
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, reboots := reverting(t), 0
			m.webServer()
			m.template.Reboot = func(context.Context) error { reboots++; return nil }
			second := m.release(2, entry("srv/a", "", "2"), failsAfterReboot, rebooter(m))
			m.update(second)
			must(t, os.RemoveAll(m.path("run")))
			must(t, m.poll()) // the timer comes before the reboot does

			m.write("rebooted", "")
			b := m.template
			if _, err := b.Run(t.Context()); !errors.Is(err, dispatch.ErrRebooting) || reboots != 1 {
				t.Fatalf("got %v and %d reboots", err, reboots)
			}
			m.has("srv/a", "1")
			// The boot's own source has that bundle too by now.
			m.template.Agent.Policy.Boot.ApplyUpdates = true
			m.serve("1", second)
			m.boots(state.Done, "")
			m.hasRun("old")
			m.hasHistory("1 done, 2 taken back")
		})
	}

	m := reverting(t)
	m.update(m.release(2, entry("srv/a", "", "2"), healthCheck(), m.reboots()))
	m.boots(state.Done, "")
	m.write("srv/broken", "")
	m.boots(state.Failed, "")
	m.has("srv/a", "2")
}

func TestRevertOfAnUpdateThatNeverStopsRebooting(t *testing.T) {
	m := reverting(t)
	m.template.Agent.Handlers.Register("test/loop", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
		run := func(context.Context, *dispatch.Runner) error { return dispatch.ErrRebooting }
		return dispatch.Effects{Actions: []dispatch.Action{{ID: "loop", Frequency: dispatch.PerBoot, Run: run}}}, nil
	}))
	m.updateFails(m.release(2, entry("srv/a", "", "2"), entry("loop", "test/loop", "")), "rebooting")
	for range 5 {
		m.boots(state.Interrupted, "")
	}
	m.boots(state.Done, "")
	m.has("srv/a", "1")
}

func TestNoRevertOverABundleAppliedByHand(t *testing.T) {
	m := reverting(t)
	m.update(m.release(2, entry("srv/a", "", "2"), healthCheck(), m.reboots()))
	m.byHand(m.release(3, entry("srv/a", "", "3"), entry("srv/broken", "", "3")))
	m.boots(state.Failed, "")
	m.has("srv/a", "3")
}

func TestWhatIsKeptIsPrivateAndBounded(t *testing.T) {
	m := provisioned(t, withMode(entry("srv/secret", "", "secret 1"), 0o600))
	for day := 2; day < 5; day++ {
		m.update(m.release(day, withMode(entry("srv/secret", "", fmt.Sprint("secret ", day)), 0o600)))
	}
	kept, _ := filepath.Glob(m.path(state.DefaultDir + "/kept-*"))
	bundles, _ := filepath.Glob(m.path(state.DefaultDir + "/bundle-*"))
	if all := m.read(state.DefaultDir + "/*"); len(kept) != 1 || len(bundles) != 2 || strings.Contains(all, "secret 2") {
		t.Fatalf("the state has %v and %v", kept, bundles)
	}
	if mode := m.modeOf(state.DefaultDir + "/" + filepath.Base(kept[0])); mode != 0o600 {
		t.Errorf("its mode is %v", mode)
	}

	m.write("srv/large", strings.Repeat("x", 3000))
	m.template.Agent.Policy.Limits.BundleSize = 2000
	m.updateFails(m.release(5, entry("srv/large", "", "")), "cannot be kept")

	must(t, os.WriteFile(kept[0], nil, 0o600))
	must(t, m.tryRollback())
	m.has("srv/secret", "secret 4")
}

func TestWhatIsKeptStaysOnItsFilesystem(t *testing.T) {
	testenv.NeedRoot(t)
	m := newMachine(t, "ignore")
	must(t, os.Mkdir(m.path("vault"), 0o755))
	if err := unix.Mount("none", m.path("vault"), "tmpfs", 0, ""); err != nil {
		testenv.Missing(t, "no mounts: "+err.Error())
	}
	t.Cleanup(func() { _ = unix.Unmount(m.path("vault"), unix.MNT_DETACH) })
	m.write("vault/dir/key", "the old secret")
	m.update(m.release(1, entry("vault/dir/key", "", "1")))
	if strings.Contains(m.read(state.DefaultDir+"/*"), "old secret") {
		t.Error("it has left its filesystem")
	}
	dirs, _ := fs.Glob(os.DirFS(m.path("")), "vault/.textar-kept-*")
	if len(dirs) != 1 || m.modeOf(dirs[0]) != fs.ModeDir|0o700 {
		t.Fatalf("it is kept in %v", dirs)
	}
	must(t, m.tryRollback())
	m.has("vault/dir/key", "the old secret")
	m.has("vault/.textar*/*", "")

	// The next update removes what the last one kept, and an archive that was changed is not believed.
	m.update(m.release(2, entry("vault/dir/key", "", "second")))
	m.update(m.release(3, entry("vault/dir/key", "", "third")))
	archives, _ := fs.Glob(os.DirFS(m.path("")), "vault/.textar*/*")
	if len(archives) != 1 {
		t.Fatalf("kept: %v", archives)
	}
	m.write(archives[0], strings.Replace(m.read(archives[0]), "second", "forged", 1))
	must(t, m.tryRollback())
	m.has("vault/dir/key", "third")
}
