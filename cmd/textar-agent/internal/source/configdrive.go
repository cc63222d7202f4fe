//go:build linux

package source

import (
	"context"

	"github.com/textaragent/textar-agent/policy"
)

// configDrive is OpenStack's metadata on a drive.
type configDrive struct {
	label
	files openStackFiles
}

func findConfigDrive(ctx context.Context, s *search, spec policy.Source) []provider {
	devices, read, err := s.labelled(ctx, configDriveLabel)
	l := label{ref: spec.Name, detail: devices}
	switch {
	case err != nil:
		return []provider{broken{l, err}}
	case read == nil:
		return nil
	}
	return []provider{configDrive{l, openStackFiles{s.Machine, read}}}
}

func (c configDrive) InstanceID(ctx context.Context) (string, error) { return c.files.id(ctx) }
func (c configDrive) UserData(ctx context.Context) ([]byte, error)   { return c.files.userData(ctx) }
func (c configDrive) describe(ctx context.Context, d *description)   { c.files.describe(ctx, d) }
