//go:build linux

package dispatch_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// A mountRig has two directories that stand for disks, and its state in the root.
type mountRig struct {
	*rig
	disks string
}

func newMountRig(t *testing.T) mountRig {
	r := mountRig{newRig(t, ""), t.TempDir()}
	r.StateDir, r.Boot = "", &dispatch.Boot{InstanceID: "i-1"}
	r.put("var/", "home/")
	for _, name := range []string{"var", "home"} {
		r.check(os.Mkdir(filepath.Join(r.disks, name), 0o755))
	}
	t.Cleanup(r.powerOff)
	return r
}

func (r mountRig) powerOff() { testenv.Unmount(r.path("var"), r.path("home")) }

// mountBoth mounts the disks at every boot, as a boothook would.
func (r mountRig) mountBoth() dispatch.Action {
	a := shell(dispatch.Early, "echo mounting; for d in var home; do mountpoint -q $d || mount --bind "+r.disks+"/$d $d; done")
	a.Frequency, a.Mounts = dispatch.PerBoot, []string{"var", "home"}
	return a
}

func (r mountRig) state() *state.State {
	r.t.Helper()
	s, err := state.Read(r.path(state.DefaultDir))
	r.check(err)
	return s
}

func TestFilesAndStateLandOnAnEarlyMount(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	r.put("home/alice=a file, where the bundle needs a directory")
	entries := []entry{r.handleActions(r.mountBoth()), file("home/alice/a", "1"), file("var/www/b", "2"), script("s", "echo once >>log")}
	bundle := r.ops.Sign(datedBundle(t, 2021, entries...))
	r.Accepted = func(*dispatch.Plan) error {
		dir, err := state.Open(r.path(state.DefaultDir))
		r.check(err)
		defer dir.Close()
		return dir.SaveBoot(&state.Boot{}, bundle)
	}
	r.apply(bundle)
	r.Accepted = nil
	for _, name := range []string{"home/alice/a", "var/www/b", "var/lib/textar-agent/bundle-" + state.Digest(bundle), "var/lib/textar-agent/boot.json"} {
		_, err := os.Stat(filepath.Join(r.disks, name))
		r.check(err)
	}
	log, _ := os.ReadFile(r.path(state.DefaultDir + "/" + state.LogName))
	if contains(t, string(log), "mounting\n", "s: run the script"); r.state().Last.Result != state.Done {
		t.Errorf("the last run is %+v", r.state().Last)
	}

	// The next boot finds the disks mounted already, and the one after does not.
	r.apply(bundle)
	r.powerOff()
	r.refuses(r.ops.Sign(datedBundle(t, 2020, entries...)), "rollback")
	r.apply(bundle)
	r.want("log", "once\n")

	// What an explicit run records reaches the covered directory too, and so does cleaning.
	r.Boot = nil
	if plan := r.apply(r.ops.Sign(datedBundle(t, 2022, entries...))); plan.Files[0].Op != dispatch.Unchanged {
		t.Errorf("with the disk mounted, the plan has %+v", plan.Files[0])
	}
	if r.powerOff(); r.state().Dates["unlimited"].Year() != 2022 {
		t.Errorf("under the mount, the dates are %v", r.state().Dates)
	}
	r.apply(r.ops.Sign(datedBundle(t, 2022, entries...)))
	dir, err := state.Lock(t.Context(), r.path(state.DefaultDir), nil)
	r.check(err)
	r.check(dir.Clean())
	dir.Close()
	if r.powerOff(); r.state().Last != nil {
		t.Error("the covered state was not cleaned")
	}
}

func TestAStateOnTheNewDiskIsKept(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	there := filepath.Join(r.disks, state.DefaultDir)
	dir, err := state.Create(t.Context(), there, nil)
	r.check(err)
	other := state.New()
	other.Instance, other.Dates["unlimited"] = "i-1", time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	r.check(dir.Save(other))
	dir.Close()

	r.apply(r.signed(r.handleActions(r.mountBoth())))
	kept, _ := os.ReadFile(filepath.Join(there, "state.json.1"))
	if contains(t, string(kept), other.Salt); r.state().Salt == other.Salt || r.state().Dates["unlimited"].Year() != 2030 {
		t.Errorf("the state is %+v", r.state())
	}
}

func TestADamagedStateOnTheNewDiskIsLeftAlone(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	there := filepath.Join(r.disks, state.DefaultDir)
	r.check(os.MkdirAll(there, 0o700))
	r.check(os.WriteFile(filepath.Join(there, "state.json"), []byte("{"), 0o600))
	r.fails(r.signed(r.handleActions(r.mountBoth()), file("a", "")), "damaged")
	r.want(state.DefaultDir+"/state.json", "{")
	r.wantNo("a")
}

func TestAMountBetweenBootsDoesNotHideTheState(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	once := script("s", "echo once >>log")
	bundle := r.ops.Sign(datedBundle(t, 2021, once))
	r.apply(bundle)
	r.check(syscall.Mount("none", r.path("var"), "tmpfs", 0, "mode=755"))
	r.refuses(r.ops.Sign(datedBundle(t, 2020, once)), "rollback")
	r.apply(bundle)
	r.want("log", "once\n")
	_, err := os.Stat(r.path(state.DefaultDir + "/state.json"))
	r.check(err)

	// A filesystem over the whole root is another machine.
	r.powerOff()
	r.check(syscall.Mount("none", r.Root, "tmpfs", 0, "mode=755"))
	defer testenv.Unmount(r.Root)
	r.apply(bundle)
	r.want("log", "once\n")
}

func TestAnUndeclaredMountOfTheWholeRoot(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	defer testenv.Unmount(r.Root)
	r.apply(r.signed(typed("hook", "text/cloud-boothook", "mount --bind "+r.disks+" $TEXTAR_ROOT\n"), file("a", "1")))
	if r.want("a", "1"); r.state().Last.Result != state.Done {
		t.Errorf("the last run is %+v", r.state().Last)
	}
}

func TestNothingRunsWhereTheStateCannotFollow(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	r.Policy.Handlers.ContinueOnError = true
	r.fails(r.signed(typed("hook", "text/cloud-boothook", "mount -t tmpfs -o ro none var\n"), script("s", "touch ran")), "state directory")
	r.wantNo("ran")
}

func TestWhatAMountHoldsIsLeftToTheRun(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	r.check(os.WriteFile(filepath.Join(r.disks, "home/tool"), []byte("#!/bin/sh\ntouch ran\n"), 0o644))
	r.Scripts = dispatch.ScriptsChroot
	mount := r.mountBoth()
	mount.Command.Place = dispatch.OnHost
	tool := dispatch.Action{Command: &dispatch.Command{Args: []string{"/home/tool"}}}
	chmod := dispatch.File{Path: "home/tool", Kind: dispatch.Metadata, Mode: 0o755, HasMode: true}
	plan, err := r.Plan(t.Context(), "b", r.signed(r.handle(dispatch.Effects{Files: []dispatch.File{chmod}, Actions: []dispatch.Action{mount, tool}})))
	r.check(err)
	contains(t, warnings(plan), "/home/tool is not there yet")

	r.apply(r.signed(r.handle(dispatch.Effects{Files: []dispatch.File{chmod}, Actions: []dispatch.Action{mount}})))
	if got, _, _ := r.stat("home/tool"); got != 0o755 {
		t.Errorf("its mode is %v", got)
	}
}

func TestAReadOnlyMountRefusesUnlessAnActionComesFirst(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	r := newMountRig(t)
	r.check(syscall.Mount("none", r.path("home"), "tmpfs", syscall.MS_RDONLY, ""))
	r.refuses(r.signed(file("home/new/a", "")), "read-only")
	r.refuses(r.signed(mode(dir("home"), 0o700)), "read-only")
	mount, err := exec.LookPath("mount")
	r.check(err)
	plan := r.apply(r.signed(typed("hook", "text/cloud-boothook", mount+" -o remount,rw home\n"), file("home/a", "1")))
	contains(t, warnings(plan), "writing home/a will fail as things stand")
	r.want("home/a", "1")
}
