package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/fetch"
)

// takeOneBundle has the root command take one BUNDLE, and tell it from a misspelt command.
func takeOneBundle(cmd *cobra.Command) {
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
}

// yieldToFile lets a bundle keep a name that has since become a command's, where it is the only argument.
func yieldToFile(c *console, root *cobra.Command, args []string) {
	for _, cmd := range root.Commands() {
		word := cmd.Name()
		if !slices.Contains([]string{"update", "diff", "rollback", "history"}, word) || !slices.Contains(args, word) {
			continue
		}
		if info, err := os.Stat(word); err != nil || info.IsDir() {
			continue
		}
		// Parsing sets the flags, so it is tried on a copy.
		if trial := rootCommand(c); trial.ParseFlags(args) == nil && slices.Equal(trial.Flags().Args(), []string{word}) {
			c.notef("applying the file %s; for the command of that name, go to another directory", word)
			root.RemoveCommand(cmd)
			return
		}
	}
}

// wantArgs requires one argument for each of the names.
func wantArgs(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing", names[len(args)])
		case len(args) > len(names):
			return errors.New("too many arguments")
		}
		return nil
	}
}

// oneStdin refuses a command line that wants standard input for two things.
func oneStdin(args ...string) error {
	seen := false
	for _, arg := range args {
		if arg == "-" && seen {
			return usagef("only one input can be -; put the others in files")
		}
		seen = seen || arg == "-"
	}
	return nil
}
