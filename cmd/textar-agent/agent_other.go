//go:build !linux

package main

import "github.com/spf13/cobra"

func addAgentCommands(root *cobra.Command, c *console) { makeOutlineCommand(root, c) }
