//go:build !linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/policy"
)

func addAgentCommands(root *cobra.Command, c *console) { makeOutlineCommand(root, c) }

func policyInRoot(*policy.Policy, string) (*policy.Policy, error) {
	return nil, usagef("--root works on Linux only")
}
