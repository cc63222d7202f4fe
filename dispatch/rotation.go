package dispatch

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// A rotation changes whom the machine trusts. No handler sees it, because it is
// judged by the signatures themselves.
type rotation struct {
	origin *origin
	// next is the policy as it will be.
	next *policy.Policy
}

func isRotation(e *textar.Entry) bool { return e.Type.MediaType() == policy.RotationType }

// rotations returns the bundle's own entries that change keys, if the policy takes those.
func (a *admission) rotations() (entries []*textar.Entry) {
	if a.archive == nil || !a.policy.Signatures.Rotation {
		return nil
	}
	for _, e := range a.archive.Entries {
		if isRotation(e) {
			entries = append(entries, e)
		}
	}
	return entries
}

// judgeRotation returns the bundle's rotation. It returns nil if there is none to
// carry out, and notes a problem if there is one that may not be.
func (a *admission) judgeRotation() *rotation {
	entries := a.rotations()
	if len(entries) == 0 {
		return nil
	}
	e := entries[0]
	grant, err := a.policy.Authorize(a.sigs, e)
	if err != nil {
		return nil // the entry is refused like any other
	}
	o := &origin{entry: e, grant: grant}
	if len(entries) > 1 {
		a.found.malformed(entries[1].Line, entries[1].Name, fmt.Errorf("the entry at line %d changes the keys too; keep one", e.Line))
		return nil
	}
	if template.Is(e.Open()) {
		a.found.fail(o, 1, true, errors.New("keys cannot be a template, since facts are not signed; remove this line"))
		return nil
	}
	// A stored bundle never takes back a rotation that came after it.
	if last := a.policy.Rotation; a.stored && last != nil && last.Date.After(a.date) {
		return nil
	}

	next, err := a.listed.Rotate(e.Bytes(), a.archive.Control.CreationDate, a.digest)
	if err == nil {
		err = a.checkHandover(next.At(a.now))
	}
	eachError(err, func(err error) {
		if mistake, ok := errors.AsType[*textar.Error](err); ok {
			a.found.fail(o, mistake.Line, true, errors.New(mistake.Msg))
		} else {
			a.found.fail(o, 0, false, err)
		}
	})
	if err != nil {
		return nil
	}
	a.keyChanges = keyChanges(a.listed, next)
	return &rotation{o, next}
}

// checkHandover returns an error unless the bundle satisfies the unlimited keys both of
// the policy in force and of the next one. That proves that someone holds the new
// keys, and that later boots will accept this very bundle.
func (a *admission) checkHandover(next *policy.Policy) error {
	if have, need := countUnlimited(next, next.TrustedKeys()), next.Signatures.Threshold; have < need {
		return &textar.Error{Msg: fmt.Sprintf("of the keys that may sign everything, %d must sign and %d have not expired, so the keys could never change again; add keys, or lower the threshold", need, have)}
	}
	if err := next.CheckRevoked(a.archive, a.digest); err != nil {
		return fmt.Errorf("the bundle would refuse itself afterwards: %w", err)
	}
	if a.policy.Signatures.Require == policy.RequireNone {
		return nil // this is a check of the content: no policy file has that along with signatures.rotation
	}

	// A signature after the last entry covers all of them, and the date.
	var last *textar.Entry
	for _, e := range a.archive.Entries {
		if !e.Type.IsSignature() {
			last = e
		}
	}
	if have, need := countUnlimited(a.policy, a.sigs.BundleSigners(last)), max(a.policy.Signatures.Threshold, 1); have < need {
		return fmt.Errorf("changing the keys takes signatures over the whole bundle by keys in force that have no paths or types, and it has %d of %d; have such a key sign it", have, need)
	}
	sigs := a.check(a.archive, next)
	if hasStatus(sigs, verify.Bad, verify.Malformed) {
		return errors.New("a signature by one of the new keys does not match; sign the bundle afresh with sign --replace")
	}
	if have, need := countUnlimited(next, sigs.BundleSigners(last)), next.Signatures.Threshold; have < need {
		return fmt.Errorf("the new keys must sign the whole bundle too, and it has %d of %d signatures by those that have no paths or types; have a new key sign it", have, need)
	}
	return nil
}

// countUnlimited counts the distinct keys that a policy lets sign anything.
func countUnlimited(pol *policy.Policy, keys []*verify.Key) int {
	distinct := map[string]bool{}
	for _, key := range keys {
		if !pol.Limited(key) {
			distinct[key.Fingerprint()] = true
		}
	}
	return len(distinct)
}

// A KeyChange says what a bundle's rotation does with one of the policy's keys.
type KeyChange struct {
	// Op is [Create], [Remove], [Unchanged], or [Update] for other limits or another expiry.
	Op   Op     `json:"op"`
	Name string `json:"name"`
	ID   string `json:"key_id"`
	// Limited and Expires are as they will be, or as they were for a key that is removed.
	Limited bool      `json:"limited"`
	Expires time.Time `json:"expires,omitzero"`
}

// keyChanges lists the keys that go, and then all those of the next policy.
func keyChanges(old, next *policy.Policy) (changes []KeyChange) {
	listings := func(pol *policy.Policy, key *verify.Key) []policy.Key {
		return slices.DeleteFunc(slices.Clone(pol.Keys), func(k policy.Key) bool {
			return !slices.ContainsFunc(k.Public, func(other *verify.Key) bool { return other.Fingerprint() == key.Fingerprint() })
		})
	}
	sameRights := func(a, b policy.Key) bool {
		return a.Limited() == b.Limited() && slices.Equal(a.Paths, b.Paths) && slices.Equal(a.Types, b.Types) && a.Expires.Equal(b.Expires)
	}
	for _, k := range old.Keys {
		for _, key := range k.Public {
			if len(listings(next, key)) == 0 {
				changes = append(changes, KeyChange{Remove, k.Name, key.ID(), k.Limited(), k.Expires})
			}
		}
	}
	for _, k := range next.Keys {
		for _, key := range k.Public {
			op, before := Update, listings(old, key)
			if len(before) == 0 {
				op = Create
			} else if slices.EqualFunc(before, listings(next, key), sameRights) {
				op = Unchanged
			}
			changes = append(changes, KeyChange{op, k.Name, key.ID(), k.Limited(), k.Expires})
		}
	}
	return changes
}
