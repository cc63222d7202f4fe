// Command textar-agent provisions a machine from a signed textar bundle, and
// makes such bundles.
package main

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker in a release build.
var version string

func main() {
	tuneCollector()
	os.Exit(run(&console{os.Stdin, os.Stdout, os.Stderr}, os.Args[1:]))
}

// run carries out one command line and returns the exit code.
func run(c *console, args []string) int {
	root := rootCommand(c)
	yieldToFile(c, root, args)
	root.SetArgs(args)
	root.SetIn(c.in)
	root.SetOut(c.out)
	root.SetErr(c.err)

	// Whatever goes wrong before a command starts is bad usage.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := cmd.ValidateRequiredFlags(); err != nil {
			return err
		}
		if err := cmd.ValidateFlagGroups(); err != nil {
			return err
		}
		started = true
		return nil
	}
	cmd, err := root.ExecuteContextC(context.Background())
	if err == nil {
		return exitOK
	}
	if !started {
		err = withExit(exitUsage, fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath()))
	}
	c.fail(err)
	return exitCode(err)
}

func rootCommand(c *console) *cobra.Command {
	root := &cobra.Command{
		Use:   "textar-agent [flags] BUNDLE",
		Short: "Provision a machine from a signed textar bundle",
		Long: `Check a bundle's signatures against the policy, write its files and run its actions.
BUNDLE is a path, an http(s) URL, or - for standard input.

Exit codes: 0 done or nothing to do; 1 failed; 2 bad usage or bad policy;
3 malformed or too large; 4 refused; 5 the machine differs from its bundle.`,
		Example: `  textar-agent --dry-run web.textar
  textar-agent --policy policy.yaml --root /mnt/image web.textar`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addAgentCommands(root, c)
	root.AddCommand(checkCommand(c), verifyCommand(c), policyCommand(c))
	root.AddCommand(keygenCommand(c), packCommand(c), signCommand(c), sealCommand(c), listCommand(c), catCommand(c))
	return root
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
