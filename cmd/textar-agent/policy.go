package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/policy"
)

const defaultPolicyPath = "/etc/textar-agent/policy.yaml"

func addPolicyFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "policy", "", "read the policy from `FILE` (default "+defaultPolicyPath+")")
}

// missingPolicyError is for a policy file that is not there at all.
type missingPolicyError string

func (e missingPolicyError) Error() string {
	return safetext.Escape(string(e)) + ": there is no policy; write one with 'textar-agent policy init KEY.pub', or name one with --policy"
}

func (missingPolicyError) Unwrap() error { return fs.ErrNotExist }

// loadPolicy reads the policy at path, or the default one if path is empty.
func loadPolicy(path string) (*policy.Policy, error) {
	path = cmp.Or(path, defaultPolicyPath)
	pol, err := policy.Load(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = missingPolicyError(path)
	}
	if err != nil {
		return nil, withExit(exitUsage, err)
	}
	pol.FetchKeys = keysource.Of(pol) // so that a key is fetched once in a process
	return pol, nil
}

func (c *console) warnUnverified() {
	c.warnf("there is no policy at %s, so nothing was verified; a real run needs one", defaultPolicyPath)
}

func policyCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "policy",
		Short: "Write or check a policy",
		Example: `  textar-agent policy init ops.pub > policy.yaml
  textar-agent policy check policy.yaml`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usagef("say 'policy init' or 'policy check'")
		},
	}
	cmd.AddCommand(policyInitCommand(c), policyCheckCommand(c))
	return cmd
}

func policyCheckCommand(c *console) *cobra.Command {
	path, root := "", ""
	cmd := &cobra.Command{
		Use:     "check [FILE]",
		Short:   "Check a policy, and list the keys and the unsigned inputs that it trusts",
		Example: "  textar-agent policy check policy.yaml",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				path = args[0]
			}
			pol, err := loadPolicy(path)
			if err == nil && root != "" {
				pol, err = policyInRoot(pol, root)
			}
			if err == nil {
				describePolicy(c, cmp.Or(path, defaultPolicyPath), pol)
			}
			return err
		},
	}
	addPolicyFlag(cmd, &path)
	cmd.Flags().StringVar(&root, "root", "", "show the keys in force for runs with this --root `DIR`")
	return cmd
}

// describePolicy also warns of what may be right on the machine that the policy
// is for, and so is no error here.
func describePolicy(c *console, path string, pol *policy.Policy) {
	fmt.Fprintf(c.out, "%s: OK; signatures.require is %s, with a threshold of %d\n", safetext.Escape(path), pol.Signatures.Require, pol.Signatures.Threshold)
	for _, k := range pol.Keys {
		rights := "may sign anything"
		if k.Limited() {
			rights = fmt.Sprintf("may sign paths %v and types %v", k.Paths, k.Types)
		}
		if !k.Expires.IsZero() {
			rights += " until " + k.Expires.Format(time.RFC3339)
		}
		for _, key := range k.Public {
			// The public keys of minisign and signify look alike.
			kind := map[string]string{"openpgp": "OpenPGP", "ssh": "SSH", "signify": "minisign or signify"}[key.Kind()]
			fmt.Fprintln(c.out, safetext.Escape(fmt.Sprintf("  %s: %s key %s, %s", pol.KeyName(key), kind, key.ID(), rights)))
			if err := key.Usable(time.Now()); err != nil {
				c.warnf("signatures by key %s count for nothing: %v", pol.KeyName(key), err)
			}
		}
	}
	printUnsigned(c, unsignedInputs(pol))
	describeTrust(c, pol)
	warnOfExpiry(c, pol, time.Now())
	c.warnAll(pol.Warnings())
	looked := map[string]bool{}
	for _, plugin := range pol.Handlers.Plugins {
		for _, command := range [][]string{plugin.Exec, plugin.Check} {
			if len(command) == 0 || looked[command[0]] {
				continue
			}
			looked[command[0]] = true
			if _, err := os.Stat(command[0]); err != nil {
				c.warnf("the plugin %s is not on this machine", command[0])
			}
		}
	}
}

// unsignedInput is something that the policy believes although nobody signed it.
type unsignedInput struct {
	Setting string `json:"setting"`
	What    string `json:"what"`
}

func unsignedInputs(pol *policy.Policy) []unsignedInput {
	var inputs []unsignedInput
	add := func(believed bool, setting, what string) {
		if believed {
			inputs = append(inputs, unsignedInput{setting, what})
		}
	}
	p := pol.Platform
	add(p.Network == policy.NetworkDHCP, "platform.network", "addresses, routes and DNS servers from DHCP")
	add(p.Network == policy.NetworkPlatform, "platform.network", "addresses, routes and DNS servers from the platform or DHCP")
	add(p.Network != policy.NetworkImage && p.NTP != policy.NTPNone, "platform.ntp", "time servers from DHCP")
	add(p.Hostname, "platform.hostname", "the platform's host name")
	add(p.SSHKeys && pol.Handlers.DefaultUser != "", "platform.ssh_keys", "the platform's SSH keys, which can log in as "+pol.Handlers.DefaultUser)
	add(p.Facts, "platform.facts", "the platform's facts and values, in templates and scripts")
	return inputs
}

func printUnsigned(c *console, inputs []unsignedInput) {
	for _, in := range inputs {
		fmt.Fprintf(c.out, "  believed unsigned: %s (%s)\n", safetext.Escape(in.What), in.Setting)
	}
}
