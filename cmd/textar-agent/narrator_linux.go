package main

import (
	"fmt"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
)

// maxListed is how many changed files a real run lists.
const maxListed = 50

// A narrator tells a terminal what a run is doing.
type narrator struct {
	c     *console
	out   *display.Printer
	quiet bool // standard output is for the JSON
	bar   *progress
	plan  *dispatch.Plan // once accepted
}

// narrate has agent report to a new narrator.
func narrate(c *console, agent *dispatch.Agent, quiet bool) *narrator {
	n := &narrator{c: c, out: display.NewPrinter(c.out), quiet: quiet, bar: c.progress("writing")}
	agent.Accepted, agent.Notify, agent.Progress = n.accepted, n.step, n.bar.update
	return n
}

func (n *narrator) accepted(plan *dispatch.Plan) error {
	n.plan = plan
	if !n.quiet && display.HasBundle(plan) {
		n.out.Heading(plan)
		n.out.Flush()
	}
	n.c.warnAll(plan.Warnings)
	return nil
}

func (n *narrator) step(s dispatch.Step) {
	n.bar.clear()
	if s.Job && s.Status == dispatch.Failed {
		n.c.warnf("%s: %s: %s", s.Entry, s.Summary, s.Error)
	}
	if n.quiet {
		return
	}
	defer n.out.Flush()
	if s.Entry != "" && s.Status == dispatch.Running {
		n.out.Started(s)
	}
	if s.Entry == "" && s.Status == dispatch.Done {
		n.out.Changed(n.plan, maxListed)
	}
}

func (n *narrator) conclude(plan *dispatch.Plan, err error) {
	if plan != nil && plan != n.plan {
		n.c.warnAll(plan.Warnings)
	}
	if n.quiet || err != nil {
		return
	}
	n.out.Keys(plan.Keys)
	n.out.Leftovers(plan, maxListed)
	n.out.Logins(plan)
	fmt.Fprintf(n.out, "%s %s.\n", n.out.Paint(display.Bold, "Done:"), display.Tally(plan, true))
	n.out.Flush()
}
