//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// A check with no root finds each of these as a run does.
func TestCheckerAndRunRejectAlike(t *testing.T) {
	r := newRig(t, "files: {deny: [secret]}")
	type files = []dispatch.File
	command := func(c dispatch.Command) dispatch.Action { return dispatch.Action{ID: "c", Summary: "c", Command: &c} }
	for _, tt := range []struct {
		says      string
		malformed bool
		files     files
		action    dispatch.Action
	}{
		{says: "files.deny", files: files{{Path: "secret"}}},
		{says: "files.setuid", files: files{{Path: "a", Mode: 0o755 | fs.ModeSetuid, HasMode: true}}},
		{says: "wrong Kind", malformed: true, files: files{{Path: "a", Kind: 99}}},
		{says: "no usable target", malformed: true, files: files{{Path: "a", Kind: dispatch.Symlink}}},
		{says: "writes the same path", malformed: true, files: files{{Path: "a"}, {Path: "a"}}},
		{says: "a link cannot be given", malformed: true, files: files{{Path: "a", Kind: dispatch.Symlink, Target: "b", ACLPosix: []string{"user:1:r"}}}},
		{says: "only a directory can have default", malformed: true, files: files{{Path: "a", ACLPosix: []string{"default:user:1:r"}}}},
		{says: "files.deny", action: creating("secret")},
		{says: "beneath the root", action: creating("../a")},
		{says: "the command is empty", malformed: true, action: command(dispatch.Command{})},
		{says: "first line ends in a carriage return", malformed: true, action: command(dispatch.Command{Script: dispatch.Bytes("true\r\n")})},
	} {
		t.Run(tt.says, func(t *testing.T) {
			r.t = t
			effects := dispatch.Effects{Files: tt.files}
			if tt.files == nil {
				effects.Actions = []dispatch.Action{tt.action}
			}
			bundle := r.signed(r.handle(effects))
			r.rejects(tt.malformed, bundle, tt.says)
			r.checkerRejects(tt.malformed, bundle, tt.says)
		})
	}
}

func (r *rig) checkerRejects(malformed bool, bundle []byte, says string) {
	r.t.Helper()
	_, err := (&dispatch.Checker{Policy: r.Policy, Handlers: r.Handlers}).Check(r.t.Context(), "b", bundle)
	if problems, ok := errors.AsType[dispatch.Problems](err); !ok || problems.Malformed() != malformed || !strings.Contains(err.Error(), says) {
		r.t.Errorf("the check gives %v, want %q with Malformed %v", err, says, malformed)
	}
}

func TestCheckerRejectsAPathThroughAFileOrLink(t *testing.T) {
	r := newRig(t, "")
	r.checkerRejects(true, r.signed(file("a/b", ""), link("a", "x")), "through the link a")
	r.checkerRejects(true, r.signed(file("a/b", ""), file("a", "")), "writes as a file")
}

func TestFilesThatContradictEachOther(t *testing.T) {
	r := newRig(t, "")
	r.put("top -> /", "old=old\n")
	hardlink, add := dispatch.File{Path: "h", Kind: dispatch.Hardlink, Target: "a"}, []byte("x\n")
	r.refuses(r.signed(file("a", ""), r.handleFiles(hardlink, dispatch.File{Path: "h", Kind: dispatch.Metadata, Expect: fs.ModeDir})), "not a directory as the entry says")
	r.refuses(r.signed(link("l", "a"), r.handleFiles(dispatch.File{Path: "l", Append: add})), "makes it a link or a directory")
	r.refuses(r.signed(r.handleFiles(dispatch.File{Path: "top", Append: add})), "leads to the root itself")
	r.refuses(r.signed(link("l", "m"), link("m", "l"), r.handleActions(creating("l"))), "too many links")
	r.rejects(true, r.signed(dir("d"), r.handleActions(writing(dispatch.Late, dispatch.File{Path: "d", Override: true}))), "makes it a directory")
}

func TestAHandlerCannotReadWhatTheBundleRemoves(t *testing.T) {
	r := newRig(t, "")
	r.put("old=old\n")
	r.Handlers.Register("test/read", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		if data, err := req.ReadFile("old"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("read %q, %v", data, err)
		}
		return dispatch.Effects{}, nil
	}))
	r.apply(r.signed(r.handleFiles(dispatch.File{Path: "old", Kind: dispatch.Absent}), typed("read", "test/read", "")))
}

func TestMistakesOfACaller(t *testing.T) {
	for says, spoil := range map[string]func(*rig){
		"needs a Policy and a Root": func(r *rig) { r.Root = "" },
		"unknown Scripts":           func(r *rig) { r.Scripts = "chrot" },
		"unknown phase":             func(r *rig) { r.Boot = &dispatch.Boot{From: "soon"} },
	} {
		r := newRig(t, "")
		spoil(r)
		_, err := r.Plan(t.Context(), "b", r.signed())
		contains(t, fmt.Sprint(err), says)
	}
	r, action := newRig(t, ""), shell(dispatch.Late, "touch ran")
	action.Frequency = "daily"
	r.rejects(true, r.signed(r.handleActions(action)), "wrong Frequency")
}

func TestOnlyOneNetworkConfig(t *testing.T) {
	r := newRig(t, "")
	const config = "version: 2\nethernets: {eth0: {dhcp4: true}}\n"
	r.checkerRejects(true, r.signed(typed("a", "text/x-network-config", config), typed("b", "text/x-network-config", config)), "only one entry of this type")
}

// running returns an action that starts a command from Go, where planning cannot see it.
func running(args ...string) dispatch.Action {
	return dispatch.Action{ID: "run", Summary: "run", Run: func(ctx context.Context, r *dispatch.Runner) error {
		return r.Exec(ctx, dispatch.Command{Args: args})
	}}
}

func TestCommandsThatAnActionMayNotStart(t *testing.T) {
	r := newRig(t, "")
	r.fails(r.signed(r.handleActions(running("no-such-program"))), "no-such-program is not installed")

	needy := running("true")
	needy.Needs = []string{"useradd"}
	r.refuses(r.signed(r.handleActions(needy)), "the root has no useradd, which is needed to run")

	r.Scripts = dispatch.ScriptsSkip
	if plan := r.apply(r.signed(r.handleActions(running("touch", "ran")))); statuses(plan) != string(dispatch.Skipped) {
		t.Errorf("the step is %s", statuses(plan))
	}
	r.wantNo("ran")
}

func TestWhatTakesRootIsRefusedWithoutIt(t *testing.T) {
	if os.Geteuid() == 0 {
		// This holds for the whole process, so the test cannot be parallel.
		if err := syscall.Seteuid(65534); err != nil {
			t.Skip("there is no other user to become:", err)
		}
		t.Cleanup(func() { _ = syscall.Seteuid(0) })
	}
	r := newRig(t, "")
	r.Scripts = dispatch.ScriptsChroot
	sh, needy := mode(file("bin/sh", ""), 0o755), running("sh")
	needy.Needs = []string{"sh"}
	r.refuses(r.signed(owned(file("a", ""), "61001", "")), "only root can give it another user")
	r.refuses(r.signed(owned(file("a", ""), "", "61001")), "only root can give it that group")
	r.refuses(r.signed(sh, script("s", "true")), "under chroot takes root")
	r.refuses(r.signed(sh, r.handleActions(needy)), "it takes root to run")
}

func TestAnImageWithSELinuxWarns(t *testing.T) {
	r := newRig(t, "")
	r.put("etc/selinux/config=SELINUX=enforcing\n")
	contains(t, warnings(r.apply(r.signed(file("a", "")))), "the root uses SELinux")
}

func TestTheStateIsSavedBeforeTheWaitForTheNetwork(t *testing.T) {
	r := newRig(t, "")
	var committed []string
	r.Boot = &dispatch.Boot{InstanceID: "1", Online: func(context.Context) {
		saved, err := state.Read(r.StateDir)
		r.check(err)
		committed = saved.Progress.Committed
	}}
	if r.apply(r.signed(file("a", ""), script("s", "true"))); len(committed) == 0 {
		t.Error("the files were not on record as written")
	}
}

func TestARunThatIsStoppedJustShortOfAnActionFails(t *testing.T) {
	r := newRig(t, "")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	r.Notify = func(s dispatch.Step) {
		if s.Entry == "s" {
			cancel()
		}
	}
	_, err := r.Apply(ctx, "b", r.signed(script("s", "touch ran")))
	contains(t, fmt.Sprint(err), "not started")
	r.wantNo("ran")
}

func TestAnActionThatCannotBeRecordedDoesNotStart(t *testing.T) {
	r := newRig(t, "")
	r.Notify = func(dispatch.Step) { r.check(os.MkdirAll(r.StateDir+"/state.json/in-the-way", 0o700)) }
	r.fails(r.signed(typed("hook", "text/cloud-boothook", "touch ran\n")), "state")
	r.wantNo("ran")
}
