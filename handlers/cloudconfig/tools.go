package cloudconfig

import (
	"context"
	"errors"
	"fmt"
	"os/exec"

	"github.com/textaragent/textar-agent/dispatch"
)

// tools runs the root's own programs, for the length of one action.
type tools struct {
	*dispatch.Runner
	ctx context.Context
	env []string
}

// withTools makes an [dispatch.Action.Run] of f.
func withTools(f func(t tools) error) func(context.Context, *dispatch.Runner) error {
	return func(ctx context.Context, r *dispatch.Runner) error { return f(tools{Runner: r, ctx: ctx}) }
}

func (t tools) run(args ...string) error { return t.feed("", args...) }

// feed runs a program with stdin as its input, which is how secrets travel.
func (t tools) feed(stdin string, args ...string) error {
	return t.Exec(t.ctx, dispatch.Command{Args: args, Place: dispatch.InRoot, Stdin: dispatch.Bytes(stdin), Env: t.env})
}

// runAll runs commands until one fails.
func (t tools) runAll(commands ...[]string) error {
	for _, args := range commands {
		if err := t.run(args...); err != nil {
			return err
		}
	}
	return nil
}

// logf adds a line to the log.
func (t tools) logf(format string, args ...any) {
	_, _ = fmt.Fprintf(t.Log(), format+"\n", args...) // a lost remark is no reason to stop
}

// exitCode returns the status of a program that ran to its end, else -1.
func exitCode(err error) int {
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	return -1
}

// bootedWithSystemd reports whether systemctl reaches a service manager.
func (p *planner) bootedWithSystemd() bool {
	return p.noRoot || p.isLive && present(p.root, "run/systemd/system") && p.has("systemctl")
}
