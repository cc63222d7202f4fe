package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
)

func rollbackCommand(c *console) *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "rollback",
		Short: "Take the last update back",
		Long: `Put back the files that the last update replaced, lock the accounts that it made, and make
the bundle before it the one that boots run. What its scripts and packages did stays.`,
		Example: "  textar-agent rollback --dry-run",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var out boot.Outcome
			err := f.check(cmd)
			if err == nil {
				out, err = f.rollback(cmd.Context(), c)
			}
			return f.finish(c, plans{Plan: cmp.Or(out.Undo, out.Earlier), Stored: out.Earlier}, err)
		},
	}
	f.add(cmd)
	cmd.Flags().Lookup("force").Usage = "also overwrite the files that have changed since the update"
	return cmd
}

func (f *runFlags) rollback(ctx context.Context, c *console) (out boot.Outcome, err error) {
	b, err := f.bootOfRunningMachine(c)
	if err != nil {
		return out, err
	}
	ctx, release := untilStoppedOnPurpose(ctx)
	defer release()
	narrate(c, &b.Agent, f.json)
	out, err = b.Rollback(ctx, f.dryRun)
	if f.dryRun {
		f.showPlan(c, out.Undo)
	} else if err == nil && !f.json {
		fmt.Fprintln(c.out, "Done: the last update is taken back.")
	}
	return out, err
}
