package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

// factFlags gathers each --fact NAME=VALUE.
type factFlags map[string]string

func (f *factFlags) add(cmd *cobra.Command) {
	cmd.Flags().Var(f, "fact", "give templates and scripts a fact, as `NAME=VALUE`; may be repeated")
	_ = cmd.RegisterFlagCompletionFunc("fact", func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		names := facts.Names()
		for i := range names {
			names[i] += "="
		}
		return names, cobra.ShellCompDirectiveNoSpace | cobra.ShellCompDirectiveNoFileComp
	})
}

func (f *factFlags) Set(arg string) error {
	name, value, ok := strings.Cut(arg, "=")
	switch name = strings.TrimPrefix(name, "v1."); {
	case !ok:
		return errors.New("write it as NAME=VALUE")
	case !facts.Known(name):
		return fmt.Errorf("there is no such fact; use one of %s", strings.Join(facts.Names(), ", "))
	case !facts.Valid(value):
		return errors.New("a fact is " + facts.Rule)
	case *f == nil:
		*f = factFlags{}
	}
	(*f)[name] = value
	return nil
}

func (f *factFlags) String() string { return "" }
func (f *factFlags) Type() string   { return "fact" }
