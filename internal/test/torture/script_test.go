//go:build linux

package torture

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
)

const hang = "trap '' TERM; sleep 600 & echo $! > ../pid; wait"

// ended waits for the end of the process that a script has named.
func (m *machine) ended() {
	pid := strings.TrimSpace(m.read("../pid"))
	eventually(m.t, "the end of process "+pid, func() bool {
		stat, err := os.ReadFile("/proc/" + pid + "/stat")
		return pid != "" && (err != nil || strings.Contains(string(stat), ") Z "))
	})
}

func TestScriptThatHangs(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.setPolicy("handlers: {timeout: 2s}")
	m.setBundle(script("hang", hang), script("next", "touch next"))
	m.apply().want(t, 1, "hang", "timed out after 2s")
	m.ended()
	if len(m.tree()) > 0 {
		t.Error("the run went on")
	}
}

func TestScriptThatIsStopped(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.setBundle(script("hang", hang))
	p := m.command(m.bundle).start()
	eventually(t, "the script", func() bool { return m.read("../pid") != "" })
	must(t, p.Process.Signal(syscall.SIGTERM))
	p.wait().want(t, 1, "cut short", "SIGTERM")
	m.ended()
	m.run("status").want(t, 1, "interrupted")
}

func TestScriptThatFloods(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	size := share[int64](40<<20, 2<<30)
	m.setBundle(script("flood", fmt.Sprintf("yes | head -c %d", size)), script("next", "echo the next script"))
	p := m.measured(m.bundle)
	p.Stdout = io.Discard
	p.start().wait().want(t, 0)
	log := m.read(state.DefaultDir + "/" + state.LogName)
	if len(log) > 17<<20 || !strings.Contains(log, "is left out") || !strings.Contains(log, "the next script") {
		t.Errorf("the log has %d bytes, and ends %q", len(log), log[max(0, len(log)-200):])
	}
	t.Logf("%d MiB of output: %v", size>>20, m.cost())

	m.wrapper = nil
	m.setPolicy("handlers: {timeout: 300ms}")
	m.setBundle(script("endless", "yes"))
	p = m.command(m.bundle)
	p.Stdout = io.Discard
	p.start().wait().want(t, 1, "timed out")
}

func TestScriptThatReadsItsInput(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.setBundle(script("read", "cat > got\nread answer < /dev/tty\necho the end >> got"))
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	defer w.Close()
	fmt.Fprintln(w, "meant for the caller")
	p := m.command(m.bundle)
	p.Stdin = r
	p.start().wait().want(t, 0)
	if got := m.read("got"); got != "the end\n" {
		t.Errorf("the script wrote %q", got)
	}
}

func TestScriptWhenOutputIsClosed(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.setBundle(script("talk", "set -e; yes | head -n 100000; echo yes > finished"))
	r, w, err := os.Pipe()
	must(t, err)
	defer w.Close()
	r.Close()
	p := m.command(m.bundle)
	p.Stdout = w
	if r := p.start().wait(); m.read("finished") == "" {
		t.Errorf("the script did not finish: %v", r)
	}
}
