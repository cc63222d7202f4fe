//go:build linux

package instance

import (
	"cmp"
	"maps"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

// Enter changes a state to be that of the instance decided on, whatever becomes of
// its bundle. Otherwise what an explicit run does meanwhile would count for the
// wrong one. Where the stored bundle is kept, its progress is kept with it, and
// only the policy's jobs start afresh.
func (d Decision) Enter(s *state.State, identity platform.Identity) {
	s.Unlimited = s.Unlimited || d.KeepsRank
	if d.New {
		s.InstanceSource, s.Machine = d.Source.Ref, identity.UUID
	} else if d.Instance != "" { // the instance may have moved to other hardware
		s.Machine = cmp.Or(identity.UUID, s.Machine)
	}
	if d.New && d.Stored == nil {
		s.BecomeInstance(d.Instance, d.SameMachine)
	}

	setup := &s.Setup
	id := cmp.Or(d.Instance, setup.Instance, s.Instance)
	// Where there are no two ids to compare, the machine's own decides.
	cloned := identity.Changed(setup.Machine, identity.OwnID())
	if setup.Instance != id || id == "" && cloned {
		// If a platform has only now turned up, this is still the machine whose host keys people know.
		sameKeys := setup.Instance == "" && !cloned
		maps.DeleteFunc(setup.Records, func(name, _ string) bool {
			return name != state.ImageHostnameRecord && (name != state.FreshKeysRecord || !sameKeys)
		})
		setup.First = setup.First || d.New
	}
	setup.Instance, setup.Machine = id, identity.OwnID()
}
