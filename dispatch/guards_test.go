//go:build linux

package dispatch_test

import (
	"io/fs"
	"os"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func creating(names ...string) dispatch.Action {
	a := shell(dispatch.Late, "touch ran")
	a.Creates = names
	return a
}

func mounting(names ...string) dispatch.Action {
	a := shell(dispatch.Early, "touch ran")
	a.Mounts = names
	return a
}

func TestWhatAnActionMakesPassesTheRules(t *testing.T) {
	r := newRig(t, "files: {deny: [secret]}")
	r.put("etc/", "conf -> etc/textar-agent", "alias -> secret", "plain=")
	for name, says := range map[string]string{
		"etc/textar-agent/policy.d/x.yaml": "protect_agent", "etc/textar-agent": "protect_agent", "conf/x": "protect_agent",
		"var/lib/textar-agent": "protect_agent", "var/lib": "protect_agent",
		"secret/swap": "files.deny", "alias/swap": "lands at secret/swap", "../swap": "beneath the root", "plain/swap": "a directory is needed",
	} {
		r.refuses(r.signed(r.handleActions(creating(name))), name+": ", says)
	}
	for name, says := range map[string]string{"etc": "protect_agent", "etc/textar-agent/keys": "protect_agent", "secret": "files.deny"} {
		r.refuses(r.signed(r.handleActions(mounting(name))), says)
	}
	r.refuses(r.signed(link("new", "etc/textar-agent"), r.handleActions(creating("new/x"))), "passes through the link new")
	r.refuses(r.signed(link("new", "etc/textar-agent/x"), r.handleActions(creating("new"))), "protect_agent")

	r.fails(r.signed(r.handleActions(shell(dispatch.Early, "ln -s etc/textar-agent later"), creating("later/x"))), "protect_agent")
	r.wantNo("ran")
	r.apply(r.signed(r.handleActions(creating("swapfile", "etc"), mounting("var", "var/lib/textar-agent"))))
}

func TestADirectoryAboveADeniedPathStaysShut(t *testing.T) {
	testenv.NeedRoot(t)
	r := newRig(t, `files: {deny: [root/.ssh/authorized_keys, "home/*/.ssh/rc"]}`)
	r.put("root/.ssh/", "home/bob/", "admin -> root")
	r.check(os.Chown(r.path("home/bob"), 1001, 1001))
	withACL := dir("root/.ssh")
	withACL.ACLPosix = []string{"user:1001:rwx"}
	for _, e := range []entry{
		mode(dir("root/.ssh"), 0o777), owned(dir("root/.ssh"), "1001", ""), mode(owned(dir("root/.ssh"), "", "1001"), 0o775), withACL,
		mode(dir("root"), 0o777), mode(dir("admin/.ssh"), 0o777), mode(owned(dir("home/bob/.ssh"), "1001", ""), 0o777),
	} {
		r.refuses(r.signed(e), "files.deny")
	}
	r.apply(r.signed(mode(dir("root/.ssh"), 0o700), mode(dir("root/share"), 0o777), mode(owned(dir("home/bob/.ssh"), "1001", "1001"), 0o700)))
}

func TestProtectAgentAgainstEveryWayOfOpeningADirectory(t *testing.T) {
	testenv.NeedRoot(t)
	r := newRig(t, "")
	r.put("etc/", "var/lib/")
	r.check(os.Chmod(r.path("etc"), 0o775))
	r.check(os.Chown(r.path("etc"), 0, 50))
	r.check(os.Chmod(r.path("var/lib"), 0o777|fs.ModeSticky))
	withACL := dir("var")
	withACL.ACLPosix = []string{"default:user:1001:rwx"}
	for _, e := range []entry{withACL, owned(dir("etc"), "", "51"), mode(dir("var/lib"), 0o777)} {
		r.refuses(r.signed(e), "protect_agent")
	}
}

func TestOpeningADirectoryWarns(t *testing.T) {
	r := newRig(t, "")
	r.put("tmp/", "root/", "srv/", "l -> x")
	r.check(os.Chmod(r.path("tmp"), 0o777|fs.ModeSticky))
	r.check(os.Chmod(r.path("root"), 0o700))
	r.check(os.Chmod(r.path("srv"), 0o755))
	plan := r.apply(r.signed(mode(dir("tmp"), 0o755), mode(dir("root"), 0o755), mode(dir("srv"), 0o750), file("l", ""), file("new", "")))
	contains(t, warnings(plan), "tmp loses its sticky bit (1777 becomes 0755)", "root is opened to more users (0700 becomes 0755)")
	if f := plan.Files; len(plan.Warnings) != 2 || f[0].Was.Mode != "1777" || f[3].Was.Type != "symlink" || f[4].Was != nil {
		t.Errorf("%+v", plan)
	}
}
