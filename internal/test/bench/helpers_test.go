//go:build bench && linux

package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A workshop is a directory with the built agent, a key and a policy.
type workshop struct {
	t   *testing.T
	dir string
}

func newWorkshop(t *testing.T) workshop {
	w := workshop{t, t.TempDir()}
	w.time(testenv.CommandWithin(t, 15*time.Minute, "../../../packaging/compile.sh", w.path("textar-agent")))
	w.sh("./textar-agent keygen --no-passphrase -o ops; ./textar-agent policy init ops.pub >policy.yaml")
	return w
}

func (w workshop) path(name string) string { return filepath.Join(w.dir, name) }

func (w workshop) write(name string, data []byte) {
	check(w.t, os.WriteFile(w.path(name), data, 0o644))
}

func (w workshop) command(args ...string) *exec.Cmd {
	cmd := testenv.CommandWithin(w.t, 15*time.Minute, args[0], args[1:]...)
	cmd.Dir = w.dir
	return cmd
}

func (w workshop) sh(script string) { w.time(w.command("sh", "-ec", script)) }

func (w workshop) agent(root string, args ...string) *exec.Cmd {
	return w.command(append([]string{"./textar-agent", "--policy", "policy.yaml", "--root", root}, args...)...)
}

// time runs commands one after another, with their output going to a pipe.
func (w workshop) time(commands ...*exec.Cmd) time.Duration {
	w.t.Helper()
	start := time.Now()
	for _, cmd := range commands {
		if out, err := cmd.CombinedOutput(); err != nil {
			w.t.Fatalf("%v: %v\n%s", cmd.Args, err, out[max(0, len(out)-2000):])
		}
	}
	return time.Since(start)
}

// sign writes a signed bundle, and returns it.
func (w workshop) sign(name string, entries []agenttest.Entry) []byte {
	w.write(name, agenttest.Bundle(w.t, entries...))
	w.sh("./textar-agent sign --key ops.key " + name)
	data, err := os.ReadFile(w.path(name))
	check(w.t, err)
	return data
}

// textFiles returns n files of about size bytes, 100 to a directory.
func textFiles(n, size int) []agenttest.Entry {
	random := rand.New(rand.NewPCG(1, 2))
	entries := make([]agenttest.Entry, n)
	for i := range entries {
		text := make([]byte, 0, size+64)
		for len(text) < size {
			text = fmt.Appendf(text, "setting_%016x = %022d\n", random.Uint64(), random.Uint64())
		}
		entries[i] = agenttest.Entry{
			Header:  textar.Header{Name: fmt.Sprintf("srv/d%03d/f%05d.conf", i/100, i), Mode: 0o644, HasMode: true},
			Content: string(text),
		}
	}
	return entries
}

func median(samples []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
