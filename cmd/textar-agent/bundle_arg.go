package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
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

// dryRunPolicy loads a policy. A dry run goes on without the default one.
func (c *console) dryRunPolicy(path string) (*policy.Policy, error) {
	pol, err := loadPolicy(path)
	if errors.Is(err, fs.ErrNotExist) && path == "" {
		c.warnUnverified()
		return policy.Unverified(), nil
	}
	return pol, err
}

func (c *console) warnUnverified() {
	c.warnf("there is no policy at %s, so nothing was verified; a real run needs one", defaultPolicyPath)
}
