//go:build linux

package dispatch_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func (r *rig) handleFiles(files ...dispatch.File) entry {
	return r.handle(dispatch.Effects{Files: files})
}

// byWeb registers a handler for the one type that the limited key may sign, and returns an entry of it.
func (r *rig) byWeb(effects dispatch.Effects) entry {
	r.Handlers.Register("test/web", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
		return effects, nil
	}))
	r.Policy.Keys[2].Types = []string{"test/web"}
	return typed("srv/www/thing", "test/web", "")
}

func TestALimitedKeyCannotReachAFileThroughAHardLink(t *testing.T) {
	r := newRig(t, "")
	hardlink := dispatch.File{Path: "srv/www/h", Kind: dispatch.Hardlink, Target: "etc/secret"}
	for _, tt := range []struct{ byOps, byWeb []dispatch.File }{
		{nil, []dispatch.File{hardlink}},
		{[]dispatch.File{hardlink}, []dispatch.File{{Path: "srv/www/h", Kind: dispatch.Metadata, Mode: 0o666, HasMode: true}}},
	} {
		first := r.signed(file("etc/secret", ""), r.handleFiles(tt.byOps...))
		r.refuses(r.web.Sign(r.extend(first, r.byWeb(dispatch.Effects{Files: tt.byWeb}))), "srv/www/h: ", "outside the paths", "key web")
	}
}

// The link in the way could be changed later, so where it leads today is not enough.
func TestALimitedKeyCannotNameAPathThatOnlyLeadsIntoItsOwn(t *testing.T) {
	r := newRig(t, "files: {deny: [secret]}")
	r.put("srv/www/", "back -> srv/www", "secret -> srv/www")
	r.refuses(r.web.Sign(r.unsigned(link("srv/www/l", "/back/a"))), "the link's target", "key web")
	r.refuses(r.web.Sign(r.unsigned(r.byWeb(dispatch.Effects{Actions: []dispatch.Action{creating("back/a")}}))), "key web")
	r.refuses(r.signed(r.handleActions(creating("secret/a"))), "files.deny")
}

func TestAnEntrySignatureCannotKeepASetIDBit(t *testing.T) {
	r := newRig(t, "signatures: {require: entries}\nfiles: {setuid: true}")
	r.put("a=old")
	r.check(os.Chmod(r.path("a"), 0o755|fs.ModeSetuid))
	bundle := r.unsigned(file("a", "new\n"), typed("a.sig", "signature/signify", r.ops.Detached([]byte("new\n"))))
	r.refuses(bundle, "keep the mode", "takes a bundle signature")
	r.apply(r.ops.Sign(bundle))
}

func TestAnEntrySignatureDoesNotCoverANestedSkipEntry(t *testing.T) {
	r := newRig(t, "signatures: {require: entries}")
	inner := typed("in", "application/x-textar; dest=/srv/www", string(r.unsigned(typed("s", textar.TypeSkip, ""))))
	r.refuses(r.unsigned(inner, typed("in.sig", "signature/signify", r.web.Detached([]byte(inner.Content)))), "takes a bundle signature")
}

func dated(bundle []byte, year int) []byte {
	return replace(bundle, `"textar/1"`, fmt.Sprintf(`"textar/1","creation_date":"%d-01-01T00:00:00Z"`, year))
}

func TestADateThatNoSignatureCoversIsARollback(t *testing.T) {
	r := newRig(t, "signatures: {require: entries}")
	r.apply(r.ops.Sign(dated(r.unsigned(file("a", "new\n")), 2020)))
	old := r.unsigned(file("a", "old\n"), typed("a.sig", "signature/signify", r.ops.Detached([]byte("old\n"))))
	r.refuses(dated(old, 2030), "no signed creation_date")
}

func TestUnsignedBundlesHaveADateOfTheirOwn(t *testing.T) {
	r := newRig(t, "signatures: {require: none}")
	r.apply(dated(r.unsigned(file("a", "")), 2020))
	r.refuses(dated(r.unsigned(file("a", "")), 2019), "rollback")
	r.apply(r.ops.Sign(dated(r.unsigned(file("a", "")), 2018)))
}

func TestForceWithNoDateForgetsTheLastOne(t *testing.T) {
	r := newRig(t, "")
	r.apply(r.ops.Sign(dated(r.unsigned(file("a", "")), 2020)))
	r.Force = true
	r.apply(r.signed(file("a", "")))
	r.Force = false
	r.apply(r.signed(file("a", "")))
}

func TestAnUnreadableSignatureRefusesTheBundle(t *testing.T) {
	r := newRig(t, "")
	r.refuses(r.ops.Sign(r.unsigned(file("a", ""), typed("a.sig", "signature/signify", "prose\n"))), "unreadable signature")
}

func TestUserDataThatCannotBeOpened(t *testing.T) {
	r := newRig(t, "")
	r.refuses([]byte("age-encryption.org/v1\n-> X25519 AAAA\nAAAA\n--- AAAA\n"), "decrypt")
	r.Policy.Limits.Entries = 1
	r.rejects(true, r.signed(file("a", ""), file("b", "")), "more entries than the limit")
}

func TestVerifyChecksBothEndsOfALink(t *testing.T) {
	r := newRig(t, "")
	for e, good := range map[*entry]bool{
		new(link("srv/www/l", "a")): true, new(link("etc/l", "/srv/www/a")): false, new(link("srv/www/l", "/etc/shadow")): false,
	} {
		if _, err := dispatch.Verify(r.Policy, "b", r.web.Sign(r.unsigned(*e))); (err == nil) != good {
			t.Errorf("%s -> %s: got %v", e.Name, e.Target, err)
		}
	}
}

func TestADeniedPathStaysShutUnderTheNameOfALink(t *testing.T) {
	r := newRig(t, "files: {deny: [root/.ssh/authorized_keys]}")
	r.put("var/roothome/.ssh/", "root -> var/roothome")
	r.refuses(r.signed(mode(dir("root/.ssh"), 0o777)), "files.deny")
}

func TestTheGroupOfRootIsNoOtherWriter(t *testing.T) {
	testenv.NeedRoot(t)
	r := newRig(t, "")
	r.put("etc/")
	r.apply(r.signed(mode(owned(dir("etc"), "0", "0"), 0o775)))
}

func TestAFileWithAnotherNameIsNotReadOrChangedInAUsersDirectory(t *testing.T) {
	testenv.NeedRoot(t)
	r := newRig(t, "")
	r.put("etc/shadow=secret", "home/bob/")
	r.check(os.Link(r.path("etc/shadow"), r.path("home/bob/a")))
	r.check(os.Chown(r.path("home/bob"), 1001, 1001))
	r.refuses(r.signed(r.handleFiles(dispatch.File{Path: "home/bob/a", Append: []byte("x")})), "home/bob/a: ")
	r.refuses(r.signed(r.handleFiles(dispatch.File{Path: "home/bob/a", Kind: dispatch.Metadata, Owner: "1001"})), "home/bob/a: ")
}

func TestAPluginsCheckMustBeThere(t *testing.T) {
	r := newRig(t, "handlers: {plugins: [{types: [a/b], exec: [/bin/sh], check: [/no/check]}]}")
	r.refuses(r.signed(typed("p", "a/b", "")), "its plugin /no/check is not a program")
}

func TestMayWriteGoesByThePolicyAndTheSigners(t *testing.T) {
	r := newRig(t, "files: {deny: [srv/www/secret]}")
	thing := r.byWeb(dispatch.Effects{})
	r.Handlers.Register("test/web", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		for name, want := range map[string]bool{"srv/www/page": true, "srv/www/secret": false, "etc/motd": false} {
			if got := req.MayWrite(name); got != want {
				t.Errorf("MayWrite(%q) = %v", name, got)
			}
		}
		return dispatch.Effects{}, nil
	}))
	r.apply(r.web.Sign(r.unsigned(thing)))
}
