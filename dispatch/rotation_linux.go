package dispatch

import (
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
)

// admit unwraps, parses and verifies the user-data. A wrapper's bytes are not needed after that.
//
// It reads the rotated keys again, since another run may have changed them after the policy
// was loaded. From here on, the target's agent has the policy that the bundle was judged by.
func (t *target) admit(name string, userData []byte) (*admission, error) {
	agent := *t.agent
	if agent.boot().NoBundle {
		return newAdmission(agent.Policy, name), nil
	}
	inForce, err := agent.Policy.InRoot(t.root.Path(), t.root.FS())
	if err != nil {
		return nil, err
	}
	bundle := admit(inForce, name, userData, agent.boot().Accepted)
	agent.Policy, t.agent = bundle.policy, &agent
	return bundle, nil
}

// planRotation adds the file that stores the bundle's new keys, if it has any.
func (p *planner) planRotation(add func(*layout.File)) {
	r := p.bundle.judgeRotation()
	if r == nil {
		return
	}
	// A key that becomes limited leaves the shared date slot. Its own slot starts at this
	// bundle's date, so that its older bundles stay rollbacks.
	for _, key := range r.next.TrustedKeys() {
		if r.next.Limited(key) && !p.bundle.policy.Limited(key) {
			p.state.Dates[key.Fingerprint()] = p.bundle.date.UTC()
		}
	}
	dropsKey := slices.ContainsFunc(p.bundle.keyChanges, func(k KeyChange) bool { return k.Op == Remove })
	if other := p.state.Progress.Bundle; dropsKey && other != "" && other != p.bundle.digest {
		p.found.warnOf(r.origin, "boots go on with the stored bundle, and will refuse it unless the new keys have signed it; apply this one with 'textar-agent update'")
	}
	stored := r.next.Rotation
	name, _ := p.target.root.Inside(stored.File) // InRoot has chosen a place inside
	add(&layout.File{Source: r.origin, Path: name, Content: Bytes(stored.Text()), Mode: 0o644, HasMode: true, Rotation: true})
}
