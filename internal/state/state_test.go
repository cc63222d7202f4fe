//go:build linux

package state

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

func create(t *testing.T) *Dir {
	t.Helper()
	d, err := Create(t.Context(), filepath.Join(t.TempDir(), "var/state"), nil)
	rootfstest.Must(t, err)
	t.Cleanup(d.Close)
	return d
}

func sample() *State {
	s, when := New(), time.Unix(1e9, 0).UTC()
	s.Instance, s.Salt, s.Dates["unlimited"] = "i-1", "salt", when
	s.Steps["once"] = Record{Result: Done, Tries: 1, Lasting: true, Started: when}
	s.Steps["instance"] = Record{Result: Failed, Tries: 2, Started: when}
	s.Progress = Progress{Bundle: "b", Committed: []string{"files"}}
	s.Staging = []Staging{{".textar-x", []string{"etc"}}}
	s.Last = &Run{Result: Running, PID: 1, Started: when, Steps: []Step{{Summary: "write", Result: "done"}}}
	return s
}

func TestSavedFilesAreWholeAndPrivate(t *testing.T) {
	d := create(t)
	rootfstest.Make(t, d.Path(), tempName+"=left by a crash")
	rootfstest.Must(t, errors.Join(d.Save(sample()), d.Journal(nil).Reserve(), d.SaveBoot(&Boot{}, []byte("1")), d.SaveBoot(&Boot{}, []byte("2"))))
	if got, err := Read(d.Path()); !reflect.DeepEqual(got, sample()) {
		t.Errorf("read %+v, %v", got, err)
	}
	boot, err := ReadBoot(d.Path())
	rootfstest.Must(t, err)
	if data, err := boot.ReadBundle(d.Path()); string(data) != "2" {
		t.Errorf("read the bundle %q, %v", data, err)
	}
	files := rootfstest.Take(t, filepath.Dir(d.Path()))
	for name, n := range files {
		if n.Mode&0o077 != 0 || len(files) != 4 {
			t.Errorf("%s, one of %d, has the mode %o", name, len(files), n.Mode)
		}
	}

	rootfstest.Make(t, d.Path(), bundlePrefix+boot.Bundle+"=3", "bundle-notes=mine", formattingName+"=start=0")
	if _, err := boot.ReadBundle(d.Path()); err == nil {
		t.Error("a changed bundle was read")
	}
	rootfstest.Must(t, d.Clean())
	if left := rootfstest.Take(t, d.Path()); len(left) != 1 || left["bundle-notes"].Content != "mine" {
		t.Errorf("Clean left %v", left)
	}
}

func TestDamagedState(t *testing.T) {
	for content, want := range map[string]string{
		"": "damaged", "null": "damaged", `{"version":1,"ste`: "damaged", `{"version":1,"steps":[]}`: "damaged", `{"version":3,"steps":[]}`: "upgrade",
	} {
		dir := t.TempDir()
		rootfstest.Make(t, dir, stateName+"="+content)
		if _, err := Read(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func TestLockTakesTurns(t *testing.T) {
	first := create(t)
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := Lock(ctx, first.Path(), cancel); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	second, err := Lock(t.Context(), first.Path(), first.Close)
	rootfstest.Must(t, err)
	second.Close()
}

func TestANewInstanceKeepsOnlyLastingSteps(t *testing.T) {
	s := sample()
	s.BecomeInstance("", false)
	if s.BecomeInstance("i-1", false); !reflect.DeepEqual(s, sample()) {
		t.Errorf("the same instance became %+v", s)
	}
	if s.BecomeInstance("i-2", false); len(s.Steps) != 1 || s.Steps["once"].Result != Done || len(s.Dates) > 0 || s.Progress.Bundle != "" {
		t.Errorf("another instance has %+v", s)
	}
}

// FuzzState checks that any state either is refused, or can be used and saved,
// and that sweeping by it removes only temporary directories.
func FuzzState(f *testing.F) {
	f.Add([]byte(`{"version":1,"instance":"i","dates":{"u":"2001-09-09T01:46:40Z"},"steps":{"k":{"result":"done","input":"x","tries":1}},
		"progress":{"bundle":"b","committed":["files"]},"last":{"result":"running","pid":1,"steps":[{"summary":"s","seconds":1.5}]}}`))
	f.Add([]byte(`{"version":1,"staging":[{"name":".textar-x","dirs":["etc","../..","/"]},{"name":"etc","dirs":["."]}],"dates":null}`))
	f.Add([]byte(`{"version":1,"source":"ec2","bundle":"` + Digest(nil) + `","accepted":"2001-09-09T01:46:40+01:00"}`))
	f.Add([]byte(`{"version":1,"dates":{"u":"2001-09-09T01:46:40+24:00"}}`))
	dir := f.TempDir()
	rootfstest.Make(f, dir, "root/etc/keep=1")
	root, err := rootfs.Open(filepath.Join(dir, "root"))
	rootfstest.Must(f, err)
	f.Cleanup(func() { root.Close() })
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, name := range []string{stateName, bootName} {
			_ = os.Remove(filepath.Join(dir, name)) // rewriting it in place would wait for the disk
			rootfstest.Must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		}
		if b, _ := ReadBoot(dir); b != nil {
			if _, err := b.ReadBundle(dir); !errors.Is(err, os.ErrNotExist) || strings.ContainsAny(b.Bundle, "/.") {
				t.Errorf("the bundle %q gave %v", b.Bundle, err)
			}
		}
		s, err := Read(dir)
		if err != nil {
			if !strings.HasPrefix(err.Error(), filepath.Join(dir, stateName)+": ") {
				t.Errorf("the error names no file: %v", err)
			}
			return
		}
		if s.Last != nil {
			s.Last.Abandoned()
		}
		s.Steps["k"], s.Dates["k"], s.Scratch = Record{}, time.Time{}, nil // those are the host's paths
		rootfstest.Must(t, s.Sweep(root))
		rootfstest.Look(t, filepath.Join(dir, "root/etc/keep"))
		_, err = json.Marshal(s)
		rootfstest.Must(t, err)
	})
}
