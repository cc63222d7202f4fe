//go:build vmtest && linux

package vmtest

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/writelog"
)

const (
	crashSeed = 20260101
	// crashDiskSize leaves the root room to grow. It has grown once it passes grownSize.
	crashDiskSize = 3 * GiB
	grownSize     = crashDiskSize - 256*MiB
	// guestRunEvery says which of the different trees get their next run in the guest too.
	guestRunEvery = 12
)

// missingFlushes are taken out of the agent in turn, to show that the checks notice.
var missingFlushes = []struct {
	name, file, call string
	want             error
}{
	{"before_the_renames", "internal/files/rootfs/commit.go", "tx.flush(); err != nil", errTorn},
	{"after_a_script", "dispatch/apply.go", "r.target.root.Sync(); syncErr != nil", errAhead},
	{"of_a_state_file", "internal/state/replica.go", "f.Sync(); err != nil", errDamaged},
}

// buildFaultyAgent builds an agent that skips the flush named in $SKIP_FLUSH.
func buildFaultyAgent(t *testing.T) string {
	top, err := moduleDir()
	must(t, err)
	dir, overlay := t.TempDir(), map[string]string{}
	for _, f := range missingFlushes {
		path := filepath.Join(top, f.file)
		source, err := os.ReadFile(path)
		must(t, err)
		call, test, _ := strings.Cut(f.call, "; ")
		if !strings.Contains(string(source), f.call) {
			t.Fatalf("%s no longer has %q", f.file, f.call)
		}
		changed := strings.Replace(string(source), f.call,
			fmt.Sprintf(`func() error { if faulty.Getenv("SKIP_FLUSH") == %q { return nil }; return %s }(); %s`, f.name, call, test), 1)
		must(t, writeFile(dir, f.name, strings.Replace(changed, "import (", `import (faulty "os"`, 1)))
		overlay[path] = filepath.Join(dir, f.name)
	}
	doc, err := json.Marshal(map[string]map[string]string{"Replace": overlay})
	must(t, err)
	must(t, writeFile(dir, "overlay.json", string(doc)))
	return buildForGuest(t, "-overlay", filepath.Join(dir, "overlay.json"), filepath.Join(top, "cmd/textar-agent"))
}

// buildForGuest returns the content of a program.
func buildForGuest(t *testing.T, args ...string) string {
	path := filepath.Join(t.TempDir(), "program")
	mustRun(t, append([]string{"env", "CGO_ENABLED=0", "GOARCH=amd64", "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", path}, args...)...)
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

// crashGuest holds release 0, and finds release 1 at its first boot.
func crashGuest(t *testing.T) guest {
	g := guest{policy: "boot: {sources: [file], updates: apply, grow_root: true}\n", setup: "chmod +x /opt/committer /opt/faulty-agent", files: map[string]string{
		"opt/committer":                  buildForGuest(t, "./testdata/committer"),
		"opt/faulty-agent":               buildFaultyAgent(t),
		"etc/textar-agent/bundle.textar": release(1).bundle(t),
	}}
	for name, f := range release(0).files() {
		g.files[name] = f.content
	}
	for i := range 1 + len(missingFlushes) {
		g.files[fmt.Sprintf("opt/%d.textar", 2+i)] = release(2 + i).bundle(t)
	}
	return g
}

// A recording is the writes of one guest, which applies one release after another.
type recording struct {
	guest  *Machine
	log    *writelog.Reader
	epochs []writelog.Epoch
}

// A span is the epochs of one run, from first up to the end of epochs.
type span struct {
	goal
	first  int
	epochs []writelog.Epoch
}

func (r *recording) catchUp(t *testing.T) {
	epochs, err := r.log.Read()
	must(t, err)
	r.epochs = append(r.epochs, epochs...)
}

// spanSince is for when a run has just ended.
func (r *recording) spanSince(t *testing.T, first int, applied release) span {
	r.catchUp(t)
	var end state.State
	must(t, json.Unmarshal([]byte(r.guest.Run("cat /"+state.DefaultDir+"/state.json")), &end))
	return span{goalFrom(applied, &end), first, r.epochs}
}

func (r *recording) update(t *testing.T, to release, agent string) span {
	r.guest.Run(fmt.Sprintf("cp /opt/%d.textar /etc/textar-agent/bundle.textar; sync", to))
	r.catchUp(t)
	first := len(r.epochs)
	r.guest.Run(fmt.Sprintf("/opt/committer /%s env %s boot", crashDir, agent))
	return r.spanSince(t, first, to)
}

// TestCrashStates records a first boot that grows the root, and then an update.
// It checks the disk that a power cut would leave at every flush, and between them.
func TestCrashStates(t *testing.T) {
	Need(t)
	g := crashGuest(t)
	for _, c := range []struct {
		filesystem string
		states     int // the least for each run
		// boots picks the crash that is booted for real.
		boots func(outcome) bool
	}{
		{"ext4", 400, func(o outcome) bool { return o.partition > RootSize && o.size < grownSize }},
		{"xfs", 150, outcome.amongRenames},
	} {
		t.Run(c.filesystem, func(t *testing.T) {
			g.layout = Layout{Table: "gpt", Filesystem: c.filesystem}
			disk := newDisk(t, g.image)
			must(t, os.Truncate(disk.image.path, crashDiskSize))
			disk.Resize(t, crashDiskSize)
			crashed := newCrashedDisk(t, g.layout, crashDiskSize)

			r := &recording{log: disk.Record(t)}
			r.guest = disk.Start(t, Boot{Drives: []*Drive{crashed.Drive, crashed.out}})
			r.guest.finished(true)
			firstBoot := r.spanSince(t, 0, 1)
			update := r.update(t, 2, "textar-agent")
			var faulty []span
			for i, f := range missingFlushes {
				faulty = append(faulty, r.update(t, release(3+i), "SKIP_FLUSH="+f.name+" /opt/faulty-agent"))
			}

			crashed.fill(t, disk.image.path, r.guest)
			e := &examiner{disk: crashed, boots: c.boots}
			e.examineAll(t, "first boot", firstBoot, c.states)
			if tally := e.examineAll(t, "update", update, c.states); tally.amongRenames < crashFiles/2 {
				t.Errorf("only %d different trees came from among the renames", tally.amongRenames)
			}
			for i, f := range missingFlushes {
				e.expectFault(t, "no flush "+f.name, faulty[i], f.want)
			}

			// The whole log must give the very disk that the guest left. That shows
			// that the log misses no write, and that no check left a trace.
			must(t, r.guest.qemu.Process.Signal(syscall.SIGTERM))
			r.guest.Wait()
			r.catchUp(t)
			_, err := crashed.replay.Set(r.epochs, writelog.Crash{Flushed: len(r.epochs)})
			must(t, err)
			if err := crashed.compare(&disk.Drive); err != nil {
				t.Error(err)
			}
			e.bootSample(t, disk)
		})
	}
}

// An outcome is what a crash left.
type outcome struct {
	progress
	root            string // a dump of the files
	partition, size int64
}

// An examiner checks the crashes of one recording, in order.
type examiner struct {
	disk  *crashedDisk
	boots func(outcome) bool
	// sample is the crash that boots picked.
	sample struct {
		path string
		goal goal
		outcome
	}
}

// examine puts the disk through a crash, and makes the checks that need no next run.
func (e *examiner) examine(t *testing.T, s span) (o outcome, err error) {
	if o.partition, err = e.disk.partitionSize(t); err != nil {
		return o, err
	}
	if o.root, o.size, err = e.disk.dump(t); err != nil {
		return o, err
	}
	if o.size > o.partition {
		return o, fmt.Errorf("the filesystem has %d bytes, and its partition %d", o.size, o.partition)
	}
	o.progress, err = s.inspect(t, o.root)
	return o, err
}

func (e *examiner) set(t *testing.T, s span, c writelog.Crash) uint64 {
	fingerprint, err := e.disk.replay.Set(s.epochs, c)
	must(t, err)
	return fingerprint
}

// A tally counts different crash states, and what was done with them.
type tally struct {
	flushes, states, trees, amongRenames, guestRuns, faults int
}

// examineAll checks at least a number of different disks.
func (e *examiner) examineAll(t *testing.T, name string, s span, atLeast int) tally {
	count := tally{flushes: len(s.epochs) - s.first}
	disks, trees, sizes := map[uint64]bool{}, map[[sha256.Size]byte]bool{}, map[string]bool{}
	for c := range writelog.Crashes(s.epochs, s.first, e.crashesPerEpoch(t, s, atLeast), crashSeed) {
		if fingerprint := e.set(t, s, c); !isNew(disks, fingerprint) {
			continue
		}
		count.states++
		table := e.disk.table(t)
		o, err := e.examine(t, s)
		if err == nil && e.sample.path == "" && e.boots(o) {
			e.set(t, s, c)
			e.sample.path, e.sample.goal, e.sample.outcome = filepath.Join(t.TempDir(), "sample.img"), s.goal, o
			mustRun(t, "cp", "--sparse=always", e.disk.path, e.sample.path)
		}
		// Most crashes differ only in what recovery throws away, and the same files need only one next run.
		inGuest := err == nil && isNew(sizes, fmt.Sprint(table, o.size))
		if err == nil && isNew(trees, sha256.Sum256(fmt.Append(nil, readFiles(t, o.root)))) {
			if count.trees++; o.amongRenames() {
				count.amongRenames++
			}
			inGuest = inGuest || count.trees%guestRunEvery == 0
			if err = nextRunOnHost(o.root); err == nil {
				err = s.inspectFinished(t, o.root, o.progress)
			}
		}
		if err == nil && inGuest {
			count.guestRuns++
			e.set(t, s, c)
			err = e.finishInGuest(t, s.goal, o)
		}
		if err != nil {
			if count.faults++; count.faults <= 10 {
				t.Errorf("%s, %v: %v", name, c, err)
			}
		}
	}
	t.Logf("%s: %+v", name, count)
	e.set(t, s, writelog.Crash{Flushed: len(s.epochs)})
	if last, err := e.examine(t, s); err != nil || !last.complete || last.size < grownSize {
		t.Errorf("%s: the run had ended, and its last flush left %+v (%v)", name, last, err)
	}
	return count
}

func isNew[K comparable](seen map[K]bool, key K) bool {
	was := seen[key]
	seen[key] = true
	return !was
}

// discard stands in for the copy of a disk, when crashes are only counted.
type discard struct{}

func (discard) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }

// crashesPerEpoch returns how many crashes in each epoch give enough different disks.
func (e *examiner) crashesPerEpoch(t *testing.T, s span, atLeast int) int {
	for n := 1; n < 100; n++ {
		replay, disks := writelog.NewReplay(e.disk.original, discard{}), map[uint64]bool{}
		for c := range writelog.Crashes(s.epochs, s.first, n, crashSeed) {
			fingerprint, err := replay.Set(s.epochs, c)
			must(t, err)
			disks[fingerprint] = true
		}
		if len(disks) >= atLeast {
			return n
		}
	}
	t.Fatalf("the run's writes do not give %d different disks", atLeast)
	return 0
}

func (e *examiner) finishInGuest(t *testing.T, g goal, atCrash outcome) error {
	root, size, err := e.disk.dumpInGuest(t, nextRunInGuest)
	if err != nil {
		return err
	}
	if _, err := e.disk.partitionSize(t); err != nil || size < grownSize {
		return errors.Join(err, fmt.Errorf("%w: the filesystem has %d bytes", errUnfinished, size))
	}
	return g.inspectFinished(t, root, atCrash.progress)
}

// expectFault goes through a faulty agent's crashes until one shows the fault.
// It takes only those at flushes, where nothing depends on chance.
func (e *examiner) expectFault(t *testing.T, name string, s span, want error) {
	for c := range writelog.Crashes(s.epochs, s.first, 0, crashSeed) {
		e.set(t, s, c)
		if _, err := e.examine(t, s); errors.Is(err, want) {
			t.Logf("%s: found after %d flushes: %v", name, c.Flushed-s.first, err)
			return
		}
	}
	t.Errorf("%s: no crash showed that %v", name, want)
}

func (e *examiner) bootSample(t *testing.T, recorded *Disk) {
	if e.sample.path == "" {
		t.Fatal("no crash was of the kind to boot")
	}
	m := recorded.WithRoot(&Drive{path: e.sample.path, format: "raw"}).Start(t, Boot{Drives: []*Drive{e.disk.out}})
	m.finished(true)
	m.expect("find / -xdev -name '.textar*'", "")
	root, size := e.disk.unpack(t, m.Run(exportCommand("/", "/dev/vdb")))
	if err := e.sample.goal.inspectFinished(t, root, e.sample.progress); err != nil || size < grownSize {
		t.Errorf("after a boot from %+v, the filesystem has %d bytes: %v", e.sample.outcome, size, err)
	}
}
