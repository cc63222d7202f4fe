package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/pack"
	"github.com/textaragent/textar-agent/internal/safetext"
	"github.com/textaragent/textar-agent/textar"
)

// completeEntryFlag completes --entry: first the type, and after its "=" a file.
func completeEntryFlag(_ *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	var choices []cobra.Completion
	directive := cobra.ShellCompDirectiveNoFileComp
	i := strings.LastIndexByte(typed, '=')
	if i < 0 {
		for _, k := range pack.KnownTypes() {
			if strings.HasPrefix(string(k.Type), typed) {
				choices = append(choices, cobra.CompletionWithDesc(string(k.Type)+"=", k.What))
			}
		}
		return choices, directive | cobra.ShellCompDirectiveNoSpace
	}
	dir, start := filepath.Split(typed[i+1:])
	files, _ := os.ReadDir(filepath.Join(dir, ".")) // what cannot be read is not offered
	for _, file := range files {
		name := file.Name()
		if !strings.HasPrefix(name, start) || start == "" && name[0] == '.' || !canOffer(name) {
			continue
		}
		if info, err := os.Stat(dir + name); err == nil && info.IsDir() {
			name, directive = name+"/", directive|cobra.ShellCompDirectiveNoSpace
		}
		choices = append(choices, typed[:i+1]+dir+name)
	}
	return choices, directive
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
	if b, _, err := f.open(cmd.Context(), newConsole(nil, io.Discard, io.Discard), args[0]); err == nil {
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
