package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

// makeApplyCommand has the root command apply its argument.
func makeApplyCommand(cmd *cobra.Command, c *console) {
	var f runFlags
	f.add(cmd)
	f.facts.add(cmd)
	cmd.SuggestionsMinimumDistance = 2
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return errors.New("name a BUNDLE to apply, or a command")
		}
		if _, err := os.Lstat(args[0]); err != nil && args[0] != "-" && !fetch.IsURL(args[0]) && !strings.ContainsAny(args[0], "./") {
			if args[0] == "apply" {
				return errors.New("applying takes no command; write textar-agent [flags] BUNDLE")
			}
			if like := cmd.SuggestionsFor(args[0]); len(like) > 0 {
				return fmt.Errorf("%q is neither a command nor a file; the nearest command is %s", args[0], like[0])
			}
		}
		if len(args) > 1 {
			return fmt.Errorf("one BUNDLE is applied at a time, and there are %d arguments", len(args))
		}
		return nil
	}
	cmd.ValidArgsFunction = func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return nil, cobra.ShellCompDirectiveDefault
	}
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
	pol, err := loadPolicy(f.policy)
	if errors.Is(err, fs.ErrNotExist) && f.policy == "" && f.dryRun {
		pol = policy.Unverified()
		c.warnUnverified()
	} else if err != nil {
		return nil, err
	}
	data, err := c.readInput(ctx, arg, pol.Limits.BundleSize)
	if err != nil {
		return nil, err
	}

	ctx, release := untilStopped(ctx)
	defer release()
	agent := f.agent(c, pol)
	if agent.Output = c.out; f.json || f.dryRun {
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

func (c *console) warnUnverified() {
	c.warnf("there is no policy at %s, so nothing was verified; a real run needs one", defaultPolicyPath)
}

// showPlan prints what a dry run found, apart from its problems.
func (f *runFlags) showPlan(c *console, plan *dispatch.Plan) {
	if plan == nil {
		return
	}
	if !f.json {
		printPlan(c.out, plan)
	}
	c.warnAll(plan.Warnings)
}
