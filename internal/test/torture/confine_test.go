//go:build linux

package torture

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// swapUntilStopped is the unprivileged process. In its working directory it
// swaps the first argument with each of the others and back, until its input ends.
func swapUntilStopped() {
	stop := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		close(stop)
	}()
	fmt.Println("ready")
	rng := seeded(len(os.Args))
	// Without pauses next to no run would get as far as its writes.
	for swaps := 0; ; swaps += 2 {
		other := os.Args[2+rng.IntN(len(os.Args)-2)]
		for range 2 {
			if err := unix.Renameat2(unix.AT_FDCWD, os.Args[1], unix.AT_FDCWD, other, unix.RENAME_EXCHANGE); err != nil {
				fmt.Println(err)
				os.Exit(1)
			}
			time.Sleep(time.Duration(rng.IntN(2)<<rng.IntN(14)) * time.Microsecond)
		}
		select {
		case <-stop:
			fmt.Println(swaps)
			os.Exit(0)
		default:
		}
	}
}

// startSwapping starts that process as alice. stop returns how often it swapped.
func (m *machine) startSwapping(dir string, names ...string) (stop func() int) {
	self, program := "/proc/self/exe", filepath.Join(m.dir, "swap")
	if _, err := os.Stat(program); err != nil { // alice cannot reach the test binary where it is
		data, err := os.ReadFile(self)
		must(m.t, err)
		must(m.t, os.WriteFile(program, data, 0o755))
	}
	cmd := testenv.CommandWithin(m.t, time.Hour, program, names...)
	cmd.Dir, cmd.Env = dir, []string{roleVar + "=swap"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: alice, Gid: alice}}
	in, err := cmd.StdinPipe()
	must(m.t, err)
	pipe, err := cmd.StdoutPipe()
	must(m.t, err)
	if err := cmd.Start(); os.IsPermission(err) {
		testenv.Missing(m.t, "this test needs a temporary directory that others can run programs from")
	} else {
		must(m.t, err)
	}
	out := bufio.NewReader(pipe)
	_, err = out.ReadString('\n')
	must(m.t, err)
	return func() (swaps int) {
		in.Close()
		_, err := fmt.Fscan(out, &swaps)
		must(m.t, err)
		must(m.t, cmd.Wait())
		return swaps
	}
}

// TestConfinement is not parallel, as a program cannot be started while another
// test's fork still holds it open for writing.
func TestConfinement(t *testing.T) {
	testenv.NeedRoot(t)
	m := newMachine(t)
	must(t, os.Chmod(m.dir, 0o755))
	// Each place that a link leads to looks like the directory, so a write would go through.
	for _, dir := range []string{"../outside", "etc", "home/bob"} {
		rootfstest.Make(t, m.root, dir+"/f0=keep", dir+"/sub/f1=keep")
	}
	must(t, os.Chown(m.at("home/bob"), bob, bob))
	links := map[string]string{"host": m.dir + "/outside", "up": "../../../outside", "absolute": "/etc", "relative": "../../etc", "bob": "../bob"}
	elsewhere := func() rootfstest.Snapshot {
		s := rootfstest.Take(t, m.root, "home/alice", "var")
		delete(s, "home")
		for name, n := range rootfstest.Take(t, m.dir+"/outside") {
			s["../outside/"+name] = n
		}
		s["../outside"] = rootfstest.Look(t, m.dir+"/outside")
		return s
	}
	before, codes, swaps := elsewhere(), map[int]int{}, 0
	owner := fmt.Sprintf(`"owner":["%d","%d"]`, alice, alice)
	entries := []string{entry("home/alice/d/sub", `"type":"directory","aclunix":"0777",`+owner, ""), symlink("home/alice/d/link", "f0")}
	for i := range 12 {
		entries = append(entries, entry(fmt.Sprintf("home/alice/d/%sf%d", []string{"", "sub/", "new/"}[i%3], i), owner, "written"))
	}
	m.setBundle(entries...)

	const runsEach = 10
	for range share(3, 200) {
		home := m.at("home/alice")
		must(t, os.RemoveAll(home))
		rootfstest.Make(t, home, "d/f0=old", "d/sub/f1=old")
		names := []string{"d"}
		for name, target := range links {
			rootfstest.Make(t, home, name+" -> "+target)
			names = append(names, name)
		}
		for _, name := range append(names, ".", "d/sub") {
			must(t, os.Lchown(filepath.Join(home, name), alice, alice))
		}
		stop := m.startSwapping(home, names...)
		for range runsEach {
			r := m.apply()
			if codes[r.code]++; r.code != 0 && r.code != 1 && r.code != 4 || strings.Contains(r.output, "panic") {
				t.Fatalf("got exit %d:\n%s", r.code, r.output)
			}
			same(t, r.output+"a write went astray", before, elsewhere())
			if r.code == 0 {
				break // the next would have nothing to write
			}
		}
		swaps += stop()
		m.apply().want(t, 0)
	}
	t.Logf("%d swaps; runs by exit code: %v", swaps, codes)
	if full && len(codes) < 3 {
		t.Error("the swaps missed a phase")
	}
}
