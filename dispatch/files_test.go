//go:build linux

package dispatch_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func ops(plan *dispatch.Plan) string {
	var list []string
	for _, f := range plan.Files {
		list = append(list, strings.TrimSpace(fmt.Sprint(f.Op, " ", f.Path, " ", f.RealPath)))
	}
	return strings.Join(list, "; ")
}

func TestRealSystemLayout(t *testing.T) {
	r := newRig(t, "")
	r.put("usr/lib/", "run/", "lib -> usr/lib", "var/run -> /run", "etc/resolv.conf -> ../run/stub", "etc/same=s\n", "etc/other=o\n")
	bundle := r.signed(dir("lib"), file("lib/x/a", "a\n"), file("var/run/b", "b\n"), file("etc/resolv.conf", "c\n"), file("etc/same", "s\n"), file("etc/other", "n\n"))
	const want = "unchanged lib; create usr/lib/x; create lib/x/a usr/lib/x/a; create var/run/b run/b; replace etc/resolv.conf; unchanged etc/same; replace etc/other"
	if got := ops(r.apply(bundle)); got != want {
		t.Errorf("got %s", got)
	}
	r.want("usr/lib/x/a", "a\n")
	r.want("run/b", "b\n")
	r.want("etc/resolv.conf", "c\n")
	r.wantNo("run/stub")
	if got := ops(r.apply(bundle)); strings.Count(got, "unchanged") != 6 {
		t.Errorf("the second run: %s", got)
	}
}

func TestRefusedByTheRoot(t *testing.T) {
	r := newRig(t, "files: {deny: [usr/lib/secret]}")
	r.put("usr/lib/", "lib -> usr/lib", "a=", "deep/er -> /")
	r.refuses(r.signed(file("usr", ""), dir("a"), file("a/b", "")), "b:2: usr: a directory stands", "a: a file stands", "a/b: ")
	r.refuses(r.signed(file("lib/secret/x", "")), "it lands at usr/lib/secret/x", "files.deny")
	r.refuses(r.signed(file("lib/x", ""), file("usr/lib/x", "")), "clashes")
	r.refuses(r.signed(link("l", "usr"), file("l/x", "")), "passes through l")
	r.refuses(r.signed(file("lib/x", ""), link("lib", "usr/lib")), "passes through the link lib")
	r.refuses(r.signed(link("deep/er/l", "../x")), "above the root")
	r.refuses(r.signed(owned(file("f", ""), "nobody-here", "")), "the user nobody-here is not in the target root")
	r.rejects(true, r.signed(link("usr/l", "../../x")), "above the root")
}

func TestMissingRoot(t *testing.T) {
	r := newRig(t, "")
	r.Root, r.StateDir = r.path("not/yet"), ""
	if _, err := r.try(r.unsigned()); err == nil {
		t.Fatal("an unsigned bundle was applied")
	}
	r.wantNo("..")
	r.apply(r.signed(mode(dir("var"), 0o711), file("var/lib/a", "a\n")))
	r.want("var/lib/a", "a\n")
	if m, _, _ := r.stat("var"); m.Perm() != 0o711 {
		t.Errorf("var has mode %v", m)
	}
}

func TestMissingRootWithStateElsewhere(t *testing.T) {
	r := newRig(t, "")
	for range 2 {
		r.check(os.RemoveAll(r.Root))
		r.apply(r.signed(file("etc/a", "a\n")))
		r.want("etc/a", "a\n")
	}
}

func TestSystemFaultIsNoRefusal(t *testing.T) {
	r := newRig(t, "")
	edit := func([]byte) ([]byte, error) { return nil, fmt.Errorf("read: %w", syscall.EIO) }
	r.fails(r.signed(r.handle(dispatch.Effects{Files: []dispatch.File{{Path: "a", Edit: edit}}})), "b:2: thing: a: read: input/output error")

	r.Handlers.Register("test/fault", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		return dispatch.Effects{}, req.Refuse(0, "%w; read: %w", syscall.ENOENT, syscall.EIO)
	}))
	r.fails(r.signed(typed("thing", "test/fault", "")), "b:2: thing: ", "read: input/output error")
}

// The handler cannot tell a file that is missing from one that it could not read.
func TestFaultThatAHandlerPassesOver(t *testing.T) {
	for name, look := range map[string]func(*dispatch.Request){
		"Root":     func(req *dispatch.Request) { _, _ = fs.ReadFile(req.Root, "usr/bin/sh") },
		"ReadFile": func(req *dispatch.Request) { _, _ = req.ReadFile("usr/bin/sh") },
		"LookPath": func(req *dispatch.Request) { req.LookPath("sh") },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			r.put("usr/bin/sh=x")
			r.Handlers.Register("test/look", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
				var limit syscall.Rlimit
				r.check(syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
				r.check(syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max}))
				look(req)
				return dispatch.Effects{}, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
			}))
			r.fails(r.signed(file("a", ""), typed("thing", "test/look", "")), "too many open files; no file was changed")
			r.wantNo("a")
		})
	}
}

func TestSetID(t *testing.T) {
	r := newRig(t, "")
	r.put("su=old")
	r.check(os.Chmod(r.path("su"), fs.ModeSetuid|0o755))
	r.refuses(r.signed(mode(file("a", ""), fs.ModeSetgid|0o755)), "files.setuid")
	r.refuses(r.signed(file("su", "new\n")), "would keep the mode", "files.setuid")
	r.apply(r.signed(mode(dir("shared"), fs.ModeSetgid|0o775), mode(file("su", "new\n"), 0o755)))
	e := file("a", "")
	e.Xattrs = map[string]string{"security.capability": "x"}
	r.refuses(r.signed(e), "xattr_namespaces")
}

func TestProtectAgent(t *testing.T) {
	r := newRig(t, "")
	r.put("data/conf/", "etc/textar-agent -> ../data/conf", "data/conf/policy.yaml -> /opt/p.yaml", "var/lib/")
	r.put("data/conf/keys/more -> /opt/keys", "opt/keys/ops.pub -> ../ops.pub", "opt/keys/again -> /data/conf")
	r.StateDir = r.path("srv/state")
	for _, e := range []entry{
		file("etc/textar-agent/policy.d/mine.yaml", ""), file("data/conf/policy.yaml", ""), link("etc/textar-agent", "/tmp"),
		file("var/lib/textar-agent/state.json", ""), file("srv/state/state.json", ""), link("srv", "/tmp"),
		mode(dir("data"), 0o777), mode(dir("data"), fs.ModeSticky|0o777), file("opt/p.yaml", ""), owned(dir("etc"), "1234", ""),
		file("opt/keys/new.pub", ""), file("opt/ops.pub", ""),
	} {
		r.refuses(r.signed(e), "files.protect_agent")
	}
	r.apply(r.signed(dir("etc"), dir("etc/textar-agent"), mode(dir("data"), 0o750), file("etc/textar-agent.conf", "")))
	r.Policy.Files.ProtectAgent = false
	r.apply(r.signed(file("etc/textar-agent/policy.yaml", "version: 1\nsignatures: {require: none}\n")))
}

func TestProtectAgentWithManyLinks(t *testing.T) {
	r := newRig(t, "limits: {entries: 5}")
	r.put("etc/textar-agent/certs -> /certs", "etc/textar-agent/policy.d/site.yaml -> /opt/site.yaml")
	for i := range 600 {
		r.put(fmt.Sprintf("certs/%d -> /share/%d", i, i))
	}
	r.refuses(r.signed(file("opt/site.yaml", "")), "protect_agent")
	r.apply(r.signed(file("opt/other", "")))
}

func TestProtectAgentBehindAUsersLink(t *testing.T) {
	testenv.NeedRoot(t)
	r := newRig(t, "")
	r.put("opt/agent/ops.pub -> /srv/ops.pub", "etc/textar-agent -> ../opt/agent")
	r.check(os.Lchown(r.path("etc/textar-agent"), 1000, 1000))
	r.refuses(r.signed(link("etc/textar-agent", "/tmp")), "protect_agent")
	r.refuses(r.signed(file("opt/agent/policy.yaml", "")), "protect_agent")
	r.refuses(r.signed(file("srv/ops.pub", "")), "protect_agent")
}

func TestLinkAboveADeniedPath(t *testing.T) {
	r := newRig(t, `files: {deny: ["home/*/.ssh/keys", "**/secret"]}`)
	r.refuses(r.signed(link("home/ann/.ssh", "mine"), file("home/ann/mine/keys", "")), "would lead around")
	r.refuses(r.signed(link("home", "srv")), "would lead around")
	r.apply(r.signed(link("home/ann/.ssh/config", "x"), link("other", "x")))

	for _, glob := range []string{"{etc/shadow,root/.ssh/keys}", "root/{.ssh/keys,.profile}"} {
		r := newRig(t, fmt.Sprintf("files: {deny: [%q]}", glob))
		r.refuses(r.signed(link("root/.ssh", "mine"), file("root/mine/keys", "")), "would lead around")
		r.apply(r.signed(link("root/other", "mine")))
	}
}

func TestMetadata(t *testing.T) {
	r := newRig(t, "")
	set := func(f dispatch.File) entry {
		f.Kind = dispatch.Metadata
		return r.handle(dispatch.Effects{Files: []dispatch.File{f}})
	}
	r.refuses(r.signed(file("srv/www/a", ""), set(dispatch.File{Path: "srv/www"})), "it is a directory, not a file")
	r.apply(r.signed(file("srv/www/a", ""), set(dispatch.File{Path: "srv/www", Expect: fs.ModeDir, Mode: 0o750, HasMode: true})))
	if m, _, _ := r.stat("srv/www"); m.Perm() != 0o750 {
		t.Errorf("srv/www has mode %v", m)
	}
	r.rejects(true, r.signed(set(dispatch.File{Path: "srv/www/a", Xattrs: map[string]string{"user.": ""}})), "cannot hold")

	r.Policy.Keys[2].Types = []string{"test/effects"}
	r.check(os.Link(r.path("srv/www/a"), r.path("secret")))
	r.refuses(r.web.Sign(r.unsigned(set(dispatch.File{Path: "srv/www/a", Mode: 0o666, HasMode: true}))), "other names")
}

func TestOwners(t *testing.T) {
	testenv.NeedRoot(t)
	r := newRig(t, "files: {setuid: true}")
	r.put("etc/passwd=ann:x:1500:1600::/home/ann:/bin/sh\n", "etc/group=staff:x:1600:\n")
	r.apply(r.signed(
		typed("hook", "text/cloud-boothook", "echo bob:x:1501:1600::/:/bin/sh >>etc/passwd\n"),
		owned(dir("home/ann"), "ann", "staff"), owned(file("home/ann/.ssh/keys", ""), "ann", "staff"),
		mode(owned(file("bin/tool", ""), "bob", ""), fs.ModeSetuid|0o755),
	))
	for name, want := range map[string]string{"home": "0 0", "home/ann/.ssh": "1500 1600", "bin/tool": "1501 0"} {
		if _, uid, gid := r.stat(name); fmt.Sprint(uid, gid) != want {
			t.Errorf("%s belongs to %d:%d, want %s", name, uid, gid, want)
		}
	}
	if m, _, _ := r.stat("bin/tool"); m&fs.ModeSetuid == 0 {
		t.Error("the set-user-id bit is lost")
	}
}

func TestFailureAfterAnEarlyAction(t *testing.T) {
	r := newRig(t, "")
	r.fails(r.signed(typed("hook", "text/cloud-boothook", "true\n"), file("a", ""), owned(file("b", ""), "never-made", ""), script("late", "touch late")),
		": b: the user never-made", "already run: hook")
	r.wantNo("a")
	r.wantNo("late")
}

func TestHandlerFiles(t *testing.T) {
	r := newRig(t, "")
	r.put("real=one\n", "conf -> real", "gone=x")
	add := func(old []byte) ([]byte, error) {
		return append(bytes.Clone(bytes.TrimSuffix(old, []byte("more\n"))), "more\n"...), nil
	}
	thing := r.handle(dispatch.Effects{
		Files: []dispatch.File{
			{Path: "conf", Edit: add}, {Path: "plain", Edit: add}, {Path: "gone", Kind: dispatch.Absent},
			{Path: "twin", Kind: dispatch.Hardlink, Target: "plain"},
		},
		Actions: []dispatch.Action{
			{ID: "make", Command: &dispatch.Command{Script: dispatch.Bytes("echo made >later")}},
			{ID: "edit", Files: []dispatch.File{{Path: "later", Edit: add}}},
		},
	})
	for range 2 {
		r.apply(r.signed(thing, mode(file("plain", "two\n"), 0o640)))
		r.want("real", "one\nmore\n")
		r.want("twin", "two\nmore\n")
		r.want("later", "made\nmore\n")
		r.wantNo("gone")
		if m, _, _ := r.stat("plain"); m != 0o640 {
			t.Errorf("the edit left mode %v", m)
		}
	}

	for says, effects := range map[string]dispatch.Effects{
		"clashes":           {Files: []dispatch.File{{Path: "plain"}}},
		"beneath the root":  {Files: []dispatch.File{{Path: "../x"}}},
		"hard link to real": {Files: []dispatch.File{{Path: "x", Kind: dispatch.Hardlink, Target: "real"}}},
		"just one of":       {Actions: []dispatch.Action{{}}},
	} {
		r.rejects(true, r.signed(r.handle(effects), file("plain", "")), says)
	}
	r.refuses(r.signed(r.handle(dispatch.Effects{Actions: []dispatch.Action{{Files: []dispatch.File{{Path: "etc/textar-agent/x"}}}}})), "protect_agent")
}

func TestDiffHidesSecrets(t *testing.T) {
	r := newRig(t, "")
	r.Diff = true
	r.put("open=old\n", "was=SECRET\n")
	r.check(os.Chmod(r.path("was"), 0o600))
	plan, err := r.Plan(t.Context(), "b", r.signed(
		file("open", "new\n"), mode(file("was", "x\n"), 0o644), mode(file("will", "SECRET\n"), 0o640),
		mode(dir("private"), 0o700), mode(file("private/in", "SECRET\n"), 0o644),
		r.handle(dispatch.Effects{Files: []dispatch.File{{Path: "flagged", Content: dispatch.Bytes("SECRET\n"), Secret: true}}}),
	))
	r.check(err)
	contains(t, plan.Files[0].Diff, "-old\n+new\n")
	if text := fmt.Sprint(plan); strings.Contains(text, "SECRET") || strings.Count(text, "not everyone may read it") != 4 {
		t.Errorf("got %s", text)
	}
}

func TestNesting(t *testing.T) {
	r := newRig(t, "")
	inner := file("a", "a\n")
	for range 8 {
		inner = typed("n", "application/x-textar", string(r.unsigned(inner)))
	}
	r.apply(r.signed(inner))
	r.want("a", "a\n")
	r.rejects(true, r.signed(typed("n", "application/x-textar", string(r.unsigned(inner)))), "more than 8 deep")
}
