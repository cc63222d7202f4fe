package keysource

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/proc"
)

var errTooLong = errors.New("it holds over 1 MiB, which is no key")

// runCommand returns what a command prints. Its messages are dropped, since a
// trace or a debug option would put the key among them.
func runCommand(ctx context.Context, command []string) ([]byte, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	out := &boundedBuffer{stop: stop}
	err := proc.Run(ctx, proc.Spec{Path: command[0], Args: command, Dir: "/", Env: environment(), Stdout: out})
	_, exited := errors.AsType[*exec.ExitError](err)
	switch {
	case out.overflowed:
		return nil, errTooLong
	case exited:
		return nil, failure{fmt.Errorf("%w; run it by hand to see why", err)}
	case err != nil && ctx.Err() != nil:
		return nil, failure{err}
	case err != nil:
		return nil, fmt.Errorf("it cannot be started: %w", cmp.Or(errors.Unwrap(err), err))
	case len(bytes.TrimSpace(out.data)) == 0: // as from a pipeline whose first part has failed
		return nil, failure{errors.New("it printed nothing; run it by hand to see why")}
	}
	return out.data, nil
}

// environment returns the agent's own, so that a proxy or a cloud's profile applies.
// It adds HOME, which a system service lacks and the clouds' tools need.
func environment() []string {
	env := slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "NOTIFY_SOCKET=") })
	if me, err := user.Current(); err == nil && os.Getenv("HOME") == "" {
		env = append(env, "HOME="+me.HomeDir)
	}
	return append(env, "PATH="+proc.SearchPath)
}

// A boundedBuffer stops a program that prints more than a key can be.
type boundedBuffer struct {
	data       []byte
	overflowed bool
	stop       func()
}

func (b *boundedBuffer) Write(p []byte) (int, error) {
	if len(b.data)+len(p) > envelope.MaxKeySize {
		b.overflowed = true
		b.stop()
		return 0, errTooLong
	}
	b.data = append(b.data, p...)
	return len(p), nil
}
