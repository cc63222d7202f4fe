package main

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

func cleanCommand(c *console) *cobra.Command {
	var f placeFlags
	cmd := &cobra.Command{
		Use:   "clean",
		Short: "Forget what has run, so that the next boot is a first boot",
		Long: `Remove the journal, the stored bundle, the history, what is kept for a rollback and the log, to
ready an image for cloning. The policy stays, and so does everything that bundles have written.`,
		Example: "  textar-agent clean --root /mnt/image",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			root, path, err := f.open(cmd)
			if err != nil {
				return err
			}
			defer root.Close()
			lock := state.Lock
			if state.Exists(path) { // it may lie under a mount that has no such directory yet
				lock = state.Create
			}
			dir, err := lock(cmd.Context(), path, c.noteWaiting)
			if errors.Is(err, fs.ErrNotExist) {
				c.notef("%s: there is no state to remove", path)
				return nil
			} else if err != nil {
				return suggestRoot(err)
			}
			defer dir.Close()
			// A damaged journal is a reason to clean, not an obstacle.
			if journal, err := state.Read(path); err == nil {
				warnOfOlderUserData(c, path, journal)
				journal.ForgetUpdate()
				if err := journal.Sweep(root); err != nil {
					return err
				}
			}
			if err := dir.Clean(); err != nil {
				return err
			}
			c.notef("%s: removed the state; the next boot is a first boot", path)
			return nil
		},
	}
	f.add(cmd)
	return cmd
}

// warnOfOlderUserData warns if the next boot would undo a newer bundle than the one that it finds.
func warnOfOlderUserData(c *console, dir string, saved *state.State) {
	stored, _ := state.ReadBoot(dir) // a damaged record is a reason to clean
	if stored == nil || stored.Source == "" {
		return
	}
	date := stored.OfferedDate
	if date.IsZero() && stored.From == "" { // an older agent kept no date
		data, _ := stored.ReadBundle(dir)
		verdict, _ := dispatch.Verify(policy.Unverified(), "", data)
		if verdict.Digest == "" {
			return
		}
		date = verdict.Date
	}
	for _, newest := range slices.Backward(slices.SortedFunc(maps.Values(saved.Dates), time.Time.Compare)) {
		if date.Before(newest) {
			c.warnf("the machine has had a bundle %s, and %s has one %s; if the next boot finds that, its files and secrets return",
				state.Dated(newest), stored.SourceName, state.Dated(date))
			return
		}
	}
}

func (c *console) noteWaiting() { c.notef("waiting for another textar-agent to finish") }
