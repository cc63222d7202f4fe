package main

import (
	"context"
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/policy"
)

// planFlags are the flags for verifying and planning a bundle, which every system has.
type planFlags struct {
	policy             string
	facts              factFlags
	vars               varFlags
	dryRun, diff, json bool
}

// read loads the policy and the bundle. A dry run goes on without the default policy.
func (f *planFlags) read(ctx context.Context, c *console, arg string) (*policy.Policy, []byte, error) {
	pol, err := loadPolicy(f.policy)
	if f.dryRun && f.policy == "" && errors.Is(err, fs.ErrNotExist) {
		c.warnUnverified()
		pol = policy.Unverified()
	} else if err != nil {
		return nil, nil, err
	}
	data, err := c.readInput(ctx, arg, pol.Limits.BundleSize)
	return pol, data, err
}

// showPlan prints what a dry run found, apart from its problems.
func (f *planFlags) showPlan(c *console, plan *dispatch.Plan) {
	if plan == nil {
		return
	}
	if !f.json {
		display.Plan(c.out, plan)
	}
	c.warnAll(plan.Warnings)
}

// runDocument is the JSON of a run or a dry run. It has the plan's fields
// whenever the bundle could be read.
type runDocument struct {
	outcome
	DryRun bool `json:"dry_run"`
	plans
}

// plans is what a command planned. Any may be nil.
type plans struct {
	*dispatch.Plan
	// Rollback is for taking back an update that has failed.
	Rollback *dispatch.Plan `json:"rollback,omitempty"`
	// Stored is for the bundle that the machine goes on with after refusing an update, or taking one back.
	Stored *dispatch.Plan `json:"stored,omitempty"`
	// NoBundle is for the policy's jobs, where a boot goes on with only those after refusing a bundle.
	NoBundle *dispatch.Plan `json:"no_bundle,omitempty"`
	// Jobs and Unsigned are for the dry run of a boot: what it would do besides
	// the bundle, and what it believes of the platform.
	Jobs     []string        `json:"jobs,omitempty"`
	Unsigned []unsignedInput `json:"unsigned,omitempty"`
}

// finish prints a run's JSON, if that is wanted, and gives the error its exit code.
func (f *planFlags) finish(c *console, p plans, err error) error {
	err = classify(err)
	if !f.json {
		return err
	}
	success := "done"
	if p.Plan == nil || !display.HasBundle(p.Plan) {
		success = "nothing to do"
	} else if f.dryRun {
		success = "planned"
	}
	return errors.Join(err, c.printJSON(runDocument{outcomeOf(success, err), f.dryRun, p}))
}

// makeOutlineCommand gives the root command a dry run that needs no root, for
// the systems on which no bundle can be applied.
func makeOutlineCommand(cmd *cobra.Command, c *console) {
	var f planFlags
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&f.dryRun, "dry-run", false, "verify and check the bundle, and list what it would write and run")
	flags.BoolVar(&f.diff, "diff", false, "with --dry-run, show the commands of scripts")
	addPolicyFlag(cmd, &f.policy)
	f.facts.add(cmd)
	f.vars.add(cmd)
	flags.BoolVar(&f.json, "json", false, "print one JSON document")
	cmd.Long += "\n\nOnly Linux can apply a bundle. Here, --dry-run lists what one would write and run."
	cmd.Example = "  textar-agent --dry-run --policy policy.yaml web.textar"
	takeOneBundle(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		plan, err := f.outline(cmd.Context(), c, args[0])
		f.showPlan(c, plan)
		return f.finish(c, plans{Plan: plan}, err)
	}
}

func (f *planFlags) outline(ctx context.Context, c *console, arg string) (*dispatch.Plan, error) {
	if !f.dryRun {
		return nil, usagef("bundles are applied on Linux only; add --dry-run to see what this one would do")
	}
	pol, data, err := f.read(ctx, c, arg)
	if err != nil {
		return nil, err
	}
	checker := dispatch.Checker{Policy: pol, Handlers: handlers.Builtin(), Diff: f.diff, Facts: f.facts, Vars: f.vars}
	return checker.Check(ctx, inputName(arg), data)
}
