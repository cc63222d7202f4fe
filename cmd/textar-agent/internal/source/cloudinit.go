//go:build linux

package source

import (
	"context"

	"github.com/textaragent/textar-agent/policy"
)

// cloudInit is what cloud-init fetched in this boot, on any platform it knows.
type cloudInit struct {
	label
	m  *Machine
	id string
}

func findCloudInit(_ context.Context, s *search, _ policy.Source) []Source {
	id := s.text("/run/cloud-init/.instance-id")
	// cloud-init makes this id up when it reaches no source, and an outage is
	// not a new instance.
	if id == "" || id == "iid-datasource-none" {
		return nil
	}
	return []Source{cloudInit{label{ref: "cloud-init"}, s.Machine, id}}
}

func (c cloudInit) InstanceID(context.Context) (string, error) { return cleanID(c.id) }

// UserData reads the bytes as received. The user-data.txt.i beside them is
// re-serialised, which breaks a signature.
func (c cloudInit) UserData(context.Context) ([]byte, error) {
	return orNone(readIn(c.m.root(), "/var/lib/cloud/instance/user-data.txt", c.m.MaxSize))
}
