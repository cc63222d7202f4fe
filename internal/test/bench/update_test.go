//go:build bench && linux

package bench

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

// TestUpdates compares an update of one file among 10,000 with an explicit run that has
// nothing to change, and times the timer's check on that machine.
func TestUpdates(t *testing.T) {
	const rounds = 21
	w, entries := newWorkshop(t), textFiles(10000, 1000)
	server := httptest.NewServer(http.FileServer(http.Dir(w.dir)))
	defer server.Close()
	w.sh(fmt.Sprintf(`echo 'updates: {prune: true, sources: [{url: "%s/next.textar"}]}' >>policy.yaml`, server.URL))
	publish := func(round int) {
		entries[0].Content = fmt.Sprintln("round", round)
		date := time.Date(2020, 1, 1+round, 0, 0, 0, 0, time.UTC)
		w.write("next.textar", agenttest.BundleWith(t, textar.Control{CreationDate: date}, entries...))
		w.sh("./textar-agent sign --key ops.key next.textar")
		check(t, os.Chtimes(w.path("next.textar"), date, date))
	}
	publish(0)
	w.time(w.agent("updated", "update"))

	var updates, runs, checks []time.Duration
	for round := range rounds {
		publish(1 + round)
		w.time(w.agent("applied", "next.textar"))
		syscall.Sync()
		runs = append(runs, w.time(w.agent("applied", "next.textar")))
		syscall.Sync()
		updates = append(updates, w.time(w.agent("updated", "update")))
		if got, _ := os.ReadFile(w.path("updated/" + entries[0].Name)); string(got) != entries[0].Content {
			t.Fatalf("after the update, the file holds %q", got)
		}
		poll := w.agent("updated", "update", "--scheduled")
		w.time(poll)
		checks = append(checks, poll.ProcessState.UserTime()+poll.ProcessState.SystemTime())
	}
	w.time(w.command("strace", "-fo", "calls", "-e", "trace=%file,fsync,syncfs", "./textar-agent", "update", "--scheduled", "--policy", "policy.yaml", "--root", "updated"))
	calls, err := os.ReadFile(w.path("calls"))
	check(t, err)
	for _, sign := range []string{"O_WRONLY", "O_RDWR", "O_CREAT", "rename", "mkdir", "unlink", "sync"} {
		if strings.Contains(string(calls), sign) {
			t.Errorf("a check that finds no change writes:\n%s", calls)
		}
	}

	fmt.Printf("\nmedians of %d runs, with 10,000 files\n  apply, no change   %6.1f ms\n  update of one file %6.1f ms %5.2f x\n  check, no change   %6.1f ms of CPU\n",
		rounds, milliseconds(median(runs)), milliseconds(median(updates)), float64(median(updates))/float64(median(runs)), milliseconds(median(checks)))
}
