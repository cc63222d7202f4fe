//go:build linux

package torture

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// An upgrade is a small bundle of files, and the trees before and after it.
type upgrade struct {
	*machine
	want rootfstest.Snapshot
}

func newUpgrade(t *testing.T) *upgrade {
	u := &upgrade{machine: newMachine(t)}
	u.setBundle(upgradeEntries()...)
	u.reset()
	u.apply().want(t, 0)
	u.want = u.tree().Alike()
	u.reset()
	return u
}

func upgradeEntries() []string {
	page := strings.Repeat(strings.Repeat("n", 63)+"\n", 64)
	return []string{entry("a/one", "", page), entry("a/new", `"aclunix":"0600"`, page), symlink("a/link", "one"),
		entry("a", `"type":"directory","aclunix":"0750"`, ""), entry("etc/hosts", "", page), entry("etc/sub/dir/f", "", page),
		entry("z/last", "", page), entry("z/big", "", strings.Repeat(page, 8))}
}

func (u *upgrade) reset() {
	for _, name := range []string{"a", "etc", "z", "var"} {
		must(u.t, os.RemoveAll(u.at(name)))
	}
	rootfstest.Make(u.t, u.root, "a/one=old", "a/link -> old", "etc/hosts=", "z/last=", state.DefaultDir+"/")
}

func (u *upgrade) works() {
	u.t.Helper()
	u.apply().want(u.t, 0)
	same(u.t, "the job was not finished", u.want, u.tree().Alike())
}

// worksOrFails applies the bundle, which may fail with the given words if it
// leaves the tree as it was.
func (u *upgrade) worksOrFails(words ...string) (worked bool) {
	u.t.Helper()
	before := u.tree().Restorable()
	r := u.apply()
	if r.code == 0 {
		same(u.t, "the job was not finished", u.want, u.tree().Alike())
		return true
	}
	r.want(u.t, 1, words...)
	same(u.t, r.output+"the tree is not as it was", before, u.tree().Restorable())
	return false
}

func (u *upgrade) fails(words ...string) {
	u.t.Helper()
	if u.worksOrFails(append(words, "no file was changed")...) {
		u.t.Fatal("the run succeeded")
	}
}

// meets checks an obstacle. It refuses the bundle, unless an action comes first
// that might clear it. Then the plan warns, and the run fails and rolls back.
func (u *upgrade) meets(words ...string) {
	u.t.Helper()
	u.run("--dry-run", u.bundle).want(u.t, 4, words...)
	u.apply().want(u.t, 4, words...)
	u.setBundle(append(upgradeEntries(), entry("hook", `"type":"text/cloud-boothook"`, "true\n"))...)
	u.run("--dry-run", "--scripts", "host", u.bundle).want(u.t, 0, "will fail as things stand")
	before := u.tree().Restorable()
	r := u.run("--scripts", "host", u.bundle)
	r.want(u.t, 1, "no file was changed")
	same(u.t, r.output+"the tree is not as it was", before, u.tree().Restorable())
	u.setBundle(upgradeEntries()...)
}

// TestFullDisk gives the root one more block, or inode, until the bundle fits.
func TestFullDisk(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"nr_blocks", "nr_inodes"} {
		t.Run(option, func(t *testing.T) {
			privateMounts(t)
			u := newUpgrade(t)
			mount(t, "tmpfs", u.root, "tmpfs", 0, "nr_blocks=1000,nr_inodes=1000")
			u.reset()
			var st unix.Statfs_t
			must(t, unix.Statfs(u.root, &st))
			used := map[string]uint64{"nr_blocks": st.Blocks - st.Bfree, "nr_inodes": st.Files - st.Ffree}[option]
			for free := range uint64(100) {
				must(t, unix.Mount("", u.root, "", unix.MS_REMOUNT, fmt.Sprintf("%s=%d", option, used+free)))
				if u.worksOrFails("no space left on device") {
					t.Logf("failed cleanly at %d sizes, and then worked", free)
					if free == 0 {
						t.Error("the disk was never full")
					}
					return
				}
			}
			t.Error("the bundle never fitted")
		})
	}
}

func TestReadOnlyMount(t *testing.T) {
	t.Parallel()
	privateMounts(t)
	u := newUpgrade(t)
	mount(t, u.at("etc"), u.at("etc"), "", unix.MS_BIND, "")
	must(t, unix.Mount("", u.at("etc"), "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	u.meets("etc/hosts", "read-only")
	must(t, unix.Mount("", u.at("etc"), "", unix.MS_BIND|unix.MS_REMOUNT, ""))
	u.works()
	// What is already right needs no writing.
	must(t, unix.Mount("", u.at("etc"), "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	u.works()
}

func TestTwoFilesystems(t *testing.T) {
	t.Parallel()
	privateMounts(t)
	u := newUpgrade(t)
	mount(t, "tmpfs", u.at("z"), "tmpfs", 0, "nr_blocks=2,mode=755")
	u.fails("z/", "no space left on device")
	must(t, unix.Mount("", u.at("z"), "", unix.MS_REMOUNT, "size=1m"))
	u.works()

	// A run that was killed before its flush leaves just such a tree.
	log := u.trace("-y", "-e", "trace=syncfs")
	u.works()
	if got := log(); strings.Count(got, "syncfs(") != 2 || !strings.Contains(got, u.at("z")) {
		t.Errorf("a run with nothing to write must flush both filesystems:\n%s", got)
	}
}

func TestBindMountedFile(t *testing.T) {
	t.Parallel()
	privateMounts(t)
	u := newUpgrade(t)
	rootfstest.Make(t, u.dir, "hosts=the host's")
	mount(t, u.dir+"/hosts", u.at("etc/hosts"), "", unix.MS_BIND, "")
	u.meets("etc/hosts", "mount point")
	must(t, os.WriteFile(u.dir+"/hosts", []byte(u.want["etc/hosts"].Content), 0o644))
	u.works()
}

func TestImmutable(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"z/last", "z", "a"} {
		t.Run(name, func(t *testing.T) {
			testenv.NeedRoot(t)
			u := newUpgrade(t)
			f, err := os.Open(u.at(name))
			must(t, err)
			defer f.Close()
			const immutable = 0x10
			flags, err := unix.IoctlGetInt(int(f.Fd()), unix.FS_IOC_GETFLAGS)
			set := func(flags int) error { return unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, flags) }
			if err != nil || set(flags|immutable) != nil {
				testenv.Missing(t, "this test needs immutable files in the temporary directory")
			}
			defer func() { _ = set(flags) }()
			u.meets(name+":", "immutable")
			must(t, set(flags))
			u.works()
		})
	}
}

func TestFewOpenFiles(t *testing.T) {
	t.Parallel()
	u := newUpgrade(t)
	limit := func(n int) {
		// Descriptors that the test has inherited would count against the limit.
		u.wrapper = []string{"sh", "-c", fmt.Sprintf(`exec 3>&- 4>&- 5>&- 6>&- 7>&- 8>&- 9>&-; ulimit -n %d && exec "$@"`, n), "sh"}
	}
	worked := map[bool][]int{}
	for n := 8; n <= 24; n += share(2, 1) {
		u.reset()
		limit(n)
		ok := u.worksOrFails("too many open files")
		worked[ok] = append(worked[ok], n)
	}
	t.Logf("failed cleanly at the limits %v, and worked at %v", worked[false], worked[true])

	// The need does not grow with the tree.
	entries := []string{script("s", "true"), entry(strings.Repeat("deep/", 200)+"f", "", "")}
	for i := range 200 {
		entries = append(entries, entry(fmt.Sprintf("d%d/f", i), "", ""))
	}
	u.setBundle(entries...)
	limit(32)
	u.apply().want(t, 0)
}

// TestIOErrors fails the real system calls, those for the state included.
// strace counts them by thread, so it is package rootfs that tests every step.
func TestIOErrors(t *testing.T) {
	t.Parallel()
	u, found := newUpgrade(t), map[string]int{}
	for _, call := range []string{"fsync", "syncfs", "mkdirat", "fchmod", "symlinkat", "renameat2", "?renameat", "unlinkat"} {
		for n := 1; n <= share(1, 100); n++ {
			u.reset()
			before := u.tree().Restorable()
			log := u.trace("-e", "trace="+call, "-e", fmt.Sprintf("inject=%s:error=EIO:when=%d", call, n))
			r := u.apply()
			if !strings.Contains(log(), "INJECTED") {
				break
			}
			switch {
			case r.code == 0:
				found["harmless"]++
				same(t, call+": the job was not finished", u.want, u.tree().Alike())
			case strings.Contains(r.output, "run again to finish"):
				found["to be finished"]++
			default:
				found["as it was"]++
				r.want(t, 1, "input/output error")
				same(t, call+": "+r.output+"the tree is not as it was", before, u.tree().Restorable())
			}
			u.wrapper = nil
			u.works()
		}
	}
	if t.Logf("outcomes: %v", found); found["as it was"] == 0 {
		t.Error("no call failed")
	}
}

// TestOldKernel takes away the system calls that came with Linux 3.15 to 5.6.
func TestOldKernel(t *testing.T) {
	t.Parallel()
	u := newUpgrade(t)
	const calls = "openat2,renameat2,statx"
	log := u.trace("-e", "trace="+calls, "-e", "inject="+calls+":error=ENOSYS")
	u.works()
	if got := log(); strings.Contains(got, "openat2") || !strings.Contains(got, "renameat2") {
		t.Errorf("want no openat2, and some renameat2:\n%s", got)
	}
}
