package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/policy"
)

func addAgentCommands(root *cobra.Command, c *console) {
	makeApplyCommand(root, c)
	root.AddCommand(bootCommand(c), statusCommand(c), cleanCommand(c))
	root.AddCommand(updateCommand(c), diffCommand(c), rollbackCommand(c), historyCommand(c))
}

// placeFlags say which root and state a command is about.
type placeFlags struct{ root, stateDir string }

func (f *placeFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.root, "root", "/", "the `DIR` that stands for /")
	cmd.Flags().StringVar(&f.stateDir, "state-dir", "", "keep the state in `DIR` (default ROOT/var/lib/textar-agent)")
}

// check refuses an empty path, as from an unset shell variable. It would
// otherwise be taken for the default, which is this machine's own.
func (f *placeFlags) check(cmd *cobra.Command) error {
	for _, name := range []string{"root", "state-dir", "policy"} {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return usagef("--%s is empty; give it a path, or leave it out", name)
		}
	}
	return nil
}

// runFlags are shared by applying a bundle and by boot.
type runFlags struct {
	placeFlags
	planFlags
	scripts string
	force   bool
}

func (f *runFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the plan, and change nothing")
	flags.BoolVar(&f.diff, "diff", false, "with --dry-run, show how content would change")
	addPolicyFlag(cmd, &f.policy)
	f.placeFlags.add(cmd)
	flags.StringVar(&f.scripts, "scripts", string(dispatch.ScriptsChroot), "`WHERE` the bundle's commands run when the root is not /: chroot, host or skip")
	flags.BoolVar(&f.force, "force", false, "repeat once-only actions, and accept an older bundle; never skips a signature or policy check")
	f.vars.add(cmd)
	flags.BoolVar(&f.json, "json", false, "print one JSON document")
	_ = cmd.RegisterFlagCompletionFunc("scripts", cobra.FixedCompletions([]string{"chroot", "host", "skip"}, cobra.ShellCompDirectiveNoFileComp))
}

func (f *runFlags) check(cmd *cobra.Command) error {
	switch s := dispatch.Scripts(f.scripts); {
	case s != dispatch.ScriptsChroot && s != dispatch.ScriptsHost && s != dispatch.ScriptsSkip:
		return usagef("--scripts takes chroot, host or skip, not %q", s)
	case f.diff && !f.dryRun:
		return usagef("--diff goes with --dry-run")
	}
	return f.placeFlags.check(cmd)
}

func (f *runFlags) agent(c *console, pol *policy.Policy) dispatch.Agent {
	return dispatch.Agent{
		Policy: pol, Handlers: handlers.Builtin(), Root: f.root, StateDir: f.stateDir,
		Scripts: dispatch.Scripts(f.scripts), Force: f.force, Diff: f.diff, Facts: f.facts, Vars: f.vars,
		Waiting: c.noteWaiting,
	}
}

// policyInRoot returns the policy with the keys that are in force for a root.
func policyInRoot(pol *policy.Policy, dir string) (*policy.Policy, error) {
	root, err := rootfs.Open(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	if pol, err = pol.InRoot(root.Path(), root.FS()); err != nil {
		return nil, withExit(exitUsage, err)
	}
	return pol, nil
}

// A stopSignal is why a run's context ended.
type stopSignal syscall.Signal

func (s stopSignal) Error() string {
	return "the agent was stopped by " + unix.SignalName(syscall.Signal(s))
}

// untilStopped returns a context that ends when the process is told to stop, so
// that it can end the running action and leave the files whole.
func untilStopped(ctx context.Context) (context.Context, func()) {
	return untilSignal(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
}

func untilSignal(ctx context.Context, stops ...os.Signal) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	signals := make(chan os.Signal, 1)
	for _, s := range stops {
		if !signal.Ignored(s) { // as under nohup
			signal.Notify(signals, s)
		}
	}
	// With this, a closed pipe on standard output does not end the run halfway.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	go func() {
		select {
		case s := <-signals:
			cancel(stopSignal(s.(syscall.Signal)))
		case <-ctx.Done():
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		cancel(nil)
	}
}
