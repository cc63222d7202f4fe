//go:build vmtest && linux

package vmtest

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/textar"
)

// This file has the bundles of the crash test, and what must hold of a root that is getting one.

const (
	crashDir     = "srv/crash"
	crashFiles   = 40
	crashScripts = 3
)

// A release is one of a series of bundles, each of which updates the one before.
// Release 0 is what the image holds.
type release int

func (r release) date() time.Time { return time.Date(2020, 1, int(r), 0, 0, 0, 0, time.UTC) }

// A file is what is compared of a file or a link. The zero value is a missing one.
type file struct {
	mode    fs.FileMode
	content string
}

// files returns a release's files. Each release changes all that the last one
// had, and adds a directory. Most span several blocks, so that a tear would show.
func (r release) files() map[string]file {
	files := map[string]file{}
	add := func(name string, lines int) {
		mode := []fs.FileMode{0o644, 0o640}[r%2]
		files[crashDir+"/"+name] = file{mode, strings.Repeat(fmt.Sprintf("release %d of %s\n", r, name), lines)}
	}
	for i := range crashFiles {
		if r > 0 || i%2 == 0 {
			add(fmt.Sprint("file", i), 1+20*i)
		}
	}
	for i := range r {
		add(fmt.Sprintf("dir%d/file", i), 500)
		files[crashDir+"/link"] = file{fs.ModeSymlink, fmt.Sprint("file", r)}
	}
	return files
}

// trace is the file to which a script adds a line. No script flushes: that is the agent's job.
func (r release) trace(script int) string { return fmt.Sprintf("srv/ran-%d-%d", r, script) }

func (r release) bundle(t *testing.T) string {
	var b bytes.Buffer
	w, files := textar.NewWriter(&b, textar.Control{CreationDate: r.date()}), r.files()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if f := files[name]; f.mode == fs.ModeSymlink {
			must(t, w.WriteEntry(&textar.Header{Name: name, Type: textar.TypeSymlink, Target: f.content}, nil))
		} else {
			must(t, w.WriteEntry(&textar.Header{Name: name, Mode: f.mode, HasMode: true}, []byte(f.content)))
		}
	}
	for i := range crashScripts {
		e := script(fmt.Sprintf("%d-%d.sh", r, i), "echo ran >>/"+r.trace(i))
		must(t, w.WriteEntry(&e.Header, []byte(e.Content)))
	}
	must(t, w.Close())
	return sign(t, b.Bytes())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// readFiles returns the files and links under root, and the directories with no content.
func readFiles(t *testing.T, root string) map[string]file {
	files := map[string]file{}
	must(t, fs.WalkDir(os.DirFS(root), ".", func(name string, e fs.DirEntry, err error) error {
		path := filepath.Join(root, name)
		switch {
		case err != nil:
		case e.IsDir():
			files[name] = file{mode: fs.ModeDir}
		case e.Type() == fs.ModeSymlink:
			path, err = os.Readlink(path)
			files[name] = file{fs.ModeSymlink, path}
		default:
			info, err := e.Info()
			must(t, err)
			data, err := os.ReadFile(path)
			must(t, err)
			files[name] = file{info.Mode(), string(data)}
		}
		return err
	}))
	return files
}

// A goal is a release, and the names by which the state knows its parts.
type goal struct {
	release
	digest  string
	scripts []string // the keys of their records, in order
}

// goalFrom takes the names from the state at the end of a run that was not cut.
func goalFrom(r release, end *state.State) goal {
	keys := slices.SortedFunc(maps.Keys(end.Steps), func(a, b string) int { return end.Steps[a].Started.Compare(end.Steps[b].Started) })
	return goal{r, end.Progress.Bundle, keys[len(keys)-crashScripts:]}
}

// The ways in which a crash may break the promise.
var (
	errTorn       = errors.New("a file is neither old nor new")
	errDamaged    = errors.New("the state cannot be read")
	errAhead      = errors.New("the state is ahead of the disk")
	errOldDate    = errors.New("new files stand with an old date")
	errUnfinished = errors.New("the next run did not finish the job")
)

// progress is how far a root has come towards a goal.
type progress struct {
	oldFiles, newFiles int
	complete           bool
	done               [crashScripts]bool
	runs               [crashScripts]int
	litter             []string
}

func (p progress) amongRenames() bool { return p.oldFiles > 0 && p.newFiles > 0 }

// inspect checks what must hold at any moment.
func (g goal) inspect(t *testing.T, root string) (p progress, faults error) {
	found, before := readFiles(t, root), (g.release - 1).files()
	for name, want := range g.files() {
		switch got := found[name]; got {
		case want:
			p.newFiles++
		case before[name]:
			p.oldFiles++
		default:
			faults = fmt.Errorf("%w: %s has %d bytes and the mode %v", errTorn, name, len(got.content), got.mode)
		}
	}
	for i := range crashScripts {
		p.runs[i] = strings.Count(found[g.trace(i)].content, "ran\n")
	}

	dir := filepath.Join(root, state.DefaultDir)
	s, stateErr := state.Read(dir)
	record, err := state.ReadBoot(dir)
	if record != nil {
		_, err = record.ReadBundle(dir)
	}
	if err = errors.Join(stateErr, err); err != nil {
		return p, errors.Join(faults, fmt.Errorf("%w: %w", errDamaged, err))
	}
	for name := range found {
		inState, isState := strings.CutPrefix(name, state.DefaultDir+"/")
		needed := slices.Contains([]string{"state.json", "boot.json", state.LogName}, inState) || slices.Contains(attachments(s, record), inState)
		if strings.Contains(name, "/.textar") || isState && !needed {
			p.litter = append(p.litter, name)
		}
	}
	if date := s.Dates["unlimited"]; p.newFiles > 0 && !date.Equal(g.date()) {
		faults = errors.Join(faults, fmt.Errorf("%w, %v", errOldDate, date))
	}
	current := s.Progress.Bundle == g.digest
	p.complete = current && s.Progress.Complete
	if (p.complete || current && len(s.Progress.Committed) > 0) && p.newFiles != len(g.files()) {
		faults = errors.Join(faults, fmt.Errorf("%w: it calls the files committed, and %d are new", errAhead, p.newFiles))
	}
	for i, key := range g.scripts {
		if p.done[i] = s.Steps[key].Result == state.Done; (p.done[i] || p.complete) && p.runs[i] == 0 {
			faults = errors.Join(faults, fmt.Errorf("%w: it calls script %d done, and what that wrote is missing", errAhead, i))
		}
	}
	return p, faults
}

// inspectFinished checks a root after the run that followed a crash.
func (g goal) inspectFinished(t *testing.T, root string, atCrash progress) error {
	p, faults := g.inspect(t, root)
	if !p.complete || len(p.litter) > 0 {
		faults = errors.Join(faults, fmt.Errorf("%w: %+v", errUnfinished, p))
	}
	for i, done := range atCrash.done {
		if done && p.runs[i] != atCrash.runs[i] {
			faults = errors.Join(faults, fmt.Errorf("script %d was recorded as done, and ran again", i))
		}
	}
	return faults
}

// attachments names the stored bundle, and what is kept for a rollback.
func attachments(s *state.State, record *state.Boot) (names []string) {
	for ; record != nil; record = record.Previous {
		names = append(names, "bundle-"+record.Bundle)
	}
	if s.Update != nil {
		for _, kept := range s.Update.Kept {
			names = append(names, kept.Name())
		}
	}
	return names
}
