//go:build linux

package torture

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

const jobDirs, jobFiles, jobScripts = 10, 400, 5

// A job replaces several hundred files and runs scripts, which note each of
// their runs beside the root.
type job struct {
	*machine
	args      []string
	old, want rootfstest.Snapshot
	took      time.Duration
}

func newJob(t *testing.T) *job {
	j := &job{machine: newMachine(t)}
	entries := []string{
		typed("hook", "text/cloud-boothook", "echo hook >> ../ran"), symlink("d0/link", "f0"),
		entry("d1", `"type":"directory","aclunix":"0750"`, ""), entry("new/deep/file", `"aclunix":"0600"`, "new"),
	}
	for i := range jobFiles {
		entries = append(entries, entry(fmt.Sprintf("d%d/f%d", i%jobDirs, i), "", strings.Repeat(fmt.Sprintln("new", i), 1+i*3)))
	}
	for i := range jobScripts {
		entries = append(entries, script(fmt.Sprint("script", i), `echo "$TEXTAR_FILENAME" >> ../ran; echo done > "$TEXTAR_FILENAME.out"`))
	}
	j.setBundle(entries...)
	j.reset()
	j.old = j.tree().Alike()
	start := time.Now()
	j.apply().want(t, 0)
	j.want, j.took = j.tree().Alike(), time.Since(start)
	return j
}

func (j *job) reset() {
	must(j.t, os.RemoveAll(j.root))
	specs := []string{"../ran=", "d0/link -> old", state.DefaultDir + "/"}
	for i := range jobFiles {
		specs = append(specs, fmt.Sprintf("d%d/f%d=old %d", i%jobDirs, i, i))
	}
	rootfstest.Make(j.t, j.root, specs...)
}

// interrupt signals the agent at a seeded moment. Some are times. Others are
// counts of what it has done, or its shortest phases would seldom be hit.
func (j *job) interrupt(rng *rand.Rand, signal syscall.Signal) result {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(j.t, err)
	events := os.NewFile(uintptr(fd), "inotify")
	dirs, _ := filepath.Glob(j.at("d*"))
	moments := []struct {
		dirs  []string
		mask  uint32
		count int
	}{
		{}, // a time
		{dirs, unix.IN_CREATE | unix.IN_DELETE, 2 * jobDirs},                 // a staging directory comes or goes
		{dirs, unix.IN_MOVED_TO, jobFiles},                                   // a file is renamed
		{[]string{j.at(state.DefaultDir)}, unix.IN_MODIFY, 2*jobScripts + 4}, // the state is being written
	}
	moment := moments[rng.IntN(len(moments))]
	for _, dir := range moment.dirs {
		_, err := unix.InotifyAddWatch(fd, dir, moment.mask)
		must(j.t, err)
	}
	left, delay := 0, time.Duration(rng.Float64()*float64(j.took))
	if moment.count > 0 {
		left, delay = 1+rng.IntN(moment.count), 0
	}

	p, sent := j.command(j.args...).start(), make(chan struct{})
	go func() {
		defer close(sent)
		time.Sleep(delay)
		for buf := make([]byte, 64<<10); left > 0; {
			n, err := events.Read(buf)
			if err != nil {
				return
			}
			for i := 0; i < n; left-- {
				i += unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(buf[i+12:]))
			}
		}
		_ = p.Process.Signal(signal)
	}()
	r := p.wait()
	events.Close()
	<-sent
	return r
}

// whole checks each file, and says how far the run had come.
func (j *job) whole() string {
	now, fresh := j.tree().Alike(), 0
	for name, want := range j.want {
		if want.Type.IsDir() || strings.HasSuffix(name, ".out") {
			continue
		}
		if now[name] == want {
			fresh++
		} else if now[name] != j.old[name] {
			j.t.Fatalf("%s is neither old nor new: %v", name, now[name])
		}
	}
	switch {
	case fresh == 0:
		return "all old"
	case fresh < jobFiles+2:
		return "some new"
	}
	return "all new"
}

// finish runs the agent to its end, and checks the outcome.
func (j *job) finish() {
	journal, err := state.Read(j.at(state.DefaultDir))
	must(j.t, err)
	before := j.read("../ran")
	j.run(j.args...).want(j.t, 0)
	same(j.t, "the job was not finished", j.want, j.tree().Alike())

	var done []string
	if journal.Last != nil {
		for _, s := range journal.Last.Steps {
			if strings.HasSuffix(s.Result, "done") {
				done = append(done, s.Entry)
			}
		}
	}
	for i := range jobScripts {
		name := fmt.Sprint("script", i)
		if was, is := strings.Count(before, name), strings.Count(j.read("../ran"), name); is == 0 || slices.Contains(done, name) && is != was {
			j.t.Fatalf("%s ran %d times and then %d; recorded as done were %v", name, was, is-was, done)
		}
	}
	for _, path := range append(journal.Scratch, j.at(state.DefaultDir+"/write.tmp")) {
		if _, err := os.Lstat(path); err == nil {
			j.t.Fatalf("%s is left", path)
		}
	}
}

func TestKills(t *testing.T) {
	t.Parallel()
	j, found, kills := newJob(t), map[string]int{}, 0
	for seed := 0; kills < share(4, 200); seed++ {
		rng := seeded(seed)
		j.reset()
		j.args = []string{[]string{j.bundle, "boot"}[seed%2]}
		for range 1 + seed%3/2 { // at times the recovery is killed too
			if r := j.interrupt(rng, syscall.SIGKILL); r.code != -1 {
				r.want(t, 0)
			} else {
				kills++
				found[j.whole()]++
			}
		}
		j.finish()
	}
	t.Logf("%d kills left the files: %v", kills, found)
	if full && len(found) < 3 {
		t.Error("the kills missed a phase")
	}
}

func TestSIGTERM(t *testing.T) {
	t.Parallel()
	j, found := newJob(t), map[string]int{}
	j.args = []string{j.bundle}
	for seed := range share(2, 50) {
		j.reset()
		r := j.interrupt(seeded(seed), syscall.SIGTERM)
		if r.code > 0 {
			r.want(t, 1, "stopped by SIGTERM")
		}
		stage := j.whole()
		if found[stage]++; stage == "all old" {
			same(t, "the tree is not as it was", j.old, j.tree().Alike())
		}
		for name := range j.tree() {
			if stage == "some new" || strings.Contains(name, ".textar-") {
				t.Fatalf("seed %d: the files are %s, with %s", seed, stage, name)
			}
		}
		j.finish()
	}
	t.Logf("the signals left the files: %v", found)
}

func TestAgentsAtOnce(t *testing.T) {
	t.Parallel()
	rounds := share(2, 50)
	for round := range rounds {
		m := newMachine(t)
		must(t, os.Remove(m.root)) // they race to make the root and the state too
		var agents []*process
		for _, who := range []string{"a", "b", "c"} {
			entries := []string{script("once", "echo once >> ../ran"), script(who, "mkdir ../turn && cat d*/f* | uniq >> ../ran && rmdir ../turn")}
			for i := range 100 {
				entries = append(entries, entry(fmt.Sprintf("d%d/f%d", i%5, i), "", who))
			}
			m.bundle = filepath.Join(m.dir, who)
			m.setBundle(entries...)
			agents = append(agents, m.command(m.bundle))
		}
		for _, p := range agents {
			p.start()
		}
		for _, p := range agents {
			p.wait().want(t, 0)
		}
		ran := strings.Fields(m.read("../ran"))
		if slices.Sort(ran); strings.Join(ran, " ") != "a b c once" || len(m.tree()) != 105 {
			t.Fatalf("round %d: the scripts saw %v, and the tree has %d paths", round, ran, len(m.tree()))
		}
	}
	t.Logf("%d rounds of 3 agents", rounds)
}
