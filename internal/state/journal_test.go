//go:build linux

package state

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

// crashed returns a directory as a run that was killed left it, the path and
// content of its journal, and the state after each of the journal's records.
func crashed(t *testing.T) (dir, path string, journal []byte, states []*State) {
	d := create(t)
	s := sample()
	j := d.Journal(s)
	for _, c := range []Change{
		{},
		{Key: "new", Record: &Record{Result: Running, Tries: 1}},
		{Staging: &Staging{".textar-y", []string{"srv"}}, Committed: "late"},
		{Key: "new", Record: &Record{Result: Done, Tries: 1}, Report: &Step{Summary: "a\nb", Result: "failed"}},
	} {
		j.Add(c)
		rootfstest.Must(t, j.Flush())
		read, err := Read(d.Path())
		if !reflect.DeepEqual(read, s) {
			t.Fatalf("read %+v, %v; want %+v", read, err, s)
		}
		states = append(states, read)
	}
	paths, _ := filepath.Glob(filepath.Join(d.Path(), journalPrefix+"*"))
	journal, err := os.ReadFile(paths[0])
	rootfstest.Must(t, err)
	return d.Path(), paths[0], journal, states
}

func TestATornLastRecordIsHarmless(t *testing.T) {
	dir, path, journal, states := crashed(t)
	check := func(torn []byte, records int) {
		t.Helper()
		rootfstest.Must(t, os.Remove(path))
		rootfstest.Must(t, os.WriteFile(path, torn, 0o600))
		if got, err := Read(dir); !reflect.DeepEqual(got, states[records]) {
			t.Fatalf("%q: read %+v, %v", torn, got, err)
		}
	}
	for size := range journal {
		whole := bytes.Count(journal[:size], []byte("\n"))
		check(journal[:size], whole)
		check(append(journal[:size:size], make([]byte, 20)...), whole)
	}
	hole := bytes.Clone(journal)
	clear(hole[len(hole)-30 : len(hole)-10])
	check(hole, 2)
}

func TestADamagedJournalIsAnErrorAndStaysAsItIs(t *testing.T) {
	dir, path, journal, _ := crashed(t)
	hole := bytes.Clone(journal)
	clear(hole[20:30])
	for want, content := range map[string][]byte{
		"line 1": hole,
		"line 2": bytes.Replace(journal, []byte("srv"), []byte("usr"), 1),
		"line 3": bytes.Replace(journal, []byte("failed"), []byte("passed"), 1),
	} {
		rootfstest.Must(t, os.WriteFile(path, content, 0o600))
		_, err := Read(dir)
		if err == nil || !strings.HasPrefix(err.Error(), path+": the state is damaged ("+want) {
			t.Errorf("%s: got %v", want, err)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(after, content) {
			t.Errorf("%s: the journal was changed", want)
		}
	}
	rootfstest.Must(t, os.Remove(path))
	if _, err := Read(dir); err == nil || !strings.Contains(err.Error(), "is missing") {
		t.Errorf("with no journal: %v", err)
	}
	rootfstest.Make(t, dir, stateName+`={"version":2,"journal":"../boot.json"}`)
	if _, err := Read(dir); err == nil || !strings.Contains(err.Error(), "names no journal") {
		t.Errorf("with a path for a journal: %v", err)
	}
}

func TestOnlyAStateWithAJournalIsVersion2(t *testing.T) {
	d := create(t)
	j := d.Journal(sample())
	for _, step := range []struct {
		write   func() error
		version string
		files   int
	}{{j.Flush, "2", 2}, {j.End, "1", 1}, {j.Flush, "2", 2}, {d.Clean, "", 0}} {
		rootfstest.Must(t, step.write())
		files := rootfstest.Take(t, d.Path())
		if len(files) != step.files || step.files > 0 && !strings.HasPrefix(files[stateName].Content, `{"version":`+step.version) {
			t.Errorf("got %v, want version %s", files, step.version)
		}
	}
}

func FuzzJournal(f *testing.F) {
	f.Add([]byte(`[{"key":"k","record":{"result":"done"}},{"index":-1,"report":{}},{"index":1,"report":{}}]`))
	f.Fuzz(func(t *testing.T, changes []byte) {
		s := sample()
		_ = s.replay(changes)
		if _ = s.replay(append(append(append(checksum(changes), ' '), changes...), '\n')); len(s.Last.Steps) != 1 {
			t.Errorf("the run has %d steps", len(s.Last.Steps))
		}
	})
}
