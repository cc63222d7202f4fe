//go:build linux

package proc

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func shell(t *testing.T, script string) Spec {
	return Spec{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Env: []string{"PATH=/usr/bin:/bin"}, Dir: t.TempDir()}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func TestStreamsAndExitCode(t *testing.T) {
	var output, stdout bytes.Buffer
	spec := shell(t, "cat; echo err > /dev/stderr; exit 7")
	spec.Stdin, spec.Output, spec.Stdout = strings.NewReader("in\n"), &output, &stdout
	exit, _ := errors.AsType[*exec.ExitError](Run(t.Context(), spec))
	if exit == nil || exit.ExitCode() != 7 || stdout.String() != "in\n" || output.String() != "err\n" {
		t.Errorf("got %v, %q and %q", exit, &stdout, &output)
	}
}

func TestAllOutputIsTaken(t *testing.T) {
	var output bytes.Buffer
	spec := shell(t, "cat; head -c 1000000 /dev/zero")
	spec.Output = &output
	if err := Run(t.Context(), spec); err != nil || output.Len() != 1000000 {
		t.Errorf("got %v and %d bytes", err, output.Len())
	}
}

type broken struct{}

func (broken) Write([]byte) (int, error) { return 0, os.ErrClosed }

func TestUnreadInputAndABrokenLogDoNoHarm(t *testing.T) {
	spec := shell(t, "head -c 1000000 /dev/zero")
	spec.Stdin, spec.Output = bytes.NewReader(make([]byte, 1<<20)), broken{}
	if err := Run(t.Context(), spec); err != nil {
		t.Error(err)
	}
}

func TestTheBackgroundLivesOn(t *testing.T) {
	spec := shell(t, "(for i in $(seq 2000); do test -e go && break; sleep 0.01; done; echo later) &")
	log, err := os.Create(filepath.Join(spec.Dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	spec.Afterwards = log
	if err := errors.Join(Run(t.Context(), spec), os.WriteFile(filepath.Join(spec.Dir, "go"), nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the later output", func() bool {
		data, _ := os.ReadFile(log.Name())
		return string(data) == "later\n"
	})
}

// cancelling ends a context at the first output, which it keeps.
type cancelling struct {
	text   *bytes.Buffer
	cancel func()
}

func (c cancelling) Write(p []byte) (int, error) {
	defer c.cancel()
	return c.text.Write(p)
}

func TestCancellingKillsAGroupThatIgnoresSIGTERM(t *testing.T) {
	testenv.NeedLong(t)
	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	cause := errors.New("time is up")
	var pid bytes.Buffer
	spec := shell(t, "trap '' TERM; sleep 60 & echo $!; wait")
	spec.Output = cancelling{&pid, func() { cancel(cause) }}
	if err := Run(ctx, spec); !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
	eventually(t, "the child's end", func() bool {
		stat, err := os.ReadFile("/proc/" + strings.TrimSpace(pid.String()) + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
}
