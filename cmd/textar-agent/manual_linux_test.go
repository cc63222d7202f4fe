package main

import (
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func everyCommand(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, sub := range cmd.Commands() {
		if !sub.Hidden {
			all = append(all, everyCommand(sub)...)
		}
	}
	return all
}

func TestEveryHelpHasAnExample(t *testing.T) {
	for _, cmd := range everyCommand(rootCommand(&console{nil, io.Discard, io.Discard})) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s --help has no example", cmd.CommandPath())
		}
	}
}

func TestManualPageAgreesWithHelp(t *testing.T) {
	source, err := os.ReadFile("../../packaging/textar-agent.8")
	if err != nil {
		t.Fatal(err)
	}
	page := strings.ReplaceAll(string(source), `\-`, "-")
	inHelp := map[string]bool{"--help": true, "--version": true}
	for _, cmd := range everyCommand(rootCommand(&console{nil, io.Discard, io.Discard})) {
		name := strings.TrimPrefix(cmd.CommandPath(), "textar-agent ")
		if !regexp.MustCompile(`(?m)^\.B[IR]? "?` + name + `\b`).MatchString(page) {
			t.Errorf("the manual page lacks the command %s", name)
		}
		for _, m := range regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[a-z-]+)`).FindAllStringSubmatch(cmd.Flags().FlagUsages(), -1) {
			inHelp[m[1]] = true
		}
	}
	inPage := map[string]bool{}
	for _, flag := range regexp.MustCompile(`--[a-z][a-z-]*`).FindAllString(page, -1) {
		if inPage[flag] = true; !inHelp[flag] {
			t.Errorf("the manual page has %s, which no command takes", flag)
		}
	}
	for flag := range inHelp {
		if !inPage[flag] {
			t.Errorf("the manual page lacks %s", flag)
		}
	}
}
