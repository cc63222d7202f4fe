package main

import (
	"fmt"

	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/policy"
)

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
	add(p.Hostname, "platform.hostname", "the platform's host name")
	add(p.SSHKeys && pol.Handlers.DefaultUser != "", "platform.ssh_keys", "the platform's SSH keys, which can log in as "+pol.Handlers.DefaultUser)
	add(p.Facts, "platform.facts", "the platform's facts, in templates and scripts")
	return inputs
}

func printUnsigned(c *console, inputs []unsignedInput) {
	for _, in := range inputs {
		fmt.Fprintf(c.out, "  believed unsigned: %s (%s)\n", safetext.Escape(in.What), in.Setting)
	}
}
