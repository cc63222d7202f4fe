package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/text/vars"
)

// varFlags gathers each --var NAME=VALUE. The bundle's declarations judge the values.
type varFlags map[string]string

func (f *varFlags) add(cmd *cobra.Command) {
	cmd.Flags().Var(f, "var", "give the bundle one of this machine's values, as `NAME=VALUE`; may be repeated")
	_ = cmd.RegisterFlagCompletionFunc("var", cobra.NoFileCompletions)
}

func (f *varFlags) Set(arg string) error {
	key, value, _ := strings.Cut(arg, "=")
	name := vars.NameOf(strings.TrimPrefix(key, "vars."))
	switch {
	case value == "":
		return errors.New("write it as NAME=VALUE, with a value that is not empty")
	case !vars.ValidName(name):
		return errors.New("a name is " + vars.NameRule)
	case *f == nil:
		*f = varFlags{}
	}
	(*f)[name] = value
	return nil
}

func (f *varFlags) String() string { return "" }
func (f *varFlags) Type() string   { return "value" }
