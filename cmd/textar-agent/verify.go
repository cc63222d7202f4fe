package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

type verifyDocument struct {
	outcome
	*dispatch.Verdict
}

func verifyCommand(c *console) *cobra.Command {
	var f planFlags
	cmd := &cobra.Command{
		Use:   "verify BUNDLE",
		Short: "Check a bundle's signatures against the policy",
		Long: `Check a bundle's signatures, what their keys may sign, its expiry, its audience and
entries.skip. No root is looked at and no handler is asked; --dry-run does that too.`,
		Example: "  textar-agent verify --policy policy.yaml web.textar",
		Args:    wantArgs("BUNDLE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			verdict, err := f.verify(cmd.Context(), c, args[0])
			if verdict != nil {
				c.warnAll(verdict.Warnings)
			}
			if f.json {
				return errors.Join(err, c.printJSON(verifyDocument{outcomeOf("verified", err), verdict}))
			}
			if err == nil {
				printVerdict(c, verdict)
			}
			return err
		},
	}
	addPolicyFlag(cmd, &f.policy)
	cmd.Flags().BoolVar(&f.json, "json", false, "print one JSON document")
	return cmd
}

func (f *planFlags) verify(ctx context.Context, c *console, arg string) (*dispatch.Verdict, error) {
	pol, data, err := f.read(ctx, c, arg)
	if err != nil {
		return nil, err
	}
	verdict, err := dispatch.Verify(pol, inputName(arg), data)
	if err == nil {
		warnings := pack.DateWarnings(verdict.Date, time.Now())
		if verdict.Date.IsZero() {
			warnings = append(warnings, undatedAdvice)
		}
		for _, warning := range warnings {
			verdict.Warnings = append(verdict.Warnings, dispatch.Note{Bundle: verdict.Bundle, Message: warning})
		}
	}
	return verdict, classify(err)
}

func printVerdict(c *console, v *dispatch.Verdict) {
	for _, s := range v.Signatures {
		if s.Status != "good" {
			continue
		}
		what := "bundle signature"
		if s.Entry != "." {
			what = "entry signature " + s.Entry
		}
		fmt.Fprintln(c.out, safetext.Escape(fmt.Sprintf("%s:%d: good %s by %s (key %s)", v.Bundle, s.Line, what, s.Key, s.KeyID)))
	}
	fmt.Fprintln(c.out, safetext.Escape(v.Bundle+": SHA-256 "+v.Digest))
	verdict := "accepted with no signature"
	if len(v.Signers) > 0 {
		verdict = "signed by " + strings.Join(v.Signers, ", ")
	}
	fmt.Fprintln(c.out, safetext.Escape(v.Bundle+": "+verdict))
}
