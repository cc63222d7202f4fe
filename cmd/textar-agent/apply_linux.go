package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/keysource"
)

// makeApplyCommand has the root command apply its argument.
func makeApplyCommand(cmd *cobra.Command, c *console) {
	var f runFlags
	f.add(cmd)
	f.facts.add(cmd)
	takeOneBundle(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := f.check(cmd); err != nil {
			return f.finish(c, plans{}, err)
		}
		plan, err := f.apply(cmd.Context(), c, args[0])
		return f.finish(c, plans{Plan: plan}, err)
	}
}

func (f *runFlags) apply(ctx context.Context, c *console, arg string) (*dispatch.Plan, error) {
	pol, data, err := f.read(ctx, c, arg)
	if err == nil {
		pol, err = policyInRoot(pol, f.root)
	}
	if err != nil {
		return nil, err
	}

	ctx, release := untilStopped(ctx)
	defer release()
	pol.FetchKeys = keysource.Keys(ctx, pol.KeySources, keysource.Options{})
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
	n := narrate(c, &agent, f.json)
	plan, err := agent.Apply(ctx, inputName(arg), data)
	n.conclude(plan, err)
	return plan, err
}
