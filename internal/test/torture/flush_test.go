//go:build linux

package torture

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// diskCalls runs the agent under strace, and returns in order what it did that
// a power cut could undo, and its flushes. A word stands for any number in a row.
func (m *machine) diskCalls(code int, inject string, args ...string) string {
	m.t.Helper()
	options := []string{"-y", "-e", "trace=sync,syncfs,fsync,renameat,renameat2,linkat,write,chdir"}
	for fault := range strings.FieldsSeq(inject) {
		options = append(options, "-e", "inject="+fault)
	}
	log := m.trace(options...)
	m.run(args...).want(m.t, code)
	words := [][2]string{
		{` sync\(`, "sync"}, {` syncfs\(`, "syncfs"}, {` chdir\(`, "RUN"},
		{` write\(\d+<[^>]*/journal-`, "append"}, {` fsync\(\d+<[^>]*/journal-`, "fsync"},
		{` write\(\d+<[^>]*/write\.tmp`, "save"}, {` fsync\(\d+<[^>]*/write\.tmp`, "fsync"}, {` fsync\(\d+<[^>]*/textar-agent>`, "fsync-dir"},
		{` renameat2?\(.*"write\.tmp"`, "replace"},
		{` write\(\d+<[^>]*/root/[^>]*\.textar-`, "STAGE"}, {` fsync\(\d+<[^>]*\.textar-`, "fsync-backup"}, {` renameat2?\(`, "RENAME"},
	}
	var calls []string
	for line := range strings.Lines(log()) {
		if i := slices.IndexFunc(words, func(w [2]string) bool { return regexp.MustCompile(w[0]).MatchString(line) }); i >= 0 {
			calls = append(calls, words[i][1])
		}
	}
	// The state is saved whole, or a record is added to its journal.
	return strings.NewReplacer("save fsync replace fsync-dir", "state", "append fsync", "record").Replace(strings.Join(slices.Compact(calls), " "))
}

func wantCalls(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// Only the order of the system calls shows a missing flush, short of a power cut.
func TestFlushOrder(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	rootfstest.Make(t, m.root, "a=old")
	m.setBundle(entry("a", "", "new\n"), script("s", "true\n"))
	wantCalls(t, m.diskCalls(0, "", m.bundle), "state STAGE syncfs RENAME syncfs record RUN syncfs record state")

	// What is right already may not have been flushed by whoever wrote it.
	wantCalls(t, m.diskCalls(0, "", m.bundle), "syncfs state")

	m.setBundle(entry("a", "", "newer\n"))
	wantCalls(t, m.diskCalls(1, "renameat2:error=EIO", m.bundle), "state STAGE syncfs RENAME syncfs state")
	wantCalls(t, m.diskCalls(0, "renameat2:error=EINVAL linkat:error=EPERM", m.bundle), "state STAGE syncfs RENAME fsync-backup RENAME syncfs state")
	wantCalls(t, m.diskCalls(0, "", "clean"), "fsync-dir")
}

func TestFlushAfterASweep(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.setBundle(entry("a", "", "new\n"))
	m.apply().want(t, 0)
	name := regexp.MustCompile(`\.textar-\w+`).FindString(m.read("var/lib/textar-agent/state.json"))
	must(t, os.Mkdir(m.at(name), 0o700))
	m.setBundle()
	wantCalls(t, m.diskCalls(0, "", m.bundle), "syncfs state")
}

func TestFlushAfterAMount(t *testing.T) {
	t.Parallel()
	privateMounts(t)
	m := newMachine(t)
	m.setBundle(typed("hook", "text/cloud-boothook", "mount -t tmpfs none var\n"), script("s", "true\n"))
	defer testenv.Unmount(m.at("var"))
	// From the mount on, the state is written both above it and beneath.
	wantCalls(t, m.diskCalls(0, "", m.bundle), "state RUN state state syncfs record record record record RUN sync record record state state")
}
