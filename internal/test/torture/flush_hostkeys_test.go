//go:build linux

package torture

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

// If the record reached the disk first, a power cut would bring the image's keys back for good.
func TestFlushAfterRemovingHostKeys(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	rootfstest.Make(t, m.root, "etc/ssh/ssh_host_ed25519_key=old")
	text, err := os.ReadFile(m.policy)
	must(t, err)
	must(t, os.WriteFile(m.policy, []byte(strings.Replace(string(text), "boot: {", "boot: {host_keys: fresh, ", 1)), 0o644))
	m.setBundle()
	log := m.trace("-s", "65536", "-e", "trace=renameat,renameat2,unlinkat,syncfs,write")
	m.run("boot").want(t, 0)
	_, after, _ := strings.Cut(log(), `"ssh_host_ed25519_key"`)
	calls := regexp.MustCompile(`syncfs|host_keys: fresh\\":`).FindAllString(after, -1)
	wantCalls(t, strings.Join(slices.Compact(calls)[:2], " "), `syncfs host_keys: fresh\":`)
}

// A job's action may leave its writes unflushed, as useradd does, and its record must not get ahead of them.
func TestFlushAfterAJobsAction(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	rootfstest.Make(t, m.root, "usr/sbin/sshd=", "etc/ssh/")
	m.setBundle()
	// The keys' own transaction ends with one flush, and the action's end adds another.
	log := m.trace("-e", "trace=renameat,renameat2,syncfs")
	m.run("boot").want(t, 0)
	after := log()[max(0, strings.LastIndex(log(), "ssh_host_")):]
	wantCalls(t, strings.Join(regexp.MustCompile(`syncfs\(`).FindAllString(after, -1), ""), "syncfs(syncfs(")
}
