package dispatch

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// An admission is user-data on its way through unwrapping and verification.
// The entries that it hands out are part of the very bytes that were verified.
type admission struct {
	found *findings
	// policy is listed without the keys that have expired by now.
	policy, listed *policy.Policy
	// now is the time as of which the bundle is judged. If stored is set, an earlier
	// boot accepted the bundle then.
	now    time.Time
	stored bool

	layers []string
	sealed bool
	// values are those of a MIME part beside the bundle, or nil.
	values map[string]string
	// digest and date are those of the [Verdict]. A refused bundle has them too.
	digest string
	date   time.Time
	// archive is nil if no entry may be looked at.
	archive *textar.Bundle
	sigs    *verify.Result
	// signers gathers the keys behind the entries that were handed out.
	signers []*verify.Key
	// keyChanges is set once a rotation has passed.
	keyChanges []KeyChange
}

func newAdmission(pol *policy.Policy, name string) *admission {
	return &admission{found: &findings{bundle: name}, policy: pol, listed: pol, sigs: &verify.Result{}}
}

// admit judges user-data as of now, or of when it was accepted if that is given.
func admit(pol *policy.Policy, name string, userData []byte, accepted time.Time) *admission {
	a := newAdmission(pol, name)
	a.now, a.stored = accepted, !accepted.IsZero()
	if !a.stored {
		a.now = time.Now()
	}
	a.policy = pol.At(a.now)
	unwrapped, err := envelope.Unwrap(userData, envelope.Options{MaxSize: pol.Limits.BundleSize, KeyFiles: pol.Decrypt, FetchedKeys: keysource.Of(pol)})
	if errors.Is(err, envelope.ErrNoKey) {
		a.found.refuse(0, "", err)
		return a
	} else if err != nil {
		a.found.malformed(0, "", err)
		return a
	}
	a.layers, a.sealed, a.values = unwrapped.Layers, unwrapped.Sealed, unwrapped.Values

	archive, err := a.choose(unwrapped, func(b *textar.Bundle) *verify.Result { return a.check(b, a.policy) })
	eachError(err, func(err error) {
		if e, ok := errors.AsType[*textar.Error](err); ok {
			a.found.malformed(e.Line, e.Name, errors.New(e.Msg))
		} else {
			a.found.malformed(0, "", err)
		}
	})
	if err != nil {
		return a
	}
	a.digest = digestOf(archive)
	if len(a.sigs.BundleSigners(nil)) > 0 || pol.Signatures.Require == policy.RequireNone {
		a.date = archive.Control.CreationDate
	}
	a.explainExpiredKeys(archive)
	if !a.judgeSignatures(pol.Signatures.Rotation && slices.ContainsFunc(archive.Entries, isRotation)) {
		return a
	}
	for _, w := range archive.Warnings {
		a.found.warn(w.Line, w.Name, w.Msg)
	}
	if len(archive.Unsupported) > 0 {
		a.found.malformed(1, "", fmt.Errorf("it needs a feature that this agent lacks (%.200s); upgrade the agent", strings.Join(archive.Unsupported, ", ")))
		return a
	}
	eachError(pol.CheckFreshness(archive.Control, a.now), func(err error) { a.found.refuse(1, "", err) })
	if err := pol.CheckRevoked(archive, a.digest); err != nil {
		a.found.refuse(1, "", err)
	}
	a.archive = archive
	a.noteSigners(a.sigs.BundleSigners(nil))
	return a
}

// check verifies a bundle's signatures against the keys of a policy.
func (a *admission) check(b *textar.Bundle, pol *policy.Policy) *verify.Result {
	if a.stored {
		return verify.Recheck(b, pol.TrustedKeys(), a.now)
	}
	return verify.Check(b, pol.TrustedKeys(), a.now)
}

// explainExpiredKeys gives the true reason to each signature whose key was left out of
// the check because it has expired. Such a signature still counts for nothing.
func (a *admission) explainExpiredKeys(archive *textar.Bundle) {
	for _, k := range a.listed.Keys {
		if !k.Expired(a.now) {
			continue
		}
		named := map[string]bool{} // the ids by which signatures name this key or its subkeys
		for _, s := range a.check(archive, &policy.Policy{Keys: []policy.Key{k}}).Signatures {
			if s.Key != nil {
				named[s.KeyID] = true
			}
		}
		for i, s := range a.sigs.Signatures {
			if s.Key == nil && named[s.KeyID] {
				a.sigs.Signatures[i].Reason = fmt.Sprintf("the policy's key %s expired at %s", k.Name, k.Expires.Format(time.RFC3339))
			}
		}
	}
}

// clone returns a copy for a planner, which adds findings and signers to it.
func (a *admission) clone() *admission {
	c, found := *a, *a.found
	found.problems, found.warnings = slices.Clone(found.problems), slices.Clone(found.warnings)
	c.found, c.signers = &found, slices.Clone(a.signers)
	return &c
}

// choose parses and verifies the bundle as it came or, if that fails, in a
// form that it had before its line ends were converted.
func (a *admission) choose(unwrapped *envelope.Result, check func(*textar.Bundle) *verify.Result) (*textar.Bundle, error) {
	archive, sigs, err := parseAndCheck(unwrapped.Data, a.policy.Limits.Entries, check)
	if err == nil {
		if a.sigs = sigs; !hasStatus(a.sigs, verify.Bad, verify.Malformed) {
			return archive, nil
		}
	}
	for form := range unwrapped.Repairs() {
		repaired, err := textar.Parse(form, a.policy.Limits.Entries)
		if err != nil {
			continue
		}
		if sigs := check(repaired); hasStatus(sigs, verify.Good) && !hasStatus(sigs, verify.Bad, verify.Malformed) {
			a.sigs = sigs
			return repaired, nil
		}
	}
	return archive, err
}

func hasStatus(sigs *verify.Result, statuses ...verify.Status) bool {
	return slices.ContainsFunc(sigs.Signatures, func(s verify.Signature) bool { return slices.Contains(statuses, s.Status) })
}

// judgeSignatures reports whether the entries are worth looking at one by one. A
// bundle that rotates keys has signatures by keys that are not trusted yet, or no longer,
// so those are no cause for a warning.
func (a *admission) judgeSignatures(rotates bool) bool {
	var ignored []Note
	hasGood := hasStatus(a.sigs, verify.Good)
	for _, s := range a.sigs.Signatures {
		line, entry := s.Entry.Line, s.Entry.Name
		if entry == "." {
			entry = ""
		}
		switch s.Status {
		case verify.Bad:
			a.found.refuse(line, entry, fmt.Errorf("bad signature by key %s: %s", a.policy.KeyName(s.Key), s.Reason))
		case verify.Malformed:
			a.found.refuse(line, entry, fmt.Errorf("unreadable signature: %s", s.Reason))
		case verify.Ignored:
			if rotates && s.Key == nil && hasGood {
				continue
			}
			who := ""
			if s.Key != nil {
				who = " by key " + a.policy.KeyName(s.Key)
			} else if s.KeyID != "" {
				who = " by key " + s.KeyID
			}
			ignored = append(ignored, Note{Line: line, Entry: entry, Message: "the signature" + who + " counts for nothing: " + s.Reason})
		}
	}
	required := a.policy.Signatures.Require != policy.RequireNone
	switch {
	case !required:
		a.found.warn(0, "", "signatures are not required, so nothing proves where the bundle came from")
	case len(a.sigs.Signatures) == 0:
		a.found.refuse(1, "", errors.New("the bundle is not signed, and the policy's signatures.require wants a signature; sign it with one of the policy's keys"))
	case len(a.found.problems) == 0 && !hasGood:
		for _, n := range ignored {
			a.found.refuse(n.Line, n.Entry, errors.New(n.Message))
		}
		a.found.refuse(a.sigs.Signatures[len(a.sigs.Signatures)-1].Entry.Line, "", errors.New("there is no good signature by a trusted key; sign the bundle with one of the policy's keys"))
		return false
	}
	for _, n := range ignored {
		a.found.warn(n.Line, n.Entry, n.Message)
	}
	return len(a.found.problems) == 0
}

// authorised yields the entries that may take effect, and notes a problem for
// each that may not. A signature is yielded only if it is to be extracted.
func (a *admission) authorised() iter.Seq2[*textar.Entry, policy.Grant] {
	return func(yield func(*textar.Entry, policy.Grant) bool) {
		if a.archive == nil {
			return
		}
		besideFile := map[*textar.Entry]bool{}
		for _, s := range a.sigs.Signatures {
			if s.Over != nil && s.Over.Type == textar.TypeFile {
				besideFile[s.Entry] = true
			}
		}
		judged := false
		for _, e := range a.archive.Entries {
			signature := e.Type.IsSignature()
			if signature && !besideFile[e] {
				continue
			}
			judged = true
			grant, err := a.policy.Authorize(a.sigs, e)
			if err == nil {
				a.noteSigners(grant.Signers())
				if !yield(e, grant) {
					return
				}
			} else if !signature {
				a.found.refuse(e.Line, e.Name, err)
			}
		}
		// An empty bundle has effects too: it sets the date, and uses up a first boot.
		if need := a.policy.Signatures.Threshold; !judged && len(a.signers) < need && a.policy.Signatures.Require != policy.RequireNone {
			a.found.refuse(1, "", fmt.Errorf("only %d of %d keys that signatures.threshold requires signed the bundle; have another trusted key sign it", len(a.signers), need))
		}
	}
}

func (a *admission) noteSigners(keys []*verify.Key) {
	for _, key := range keys {
		if !slices.ContainsFunc(a.signers, func(k *verify.Key) bool { return k.Fingerprint() == key.Fingerprint() }) {
			a.signers = append(a.signers, key)
		}
	}
}

// digestOf returns the SHA-256 of a bundle's [body], in hexadecimal.
func digestOf(archive *textar.Bundle) string {
	return fmt.Sprintf("%x", sha256.Sum256(body(archive)))
}

// body returns a bundle without its closing signatures. These bytes identify a
// bundle, because only a signer can change them, while anyone can add a signature
// or a wrapper.
func body(archive *textar.Bundle) []byte {
	data, covered := archive.Data, false
	for _, e := range slices.Backward(archive.Entries) {
		if !e.Type.IsSignature() {
			break
		}
		switch {
		case e.Name == ".":
			data, covered = data[:e.Offset], true
		case !covered: // one that a bundle signature covers may be extracted
			data = data[:e.Offset]
		}
	}
	return data
}
