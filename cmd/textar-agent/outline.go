package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
)

// outlineFlags are those of a dry run on a system where no bundle can be applied.
type outlineFlags struct {
	policy             string
	facts              factFlags
	dryRun, diff, json bool
}

type outlineDocument struct {
	outcome
	DryRun bool `json:"dry_run"`
	*dispatch.Plan
}

// makeOutlineCommand gives the root command a dry run that needs no root.
func makeOutlineCommand(cmd *cobra.Command, c *console) {
	var f outlineFlags
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&f.dryRun, "dry-run", false, "verify and check the bundle, and list what it would write and run")
	flags.BoolVar(&f.diff, "diff", false, "with --dry-run, show the commands of scripts")
	addPolicyFlag(cmd, &f.policy)
	f.facts.add(cmd)
	flags.BoolVar(&f.json, "json", false, "print one JSON document")
	cmd.Long += "\n\nOnly Linux can apply a bundle. Here, --dry-run lists what one would write and run."
	cmd.Example = "  textar-agent --dry-run --policy policy.yaml web.textar"
	takeOneBundle(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		plan, err := f.outline(cmd.Context(), c, args[0])
		if plan != nil {
			if !f.json {
				display.Plan(c.out, plan)
			}
			c.warnAll(plan.Warnings)
		}
		if f.json {
			return errors.Join(err, printJSON(c, outlineDocument{outcomeOf("planned", err), f.dryRun, plan}))
		}
		return err
	}
}

func (f *outlineFlags) outline(ctx context.Context, c *console, arg string) (*dispatch.Plan, error) {
	if !f.dryRun {
		return nil, usagef("bundles are applied on Linux only; add --dry-run to see what this one would do")
	}
	pol, err := c.dryRunPolicy(f.policy)
	if err != nil {
		return nil, err
	}
	data, err := c.readInput(ctx, arg, pol.Limits.BundleSize)
	if err != nil {
		return nil, err
	}
	checker := dispatch.Checker{Policy: pol, Handlers: handlers.Builtin(), Diff: f.diff, Facts: f.facts}
	plan, err := checker.Check(ctx, inputName(arg), data)
	return plan, classify(err)
}
