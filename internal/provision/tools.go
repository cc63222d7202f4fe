package provision

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"

	"github.com/textaragent/textar-agent/dispatch"
)

// Tools runs the root's own programs, for the length of one action.
type Tools struct {
	*dispatch.Runner
	Ctx context.Context
	// Env holds further NAME=value pairs.
	Env []string
}

// WithTools makes an [dispatch.Action.Run] of f.
func WithTools(f func(t Tools) error) func(context.Context, *dispatch.Runner) error {
	return func(ctx context.Context, r *dispatch.Runner) error { return f(Tools{Runner: r, Ctx: ctx}) }
}

// Run runs a program with no input.
func (t Tools) Run(args ...string) error { return t.Feed("", args...) }

// Feed runs a program with stdin as its input, which is how secrets travel.
func (t Tools) Feed(stdin string, args ...string) error {
	return t.Exec(t.Ctx, dispatch.Command{Args: args, Place: dispatch.InRoot, Stdin: dispatch.Bytes(stdin), Env: t.Env})
}

// RunAll runs commands until one fails.
func (t Tools) RunAll(commands ...[]string) error {
	for _, args := range commands {
		if err := t.Run(args...); err != nil {
			return err
		}
	}
	return nil
}

// Read returns a file's text as it is now. One that cannot be read counts as empty.
func (t Tools) Read(name string) string {
	data, _ := fs.ReadFile(t.Root(), name)
	return string(data)
}

// Logf adds a line to the log.
func (t Tools) Logf(format string, args ...any) {
	_, _ = fmt.Fprintf(t.Log(), format+"\n", args...) // a lost remark is no reason to stop
}

// ExitCode returns the status of a program that ran to its end, else -1.
func ExitCode(err error) int {
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	return -1
}

// Input encodes what decides an action, so that no two lists give the same
// bytes. The result is never nil, which would stand for the whole entry.
func Input(parts ...string) []byte {
	b := []byte{}
	for _, part := range parts {
		b = fmt.Appendf(b, "%d:%s", len(part), part)
	}
	return b
}
