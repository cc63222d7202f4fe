//go:build linux

package source

import (
	"context"

	"github.com/textaragent/textar-agent/policy"
)

// findConfigDrive finds OpenStack's metadata on a drive.
func findConfigDrive(ctx context.Context, s *search, _ policy.Source) []Source {
	devices, read, err := s.labelled(ctx, configDriveLabel)
	l := label{ref: "configdrive", detail: devices}
	switch {
	case err != nil:
		return []Source{broken{l, err}}
	case read == nil:
		return nil
	}
	return []Source{openStack{l, s.Machine, read}}
}
