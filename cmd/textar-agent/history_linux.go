package main

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

type historyDocument struct {
	History state.History `json:"history"`
}

func historyCommand(c *console) *cobra.Command {
	var f placeFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "history",
		Short:   "List the bundles that the machine has accepted or refused",
		Long:    "List the last 50 bundles that the machine has accepted, and the last 50 that it has refused, oldest first.",
		Example: "  textar-agent history --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			root, dir, err := f.open(cmd)
			if err != nil {
				return err
			}
			defer root.Close()
			saved, err := state.Read(dir)
			if err != nil {
				return suggestRoot(err)
			}
			if asJSON {
				return c.printJSON(historyDocument{append(state.History{}, saved.Events()...)})
			}
			return printHistory(c, saved.Events())
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON document, with whole digests and errors")
	f.add(cmd)
	return cmd
}

func printHistory(c *console, history state.History) error {
	if len(history) == 0 {
		c.notef("no bundle is on record")
		return nil
	}
	w := tabwriter.NewWriter(c.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "TIME\tSHA-256\tDATE\tSIGNERS\tSOURCE\tRESULT")
	for _, e := range history {
		cells := []string{formatTime(e.Time), fmt.Sprintf("%.12s", e.Digest), formatTime(e.Date), strings.Join(e.Signers, ","), e.Source, resultAndCause(e)}
		for i, cell := range cells {
			cells[i] = cmp.Or(strings.ReplaceAll(safetext.Escape(cell), "\t", " "), "-")
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	return w.Flush()
}

func formatTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

func resultAndCause(e state.Event) string {
	cause, _, _ := strings.Cut(e.Error, "\n")
	return strings.TrimSuffix(string(e.Result)+": "+cause, ": ")
}
