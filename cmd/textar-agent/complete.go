package main

import (
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/textar"
)

// completeEntryFlag completes the type of --entry, and leaves the file after its
// "=" to the shell.
func completeEntryFlag(_ *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	if strings.Contains(typed, "=") {
		return nil, cobra.ShellCompDirectiveDefault
	}
	var choices []cobra.Completion
	for _, k := range pack.KnownTypes() {
		if strings.HasPrefix(string(k.Type), typed) {
			choices = append(choices, cobra.CompletionWithDesc(string(k.Type)+"=", k.What))
		}
	}
	return choices, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
}

// completeEntryName completes "cat BUNDLE NAME". It reads only a file on disk,
// so that pressing Tab never downloads anything or waits for input.
func (f *inspectFlags) completeEntryName(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return nil, cobra.ShellCompDirectiveDefault
	}
	if info, err := os.Stat(args[0]); len(args) > 1 || args[0] == "-" || err != nil || !info.Mode().IsRegular() {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	var choices []cobra.Completion
	if b, _, err := f.open(cmd.Context(), &console{nil, io.Discard, io.Discard}, args[0]); err == nil {
		for _, e := range b.Entries {
			if e.Type != textar.TypeDir && e.Type != textar.TypeSymlink && e.Name != "." && strings.HasPrefix(e.Name, typed) && canOffer(e.Name) {
				choices = append(choices, e.Name)
			}
		}
	}
	return choices, cobra.ShellCompDirectiveNoFileComp
}

// canOffer reports whether a name can be offered to a shell. The names in a
// bundle are not verified, and bash expands what a completion script lists.
func canOffer(name string) bool {
	return safetext.Escape(name) == name && !strings.ContainsAny(name, "$`")
}
