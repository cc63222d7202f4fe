package main

import (
	"io"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/textar"
)

func catCommand(c *console) *cobra.Command {
	var f inspectFlags
	cmd := &cobra.Command{
		Use:   "cat BUNDLE NAME",
		Short: "Print one entry of a bundle",
		Long: `Print the content of the entry NAME, byte for byte. On a terminal, control characters are escaped.
The NAME . gives the last bundle signature.

` + inspectHelp,
		Example: `  textar-agent cat web.textar etc/motd
  textar-agent cat --policy policy.yaml user-data etc/app/token`,
		Args: wantArgs("BUNDLE", "NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			b, _, err := f.open(cmd.Context(), c, args[0])
			if err != nil {
				return err
			}
			e, err := entryToPrint(b, args[0], args[1])
			if err != nil {
				return err
			}
			if display.IsTerminal(c.out) {
				_, err = io.WriteString(c.out, safetext.Lines(string(e.Bytes())))
			} else {
				_, err = io.Copy(c.out, e.Open())
			}
			return err
		},
	}
	f.addFlags(cmd)
	cmd.ValidArgsFunction = f.completeEntryName
	return cmd
}

func entryToPrint(b *textar.Bundle, arg, name string) (*textar.Entry, error) {
	clean := strings.TrimPrefix(path.Clean(name), "/")
	fault := textar.Warning{Name: name, Msg: "no such entry; textar-agent list shows the names"}
	for _, e := range slices.Backward(b.Entries) {
		if e.Name != clean || name == "" {
			continue
		}
		switch fault.Line = e.Line; e.Type {
		case textar.TypeDir:
			fault.Msg = "is a directory; name a file in it"
		case textar.TypeSymlink:
			fault.Msg = "is a link; textar-agent list shows its target"
		default:
			return e, nil
		}
	}
	return nil, usagef("%s", atBundleLine(arg, fault))
}
