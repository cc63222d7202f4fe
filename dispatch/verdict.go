package dispatch

import (
	"cmp"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A Verdict says who signed a bundle, and what stands against it.
type Verdict struct {
	Bundle string   `json:"bundle"` // what messages call it
	Layers []string `json:"layers"` // what it was wrapped in, outermost first
	Sealed bool     `json:"sealed"` // it was encrypted
	// Digest is the SHA-256 of the bundle without its wrappers and its closing
	// signatures, in hexadecimal. It is empty if the bundle cannot be parsed.
	Digest string `json:"sha256,omitempty"`
	// Date is the bundle's creation date, if a trusted key's bundle signature
	// covers it or the policy requires no signature.
	Date time.Time `json:"date,omitzero"`
	// Signers holds the policy's names of the keys whose signatures count.
	Signers []string `json:"signers"`
	// Limited is set if the Signers reach the policy's threshold only with keys
	// that are limited to paths or types.
	Limited    bool        `json:"limited"`
	Signatures []Signature `json:"signatures"`
	// Keys says what becomes of the policy's keys, if the bundle replaces them.
	Keys     []KeyChange `json:"keys,omitempty"`
	Warnings []Note      `json:"warnings"`
	Problems Problems    `json:"problems"`
}

// A Signature reports on one signature in the bundle.
type Signature struct {
	Line   int    `json:"line"`
	Entry  string `json:"entry"` // "." for a bundle signature
	Type   string `json:"type"`
	Status string `json:"status"` // "good", "bad", "malformed" or "ignored"
	KeyID  string `json:"key_id,omitempty"`
	Key    string `json:"key,omitempty"`    // the policy's name for it
	Reason string `json:"reason,omitempty"` // why it is not good
}

// Verify applies the checks that need no root and no handler: the signatures,
// what their keys may sign, the dates, the audience, revocation, a rotation of keys
// and entries.skip. Messages call the bundle name. The verdict is never nil, and the
// error is its Problems.
func Verify(pol *policy.Policy, name string, userData []byte) (*Verdict, error) {
	return admit(pol, name, userData, time.Time{}).verdict()
}

func (a *admission) verdict() (*Verdict, error) {
	for e, grant := range a.authorised() {
		var err error
		switch e.Type {
		case textar.TypeSkip:
			err = a.policy.CheckSkip()
		case textar.TypeFile, textar.TypeDir:
			err = grant.Path(e.Name)
		case textar.TypeSymlink:
			end, _ := layout.LinkEnd(e.Name, e.Target)
			err = cmp.Or(grant.Path(e.Name), grant.Path(end))
		}
		if err != nil {
			a.found.refuse(e.Line, e.Name, err)
		}
	}
	a.judgeRotation()
	verdict, err := a.conclude()
	return &verdict, err
}

// conclude reports what has been found. Its lists are never nil, for JSON's sake.
func (a *admission) conclude() (Verdict, error) {
	err := a.found.err()
	limited := slices.ContainsFunc(a.signers, a.policy.Limited) && !layout.Unlimited(a.policy, a.signers)
	v := Verdict{
		Bundle: a.found.bundle, Layers: append([]string{}, a.layers...), Sealed: a.sealed, Digest: a.digest, Date: a.date,
		Signers: []string{}, Limited: limited, Signatures: []Signature{}, Keys: a.keyChanges,
		Warnings: append([]Note{}, a.found.warnings...), Problems: append(Problems{}, a.found.problems...),
	}
	for _, key := range a.signers {
		v.Signers = append(v.Signers, a.policy.KeyName(key))
	}
	for _, s := range a.sigs.Signatures {
		v.Signatures = append(v.Signatures, Signature{
			Line: s.Entry.Line, Entry: s.Entry.Name, Type: s.Entry.Type.MediaType(),
			Status: s.Status.String(), KeyID: s.KeyID, Key: a.policy.KeyName(s.Key), Reason: s.Reason,
		})
	}
	return v, err
}
