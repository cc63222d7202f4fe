//go:build linux

package source

import (
	"context"
	"path/filepath"

	"github.com/textaragent/textar-agent/policy"
)

// findCredential finds the systemd credential: the unit's own copy, or else the
// system's, which a run from a shell can read too.
func findCredential(_ context.Context, s *search, _ policy.Source) []provider {
	const name = "textar.bundle"
	l := label{ref: "credential"}
	if s.Credentials != "" {
		if found := s.file(l, "/", filepath.Join(s.Credentials, name)); found != nil {
			return found
		}
	}
	return s.file(l, s.root(), "/run/credentials/@system/"+name)
}
