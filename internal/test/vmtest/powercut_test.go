//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

const (
	cutFiles   = 400 // the image has an old version of the even ones
	cutScripts = 6
	cutSeed    = 20260101
)

func cutName(i int) string { return fmt.Sprintf("srv/cut/%d/%d", i%7, i) }

// cutContent spans several blocks, so that a torn file would show.
func cutContent(age string, i int) string {
	return strings.Repeat(fmt.Sprintf("%s content of file %d\n", age, i), 100+i)
}

func oldFiles() map[string]string {
	files := map[string]string{}
	for i := 0; i < cutFiles; i += 2 {
		files[cutName(i)] = cutContent("old", i)
	}
	return files
}

// cutBundle announces its phases on the console, for the cuts to be aimed by.
// Its scripts flush nothing: that is the agent's job.
func cutBundle(t *testing.T) string {
	entries := []agenttest.Entry{entry("hook", "text/cloud-boothook", "#!/bin/sh\necho mark:files >/dev/ttyS0\n")}
	for i := range cutFiles {
		entries = append(entries, entry(cutName(i), textar.TypeFile, cutContent("new", i)))
	}
	for i := range cutScripts {
		entries = append(entries, script(fmt.Sprintf("%d.sh", i), fmt.Sprintf("echo mark:script%d >/dev/ttyS0\necho ran >>/srv/cut/script%d", i, i)))
	}
	return signed(t, entries...)
}

func TestPowerCuts(t *testing.T) {
	disk := newDisk(t, shared.base)
	boot := cidata(t, "i-1", cutBundle(t))

	// An uncut boot gives the length of each phase on this host.
	marks := []string{"Starting textar-ag", "mark:files", "mark:script0", fmt.Sprintf("mark:script%d", cutScripts-1)}
	m := disk.Start(t, boot)
	var times []time.Time
	for _, mark := range marks {
		m.WaitFor(mark)
		times = append(times, time.Now())
	}
	m.finished(true)
	m.Kill()

	random := rand.New(rand.NewPCG(cutSeed, 0))
	midway := 0
	// Most cuts go to the phase that writes the files.
	for i, phase := range []int{0, 1, 1, 1, 1, 1, 1, 2, 2, 2} {
		delay := time.Duration(random.Float64() * float64(times[phase+1].Sub(times[phase])))
		t.Run(fmt.Sprint(i+1), func(t *testing.T) {
			disk := newDisk(t, shared.base)
			m := disk.Start(t, boot)
			m.WaitFor(marks[phase])
			began := time.Now()
			// The host may be less busy than it was, so the phase's end is the latest.
			m.shows(marks[phase+1], delay)
			m.Kill()
			delay := time.Since(began)

			cut := inspect(t, disk)
			t.Logf("cut %v after %q: %+v", delay.Round(time.Millisecond), marks[phase], cut)
			if !cut.complete {
				midway++
			}

			m = disk.Start(t, boot)
			m.finished(true)
			m.expect("find / -xdev -name '.textar*'", "")
			m.Kill() // what the status calls done must be on the disk already

			end := inspect(t, disk)
			if !end.complete || end.written != cutFiles || end.done != cutScripts || end.strays != 0 {
				t.Errorf("after the second boot: %+v", end)
			}
			for i := range cut.done {
				if end.runs[i] != 1 {
					t.Errorf("script %d was recorded as done, and has run %d times", i, end.runs[i])
				}
			}
		})
	}
	t.Logf("%d of 10 cuts came before the agent had finished", midway)
	if midway < 8 {
		t.Error("too many cuts came too late to test anything")
	}
}

// findings is how far a disk has come.
type findings struct {
	written, strays     int // files that are new, and files that should not be there
	committed, complete bool
	done                int // scripts that the state calls done
	runs                [cutScripts]int
}

// inspect checks what must hold at any moment: that each file is whole, and
// that the state claims nothing that is not on the disk.
func inspect(t *testing.T, disk *Disk) findings {
	t.Helper()
	root := disk.Dump(t, "srv", state.DefaultDir)
	var f findings
	known := map[string]bool{}
	for i := range cutFiles {
		known[cutName(i)] = true
		data, err := os.ReadFile(filepath.Join(root, cutName(i)))
		switch {
		case string(data) == cutContent("new", i):
			f.written++
		case i%2 == 0 && string(data) == cutContent("old", i), i%2 == 1 && os.IsNotExist(err):
		default:
			t.Errorf("%s is neither old nor new: %d bytes, %v", cutName(i), len(data), err)
		}
	}
	for i := range cutScripts {
		name := fmt.Sprintf("srv/cut/script%d", i)
		known[name] = true
		data, _ := os.ReadFile(filepath.Join(root, name)) // absent until it has run
		f.runs[i] = strings.Count(string(data), "ran\n")
	}
	for name := range strings.Lines(mustRun(t, "find", filepath.Join(root, "srv"), "-type", "f", "-printf", `srv/%P\n`)) {
		if !known[strings.TrimSpace(name)] {
			f.strays++
		}
	}

	dir := filepath.Join(root, state.DefaultDir)
	s, err := state.Read(dir)
	if err != nil {
		t.Fatal(err)
	}
	record, err := state.ReadBoot(dir)
	if err == nil && record != nil {
		_, err = record.ReadBundle(dir)
	}
	if err != nil {
		t.Error(err)
	}
	f.committed, f.complete = len(s.Progress.Committed) > 0, s.Progress.Complete
	for _, step := range s.Steps {
		if step.Result == state.Done {
			f.done++
		}
	}
	if (f.committed || f.complete) && f.written != cutFiles {
		t.Errorf("the state calls the files done, and %d of %d are written", f.written, cutFiles)
	}
	// The scripts run in order, so the first ones are those that are done.
	for i := range min(f.done, cutScripts) {
		if f.runs[i] == 0 {
			t.Errorf("the state calls script %d done, and what it wrote is not on the disk", i)
		}
	}
	return f
}
