//go:build linux

package state

import (
	"os"
	"path/filepath"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// Sweep removes the temporary directories that the last run may have left, and
// forgets them.
func (s *State) Sweep(root *rootfs.Root) error {
	for _, staging := range s.Staging {
		if !rootfs.IsTempName(staging.Name) {
			continue // a damaged record must not stop every run, and clean too
		}
		if err := root.Sweep(staging.Name, staging.Dirs); err != nil {
			return err
		}
	}
	for _, dir := range s.Scratch {
		if rootfs.IsTempName(filepath.Base(dir)) {
			_ = os.RemoveAll(dir) // it may be another user's, or on another machine
		}
	}
	s.Staging, s.Scratch = nil, nil
	return nil
}
