package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
)

type diffDocument struct {
	outcome
	Digest    string                 `json:"sha256,omitempty"`
	Files     []dispatch.PlannedFile `json:"files"`
	Steps     []dispatch.Step        `json:"steps"`
	Leftovers []dispatch.Leftover    `json:"leftovers"`
}

func diffCommand(c *console) *cobra.Command {
	f := runFlags{planFlags: planFlags{diff: true}}
	cmd := &cobra.Command{
		Use:   "diff",
		Short: "Show how the machine differs from its stored bundle",
		Long: `Show the files that differ from the stored bundle's, and its once-only actions that are due.
Nothing is changed. The exit code is 5 if there is a difference.`,
		Example: "  textar-agent diff",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			doc := diffDocument{Files: []dispatch.PlannedFile{}, Steps: []dispatch.Step{}, Leftovers: []dispatch.Leftover{}}
			err := f.placeFlags.check(cmd)
			if err == nil {
				err = f.compare(cmd.Context(), c, &doc)
			}
			doc.outcome = outcomeOf("same", err)
			if err == nil && len(doc.Files)+len(doc.Steps) > 0 {
				doc.Result, doc.ExitCode, err = "different", exitDiffers, withExit(exitDiffers, errSilent)
			}
			if f.json {
				return errors.Join(err, c.printJSON(doc))
			}
			return err
		},
	}
	addPolicyFlag(cmd, &f.policy)
	f.placeFlags.add(cmd)
	cmd.Flags().BoolVar(&f.json, "json", false, "print one JSON document")
	return cmd
}

func (f *runFlags) compare(ctx context.Context, c *console, doc *diffDocument) error {
	b, err := f.bootOfRunningMachine(c)
	if err != nil {
		return err
	}
	plan, err := b.Compare(ctx)
	if err != nil {
		return classify(suggestRoot(err))
	}
	plan.Files = slices.DeleteFunc(plan.Files, func(f dispatch.PlannedFile) bool { return f.Op == dispatch.Unchanged })
	plan.Steps = boot.DueSteps(plan)
	doc.Digest, doc.Files, doc.Steps, doc.Leftovers = plan.Digest, plan.Files, plan.Steps, append(doc.Leftovers, plan.Leftovers...)
	if !f.json {
		display.Differences(c.out, plan)
	}
	return nil
}
