//go:build linux

package cloudconfig

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

const debianPackages = "passwd,sudo,opendoas,openssh-server,ca-certificates,locales,tzdata,busybox,dnf,zypper,pacman-package-manager,mount,createrepo-c"

// debianImage returns a Debian root, which it builds once, in a few minutes,
// from this machine's apt sources.
func debianImage(t *testing.T) string {
	t.Helper()
	testenv.NeedLong(t)
	testenv.NeedRoot(t)
	cache, err := os.UserCacheDir()
	must(t, err)
	image := filepath.Join(cache, "textar-agent", fmt.Sprintf("cloudconfig-root-%.4x", sha256.Sum256([]byte(debianPackages))))
	if _, err := os.Stat(image); err == nil {
		return image
	}
	mmdebstrap := testenv.NeedTool(t, "mmdebstrap")
	release, _ := os.ReadFile("/etc/os-release")
	args := []string{"--mode=root", "--variant=apt", "--include=" + debianPackages, "--dpkgopt=force-unsafe-io"}
	for dir := range strings.FieldsSeq("doc man locale") {
		args = append(args, "--dpkgopt=path-exclude=/usr/share/"+dir+"/*")
	}
	suite, sources := "bookworm", []string{}
	if textedit.Variable(string(release), "ID") == "debian" {
		suite = textedit.Variable(string(release), "VERSION_CODENAME")
		for _, name := range []string{"/etc/apt/sources.list", "/etc/apt/sources.list.d/debian.sources"} {
			if _, err := os.Stat(name); err == nil {
				sources = append(sources, name)
			}
		}
	}
	must(t, os.MkdirAll(filepath.Dir(image), 0o755))
	draft := fmt.Sprint(image, ".", os.Getpid())
	cmd := testenv.CommandWithin(t, 25*time.Minute, mmdebstrap, append(append(args, suite, draft), sources...)...)
	// A build that is killed must not leave /proc and /dev mounted in the cache.
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if out, err := cmd.CombinedOutput(); err != nil {
		testenv.Missing(t, fmt.Sprintf("mmdebstrap could not build %s: %v\n%s", draft, err, out))
	}
	must(t, os.Rename(draft, image))
	return image
}

// newDebian returns a machine whose root is a private copy of Debian, with no
// apt sources.
func newDebian(t *testing.T) *machine {
	t.Helper()
	image := debianImage(t)
	m := newMachine(t, nil)
	m.Scripts = dispatch.ScriptsChroot
	upper := t.TempDir()
	must(t, os.Chmod(upper, 0o755))
	options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", image, upper, t.TempDir())
	if root := m.Root; syscall.Mount("overlay", root, "overlay", 0, options) == nil {
		t.Cleanup(func() { must(t, syscall.Unmount(root, syscall.MNT_DETACH)) })
	} else {
		must(t, testenv.Command(t, "cp", "-a", image+"/.", root).Run())
	}
	m.sh("rm -f /etc/apt/sources.list /etc/apt/sources.list.d/*")
	m.write("etc/apt/apt.conf.d/quick", `Acquire::Retries "0"; Acquire::Languages "none";`+"\n")
	return m
}

func (m *machine) trySh(script string) (string, error) {
	cmd := testenv.Command(m.t, "/bin/sh", "-ec", script)
	cmd.SysProcAttr, cmd.Dir = &syscall.SysProcAttr{Chroot: m.Root}, "/"
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root"}
	out, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

// sh runs a script inside the root.
func (m *machine) sh(script string) string {
	m.t.Helper()
	out, err := m.trySh(script)
	if err != nil {
		m.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (m *machine) wantSh(script, want string) {
	m.t.Helper()
	if got := m.sh(script); got != want {
		m.t.Errorf("%s gives\n%s\nwant\n%s", script, got, want)
	}
}

// record puts stand-ins first on the PATH. Each notes its arguments in /calls,
// and then runs the script then.
func (m *machine) record(then string, programs ...string) {
	for _, name := range programs {
		m.write("usr/local/sbin/"+name, fmt.Sprintf("#!/bin/sh\nname=%s\necho \"$name $*\" >>/calls\n%s\n", name, then))
	}
}
