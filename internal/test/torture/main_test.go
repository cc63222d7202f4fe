//go:build linux

package torture

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/test/testsign"
)

const (
	binaryVar = "TORTURE_BINARY"
	roleVar   = "TORTURE_ROLE" // has the test binary play another process

	alice, bob = 61001, 61002
)

func TestMain(m *testing.M) {
	switch os.Getenv(roleVar) {
	case "swap":
		swapUntilStopped()
	case "measure":
		os.Exit(measure(os.Args[1], os.Args[2:]))
	}
	unix.Umask(0o022)
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	if os.Getenv(binaryVar) != "" { // the caller has built it
		m.Run()
		return nil
	}
	dir, err := os.MkdirTemp("", "torture")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "textar-agent")
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Minute)
	defer cancel()
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", path, "../../../cmd/textar-agent")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build the agent: %w\n%s", err, out)
	}
	os.Setenv(binaryVar, path)
	m.Run()
	return nil
}

// share picks the quick or the full figure.
func share[T int | int64 | string](quick, all T) T {
	if full {
		return all
	}
	return quick
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0)) }

func must(t testing.TB, err error) {
	t.Helper()
	rootfstest.Must(t, err)
}

// entry returns the text of an entry. fields is JSON for its header.
func entry(name, fields, content string) string {
	var b strings.Builder
	if fields != "" {
		fields = "," + fields
	}
	fmt.Fprintf(&b, "{\"filename\":%q%s}\n", name, fields)
	for line := range strings.Lines(content) {
		b.WriteString("X" + strings.TrimSuffix(line, "\n") + "\n")
	}
	return b.String() + "\n"
}

func typed(name, mediaType, content string) string {
	return entry(name, fmt.Sprintf(`"type":%q`, mediaType), content)
}

func script(name, content string) string { return typed(name, "text/x-shellscript", content) }

func symlink(name, target string) string {
	return fmt.Sprintf(`{"filename":%q,"type":"symlink","jsonline":true}`+"\n"+`{"target":%q}`+"\n\n", name, target)
}

const firstLine = `{"format":"textar/1"}` + "\n"

// A machine is a temporary root, with a policy and a bundle beside it.
type machine struct {
	t                         testing.TB
	dir, root, policy, bundle string
	signer                    *testsign.Signer
	// wrapper is a command that is to start the agent.
	wrapper []string
	env     []string
}

func newMachine(t testing.TB) *machine {
	dir, err := os.MkdirTemp("", "torture")
	must(t, err)
	m := &machine{t: t, dir: dir, root: dir + "/root", policy: dir + "/policy.yaml", bundle: dir + "/b.textar", signer: testsign.New(t)}
	t.Cleanup(m.remove)
	rootfstest.Make(t, dir, "root/")
	m.setPolicy("")
	return m
}

func (m *machine) remove() { must(m.t, os.RemoveAll(m.dir)) }

func (m *machine) at(name string) string { return filepath.Join(m.root, name) }

func (m *machine) read(name string) string {
	data, _ := os.ReadFile(m.at(name))
	return string(data)
}

func (m *machine) setPolicy(more string) {
	text := fmt.Sprintf("version: 1\nkeys: [{name: ops, key: %q}]\nboot: {sources: [{file: %q}]}\n%s\n", m.signer.Public(), m.bundle, more)
	must(m.t, os.WriteFile(m.policy, []byte(text), 0o644))
}

func (m *machine) signed(entries ...string) []byte {
	return m.signer.Sign([]byte(firstLine + strings.Join(entries, "")))
}

func (m *machine) setBundle(entries ...string) { m.setUserData(m.signed(entries...)) }

func (m *machine) setUserData(data []byte) { must(m.t, os.WriteFile(m.bundle, data, 0o600)) }

// tree is the root without the state.
func (m *machine) tree() rootfstest.Snapshot {
	s := rootfstest.Take(m.t, m.root, state.DefaultDir)
	delete(s, "var/lib")
	delete(s, "var")
	return s
}

// A process is one start of the agent.
type process struct {
	*exec.Cmd
	t      testing.TB
	output bytes.Buffer
	cancel func()
}

// command prepares the agent for the machine's root. Scripts run on the host.
func (m *machine) command(args ...string) *process {
	words := slices.Concat(m.wrapper, []string{os.Getenv(binaryVar)}, args, []string{"--root", m.root})
	if args[0] != "status" && args[0] != "clean" {
		words = append(words, "--policy", m.policy, "--scripts", "host")
	}
	ctx, cancel := context.WithTimeout(m.t.Context(), 5*time.Minute) // so that a hang is a failure
	p := &process{Cmd: exec.CommandContext(ctx, words[0], words[1:]...), t: m.t, cancel: cancel}
	p.Env = append([]string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + m.dir}, m.env...)
	p.Stdout, p.Stderr, p.WaitDelay = &p.output, &p.output, time.Minute
	return p
}

func (p *process) start() *process {
	must(p.t, p.Start())
	return p
}

// A result is how the agent ended. The code is -1 if a signal ended it.
type result struct {
	code   int
	output string
}

func (p *process) wait() result {
	defer p.cancel()
	err := p.Wait()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		must(p.t, err)
	}
	return result{p.ProcessState.ExitCode(), p.output.String()}
}

func (m *machine) run(args ...string) result { return m.command(args...).start().wait() }

func (m *machine) apply() result { return m.run(m.bundle) }

func (r result) want(t testing.TB, code int, parts ...string) {
	t.Helper()
	if r.code != code || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(r.output, part) }) {
		t.Fatalf("got exit %d, want %d and %q:\n%.3000s", r.code, code, parts, r.output)
	}
}

func same(t testing.TB, when string, want, got rootfstest.Snapshot) {
	t.Helper()
	if diff := want.Diff(got); diff != "" {
		t.Fatalf("%s:\n%s", when, diff)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

// privateMounts gives the calling test, and the processes that it starts, a
// mount namespace of their own. Its thread stays locked, and so ends with it.
func privateMounts(t *testing.T) {
	t.Helper()
	testenv.NeedRoot(t)
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		testenv.Missing(t, "this test needs a mount namespace: "+err.Error())
	}
	must(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
}

func mount(t testing.TB, source, target, fsType string, flags uintptr, options string) {
	t.Helper()
	must(t, unix.Mount(source, target, fsType, flags, options))
	t.Cleanup(func() { must(t, unix.Unmount(target, unix.MNT_DETACH)) })
}

// trace has strace start the agent, and returns a function that reads its log.
func (m *machine) trace(options ...string) func() string {
	strace, log := testenv.NeedTool(m.t, "strace"), m.dir+"/trace"
	if out, err := testenv.Command(m.t, strace, "-o", log, "true").CombinedOutput(); err != nil {
		testenv.Missing(m.t, "this test needs a working strace: "+string(out))
	}
	m.wrapper = append([]string{strace, "-f", "-qq", "-o", log}, options...)
	return func() string {
		data, err := os.ReadFile(log)
		must(m.t, err)
		return string(data)
	}
}
