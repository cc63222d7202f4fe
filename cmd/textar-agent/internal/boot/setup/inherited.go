//go:build linux

package setup

import (
	"cmp"
	"context"
	"fmt"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/policy"
)

// ownerFile names the instance and the machine that the network files are for. It
// is not part of the state, because a clone is made after that has been cleaned.
const (
	ownerFile   = "etc/network/textar-instance"
	ownerFormat = "instance %q on machine %q\n"
	// ownerRecord holds the file's text once this instance has seen or written it.
	// A new UUID is then the same instance on other hardware, and no clone.
	ownerRecord = "network.owner"
)

// An owner is an instance id and a machine's own id. Either may be unknown.
type owner struct{ instance, machine string }

// planInheritedNetwork withdraws the signed network of an earlier instance, so that a
// clone does not take its parent's address. A new instance id alone is not enough for
// that, because the platform's unsigned word must not undo a signed network.
func (m Machine) planInheritedNetwork(ctx context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	var was owner
	recorded, _ := req.ReadFile(ownerFile)
	_, _ = fmt.Sscanf(string(recorded), ownerFormat, &was.instance, &was.machine) // with no record, neither is known
	now := owner{cmp.Or(m.State.Setup.Instance, was.instance), m.Identity.OwnID()}
	effects.Records = map[string]string{ownerRecord: string(recorded)}
	if recorded != nil && now == was {
		return effects, nil
	}

	system, first := network.Inspect(req.Root), m.State.Setup.First
	note := recorded != nil || claims.Network || m.ManagesNetwork() && (first || m.NewBundle)
	if system.HasSigned() {
		hasNetwork := (first || m.Replacing) && m.platformHasNetwork(ctx)
		otherInstance := was.instance != "" && now.instance != was.instance
		ours := m.record(ownerRecord) == string(recorded) || m.State.ClaimedByHand.Network
		clone := first && !ours && m.Identity.Changed(was.machine, now.machine) ||
			m.Cleaned && !m.Identity.Is(was.machine) && (otherInstance || recorded == nil && hasNetwork)
		replaced := otherInstance && m.Replacing
		if clone || replaced && !claims.Network {
			// On the same machine, a file that the bundle writes again stays until then.
			plan := system.PlanWithdrawal(hasNetwork, provision.Cards(req.Live), func(name string) bool { return !clone && req.BundleWrites(name) })
			effects.Actions = networkSteps(req, plan, "remove the signed network of an earlier instance")
		}
		if otherInstance && !replaced && !clone { // a later bundle may still replace it
			now.instance = was.instance
		}
		// Under a new UUID, only a source can tell other hardware from a clone.
		note = clone || replaced || now != was && !m.Identity.Changed(m.State.Machine, m.Identity.UUID)
	}
	if effects.Actions != nil && !claims.Network && m.Policy.Platform.Network == policy.NetworkImage {
		req.Warn(dispatch.Position{}, "the signed network of an earlier instance is removed, and under platform.network: image, nothing is set up in its place")
	}
	if note {
		effects.Records[ownerRecord] = fmt.Sprintf(ownerFormat, now.instance, now.machine)
		file := provision.WholeFile(ownerFile, 0o644, effects.Records[ownerRecord])
		effects.Actions = append(effects.Actions, transaction("owner", "note which instance the network files are for", []dispatch.File{file})...)
	}
	return effects, nil
}

func (m Machine) platformHasNetwork(ctx context.Context) bool {
	if !m.ManagesNetwork() || m.Policy.Platform.Network != policy.NetworkPlatform {
		return false
	}
	platform, _ := m.Describe(ctx, source.Network) // the platform's own job warns of an error
	return platform.Network != nil && !platform.Network.Disabled
}
