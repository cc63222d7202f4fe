//go:build vmtest && linux

package vmtest

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/writelog"
	"github.com/textaragent/textar-agent/textar"
)

// This file replays power cuts during an update that prunes, one that is taken back, and one that changes the keys.

// An edition is one of those bundles.
type edition struct {
	name string
	day  int
	// first and last number its files.
	first, last    int
	fails, rotates bool
}

func (e edition) files() map[string]string {
	files := map[string]string{}
	for i := e.first; i <= e.last; i++ {
		files[fmt.Sprint(crashDir, "/file", i)] = strings.Repeat(fmt.Sprintf("day %d, file %d\n", e.day, i), 1+100*i)
	}
	return files
}

// bundle returns the edition, signed by the keys at some paths.
func (e edition) bundle(t *testing.T, newKey string, keys ...string) string {
	var entries []agenttest.Entry
	for name, content := range e.files() {
		entries = append(entries, entry(name, textar.TypeFile, content))
	}
	if e.rotates {
		entries = append(entries, entry("keys", "application/x-textar-keys", mustRun(t, agent(), "policy", "init", "--rotation", newKey+".pub")+"\n"))
	}
	entries = append(entries, entry("check", "text/x-shellscript-per-boot", fmt.Sprintf("#!/bin/sh\n%t\n", !e.fails)))
	path := filepath.Join(t.TempDir(), "bundle")
	must(t, os.WriteFile(path, agenttest.BundleWith(t, textar.Control{CreationDate: time.Date(2020, 1, e.day, 0, 0, 0, 0, time.UTC)}, entries...), 0o644))
	for _, key := range keys {
		mustRun(t, agent(), "sign", "--key", key+".key", path)
	}
	return mustRun(t, "cat", path) + "\n"
}

// TestCrashWhileUpdating checks the disk that a power cut would leave at every flush, and between them.
func TestCrashWhileUpdating(t *testing.T) {
	Need(t)
	_, err := shared.deb()
	must(t, err)
	dir := t.TempDir()
	oldKey, newKey := filepath.Join(shared.dir, "ops"), filepath.Join(dir, "new")
	mustRun(t, agent(), "keygen", "--no-passphrase", "-o", newKey)
	for _, key := range []string{oldKey, newKey} {
		must(t, writeFile(dir, "by-"+filepath.Base(key), edition{day: 9, first: 1, last: 1}.bundle(t, "", key)))
	}
	current := edition{day: 1, first: 0, last: 7}
	updates := []edition{
		{name: "prune", day: 2, first: 3, last: 9},
		{name: "revert", day: 3, first: 1, last: 6, fails: true},
		{name: "rotation", day: 4, first: 2, last: 8, rotates: true},
		{name: "reverted rotation", day: 5, first: 4, last: 5, fails: true, rotates: true},
	}
	g := guest{
		policy: "boot: {sources: [file]}\nupdates: {prune: true, on_failure: revert}\nsignatures: {rotation: true}\n", setup: "chmod +x /opt/committer",
		files:  map[string]string{"opt/committer": buildForGuest(t, "./testdata/committer"), "etc/textar-agent/bundle.textar": current.bundle(t, "", oldKey)},
		layout: Layout{Table: "gpt", Filesystem: "ext4"},
	}
	for _, e := range updates {
		next, keys := newKey, []string{oldKey}
		if e.rotates {
			keys = append(keys, newKey)
		}
		if e.rotates && e.fails { // this one goes back to the old key
			next = oldKey
		}
		g.files[fmt.Sprint("opt/", e.day)] = e.bundle(t, next, keys...)
	}
	disk := newDisk(t, g.image)
	must(t, os.Truncate(disk.image.path, crashDiskSize))
	disk.Resize(t, crashDiskSize)
	crashed := newCrashedDisk(t, g.layout, crashDiskSize)
	r := &recording{log: disk.Record(t)}
	r.guest = disk.Start(t, Boot{})
	r.guest.finished(true)
	var spans []span
	for _, e := range updates {
		r.guest.Run("sync")
		r.catchUp(t)
		first := len(r.epochs)
		if out, status := r.guest.Try(fmt.Sprintf("/opt/committer /%s textar-agent update /opt/%d", crashDir, e.day)); (status != 0) != e.fails {
			t.Fatalf("%s: exit status %d\n%s", e.name, status, out)
		}
		r.catchUp(t)
		spans = append(spans, span{first: first, epochs: r.epochs})
	}
	crashed.fill(t, disk.image.path, r.guest)
	r.guest.Kill()

	for i, e := range updates {
		c := updateCrash{t: t, from: current, to: e, probes: dir}
		disks, trees, ends := map[uint64]bool{}, map[[sha256.Size]byte]bool{}, map[int]int{}
		for crash := range writelog.Crashes(spans[i].epochs, spans[i].first, 3, crashSeed) {
			fingerprint, err := crashed.replay.Set(spans[i].epochs, crash)
			must(t, err)
			if !isNew(disks, fingerprint) {
				continue
			}
			root, _, err := crashed.dumpOnHost(t)
			if err == nil && isNew(trees, sha256.Sum256(fmt.Append(nil, readFiles(t, root)))) {
				var end edition
				end, err = c.examine(root)
				ends[end.day]++
			}
			if err != nil {
				t.Errorf("%s, %v: %v", e.name, crash, err)
			}
		}
		t.Logf("%s: %d flushes, %d different disks, %d different trees, which end with the days %v", e.name, len(spans[i].epochs)-spans[i].first, len(disks), len(trees), ends)
		if !e.fails {
			current = e
		}
		if len(trees) < 10 || ends[current.day] == 0 {
			t.Errorf("%s: the crashes do not span the update", e.name)
		}
	}
}

// An updateCrash checks the roots that are left between two editions.
type updateCrash struct {
	t        *testing.T
	from, to edition
	// probes holds a later bundle by each key.
	probes string
}

func (c updateCrash) filesIn(root string) map[string]string {
	files := map[string]string{}
	for name, f := range readFiles(c.t, root) {
		if strings.HasPrefix(name, crashDir+"/file") {
			files[name] = f.content
		}
	}
	return files
}

// keysOf returns the names of the keys that can update a root.
func (c updateCrash) keysOf(root string) (keys string) {
	for _, key := range []string{"ops", "new"} {
		if _, err := run(agent(), "update", "--dry-run", "--root", root, "--policy", root+"/etc/textar-agent/policy.yaml", filepath.Join(c.probes, "by-"+key)); err == nil {
			keys += key
		}
	}
	return keys
}

// examine checks a root, gives it the next boot, and returns the edition that it then has.
func (c updateCrash) examine(root string) (edition, error) {
	before, after := c.from.files(), c.to.files()
	for name, content := range c.filesIn(root) {
		if content != before[name] && content != after[name] {
			return edition{}, fmt.Errorf("%w: %s", errTorn, name)
		}
	}
	_, err := run("sh", "-ec", `cp --parents /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') "$1"`, "sh", root)
	must(c.t, err)
	if c.keysOf(root) == "" {
		return edition{}, errors.New("no key can update the machine")
	}
	if err := nextRunOnHost(root); err != nil {
		return edition{}, err
	}

	saved, err := state.Read(filepath.Join(root, state.DefaultDir))
	if err != nil {
		return edition{}, err
	}
	end := c.from
	if saved.History.Of(saved.Progress.Bundle).Date.Day() == c.to.day {
		end = c.to
	}
	wantKey := map[bool]string{false: "ops", true: "new"}[end.rotates]
	switch key := c.keysOf(root); {
	case end.fails || !saved.Progress.Complete || saved.Update.IsOpen() || !maps.Equal(c.filesIn(root), end.files()):
		return end, fmt.Errorf("%w: it has the bundle of day %d, and %d files", errUnfinished, end.day, len(c.filesIn(root)))
	case key != wantKey:
		return end, fmt.Errorf("the key %q can update the machine, want %q", key, wantKey)
	}
	for name := range readFiles(c.t, root) {
		if strings.Contains(name, "/.textar") {
			return end, fmt.Errorf("%w: %s is left", errUnfinished, name)
		}
	}
	return end, nil
}
