package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/systemd"
)

func updateCommand(c *console) *cobra.Command {
	var f runFlags
	var u boot.Update
	cmd := &cobra.Command{
		Use:   "update [BUNDLE]",
		Short: "Apply a newer bundle, and make it the one that boots run",
		Long: `Check a bundle, apply it, and make it the one that boots run. With no BUNDLE, ask the
policy's updates.sources. The bundle needs a signed date. What it replaces is kept for rollback.`,
		Example: `  textar-agent update --dry-run --diff
  textar-agent update --prune web.textar`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var out boot.Outcome
			err := f.check(cmd)
			if err == nil {
				out, err = f.update(cmd.Context(), c, u, args)
			}
			return f.finish(c, plans{Plan: out.Plan, Rollback: out.Undo, Stored: out.Earlier}, err)
		},
	}
	f.add(cmd)
	f.facts.add(cmd)
	cmd.Flags().BoolVar(&u.Prune, "prune", false, "remove what earlier bundles made and this one lacks")
	cmd.Flags().BoolVar(&u.Scheduled, "scheduled", false, "for a timer: a source that is down is only a warning, and a failed update is not tried again")
	return cmd
}

func (f *runFlags) update(ctx context.Context, c *console, u boot.Update, args []string) (out boot.Outcome, err error) {
	b, err := f.bootOfRunningMachine(c)
	if err != nil {
		return out, err
	}
	if len(args) > 0 {
		data, err := c.readInput(ctx, args[0], b.Agent.Policy.Limits.BundleSize)
		if err != nil {
			return out, err
		}
		u.Name, u.Bundle = inputName(args[0]), data
		if data == nil { // an empty file is a bad bundle, and no reason to ask the sources
			u.Bundle = []byte{}
		}
	}
	ctx, release := untilStoppedOnPurpose(ctx)
	defer release()
	n := narrate(c, &b.Agent, f.json)
	u.DryRun = f.dryRun
	out, err = b.Update(ctx, u)
	switch {
	case u.Scheduled && errors.Is(err, boot.ErrUnreachable) && out == (boot.Outcome{}):
		c.warnf("%v", err)
		return out, nil
	case f.dryRun && out.Plan != nil:
		f.showPlan(c, out.Plan)
	case out.Plan != nil:
		n.conclude(out.Plan, err)
	case err == nil && !f.json && !u.Scheduled:
		fmt.Fprintln(c.out, "Nothing to do: there is no new bundle.")
	}
	if u.Scheduled && errors.Is(err, dispatch.ErrRebooting) {
		err = nil // the next boot goes on, and the unit has not failed
	}
	return out, err
}

// bootOfRunningMachine wires up a boot for a command that works on the machine's stored bundle.
func (f *runFlags) bootOfRunningMachine(c *console) (*boot.Boot, error) {
	pol, err := loadPolicy(f.policy)
	if err != nil {
		return nil, err
	}
	root, err := rootfs.RealPath(f.root)
	if err != nil {
		return nil, err
	}
	if pol, err = policyInRoot(pol, root); err != nil {
		return nil, err
	}
	b := f.newBoot(c, root, pol)
	if b.Agent.Output = c.out; f.json {
		b.Agent.Output = c.err
	}
	if root == "/" && systemd.Booted() {
		b.Hooks.ShuttingDown = systemd.ShuttingDown
	}
	return b, nil
}

// untilStoppedOnPurpose is untilStopped for a run that may itself cut the connection over
// which it was started. It has to go on then, to take itself back.
func untilStoppedOnPurpose(ctx context.Context) (context.Context, func()) {
	// A signal that is caught, unlike one that is ignored, is back to normal in a script.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	return untilSignal(ctx, syscall.SIGINT, syscall.SIGTERM)
}
