package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
)

// makeApplyCommand has the root command apply its argument.
func makeApplyCommand(cmd *cobra.Command, c *console) {
	var f runFlags
	f.add(cmd)
	f.facts.add(cmd)
	takeOneBundle(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var plan *dispatch.Plan
		err := f.check(cmd)
		if err == nil {
			plan, err = f.apply(cmd.Context(), c, args[0])
		}
		return f.finish(c, plans{Plan: plan}, err)
	}
}

func (f *runFlags) apply(ctx context.Context, c *console, arg string) (*dispatch.Plan, error) {
	load := loadPolicy
	if f.dryRun {
		load = c.dryRunPolicy
	}
	pol, err := load(f.policy)
	if err != nil {
		return nil, err
	}
	data, err := c.readInput(ctx, arg, pol.Limits.BundleSize)
	if err != nil {
		return nil, err
	}

	ctx, release := untilStopped(ctx)
	defer release()
	agent := f.agent(c, pol)
	agent.Jobs, agent.Output = setup.ByHand(pol), c.out
	if f.json || f.dryRun {
		agent.Output = c.err
	}
	if f.dryRun {
		plan, err := agent.Plan(ctx, inputName(arg), data)
		f.showPlan(c, plan)
		return plan, err
	}
	n := newNarrator(c, f.json)
	n.attach(&agent)
	plan, err := agent.Apply(ctx, inputName(arg), data)
	n.conclude(plan, err)
	return plan, err
}

// showPlan prints what a dry run found, apart from its problems.
func (f *runFlags) showPlan(c *console, plan *dispatch.Plan) {
	if plan == nil {
		return
	}
	if !f.json {
		display.Plan(c.out, plan)
	}
	c.warnAll(plan.Warnings)
}
