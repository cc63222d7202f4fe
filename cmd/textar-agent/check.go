package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/check"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/textar"
)

type checkFlags struct {
	strict, json bool
	policy       string
	identities   []string
	facts        factFlags
	vars         varFlags
}

type checkDocument struct {
	outcome
	Findings []check.Finding `json:"findings"`
}

func checkCommand(c *console) *cobra.Command {
	var f checkFlags
	cmd := &cobra.Command{
		Use:   "check FILE|DIR...",
		Short: "Find the mistakes in user-data, with no key or policy",
		Long: `Read each input as a machine would at boot, and print every mistake as
file:line:column: cause; remedy. An input is a bundle, signed or not, or anything
that pack takes: a directory, a cloud-config, a network-config, a unit or a script.
Each is checked by itself, but a file of declarations counts for all of them.
Nothing is run, and no signature is verified.

What depends on the machine, such as a missing user, shows only in --dry-run.

Exit codes: 0 no error; 1 an input cannot be read; 3 an error, or with --strict a warning.`,
		Example: `  textar-agent check user-data.yaml web.service site/
  textar-agent check --strict --policy policy.yaml web.textar`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a FILE or DIR to check, or - for standard input")
			}
			return oneStdin(args...)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			found, err := f.checkAll(cmd.Context(), c, args)
			if f.json {
				return errors.Join(err, c.printJSON(checkDocument{outcomeOf("passed", err), found}))
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&f.strict, "strict", false, "fail on a warning too")
	flags.BoolVar(&f.json, "json", false, "print one JSON document")
	flags.StringVar(&f.policy, "policy", "", "also apply the rules of this policy `FILE` for files, handlers and limits")
	flags.StringArrayVar(&f.identities, "identity", nil, "open a sealed bundle with the secret key in `FILE`; may be repeated")
	f.facts.add(cmd)
	f.vars.add(cmd)
	return cmd
}

// checkAll prints the findings of each input, and then sums them up.
func (f *checkFlags) checkAll(ctx context.Context, c *console, args []string) ([]check.Finding, error) {
	all := []check.Finding{}
	checker := check.New()
	checker.Facts, checker.Vars = f.facts, f.vars
	if f.policy != "" {
		pol, err := loadPolicy(f.policy)
		if err != nil {
			return all, err
		}
		checker.UseRules(pol)
	}
	checker.Policy.Decrypt = slices.Concat(f.identities, checker.Policy.Decrypt)

	var unread []error
	declarations := declarationsAmong(args)
	for _, arg := range args {
		found, err := c.checkInput(ctx, checker, arg, declarations)
		if exitCode(err) == exitMalformed {
			found = check.FromError(inputName(arg), err)
		} else if err != nil {
			unread = append(unread, err)
		}
		// A finding in the declarations comes up with each input.
		found = slices.DeleteFunc(found, func(f check.Finding) bool { return slices.Contains(declarations, f.File) && slices.Contains(all, f) })
		all = append(all, found...)
		if !f.json {
			for _, finding := range found {
				fmt.Fprintln(c.out, finding)
			}
		}
	}

	errs, warnings := check.Count(all)
	summary := display.Count(errs, "error") + " and " + display.Count(warnings, "warning")
	switch {
	case unread != nil:
		return all, errors.Join(unread...)
	case errs > 0:
		return all, withExit(exitMalformed, errors.New("found "+summary))
	case warnings > 0 && f.strict:
		return all, withExit(exitMalformed, errors.New("found "+display.Count(warnings, "warning")+", and --strict allows none"))
	case !f.json:
		c.notef("Checked %s: %s.", display.Count(len(args), "input"), summary)
	}
	return all, nil
}

// declarationsAmong returns the inputs that are files of declarations.
func declarationsAmong(args []string) []string {
	return slices.DeleteFunc(slices.Clone(args), func(arg string) bool {
		info, err := os.Stat(arg)
		if err != nil || arg == "-" || !info.Mode().IsRegular() || info.Size() > vars.MaxSize {
			return true
		}
		data, _ := os.ReadFile(arg) // checking it gives the error
		return !pack.IsDeclarations(arg, data)
	})
}

// checkInput checks a bundle as it is, and anything else as pack would pack it
// together with the files of declarations.
func (c *console) checkInput(ctx context.Context, checker *check.Checker, arg string, declarations []string) ([]check.Finding, error) {
	var p pack.Packer
	name, limit := inputName(arg), checker.Policy.Limits.BundleSize
	if isDir(arg) {
		if err := p.AddDir(arg); err != nil {
			return nil, packFailure(err)
		}
	} else {
		data, err := c.readInput(ctx, arg, limit)
		if err != nil {
			return nil, err
		}
		if !envelope.Foreign(data, envelope.Options{MaxSize: limit}) {
			return checker.UserData(ctx, name, data)
		}
		if err := addFile(&p, arg, data); err != nil {
			return nil, err
		}
	}
	for _, file := range declarations {
		if file == arg {
			continue
		}
		if err := c.addInput(ctx, &p, file); err != nil {
			return nil, err
		}
	}
	bundle, err := p.Bundle(textar.Control{CreationDate: time.Now()}, nil) // new keys need a date
	if err != nil {
		return nil, packFailure(err)
	}
	found, err := checker.Packed(ctx, bundle)
	for _, warning := range p.Warnings() {
		found = append(found, check.Finding{File: name, Severity: check.Warning, Message: warning})
	}
	for i := range found {
		found[i].File = cmp.Or(found[i].File, name)
	}
	return found, err
}
