package policy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

// RotationType is the media type of an entry that replaces a machine's keys.
const RotationType = "application/x-textar-keys"

// A Rotation is a set of keys that a signed bundle has put in the place of the
// policy's own.
type Rotation struct {
	// File is the absolute path on the host at which it is stored, or is to be.
	File string
	// Date and Digest are the creation date and the SHA-256 of that bundle.
	Date   time.Time
	Digest string

	trust trust
}

// trust holds the settings that a rotation can change.
type trust struct {
	keys      []Key
	threshold int
	notBefore time.Time
	revoked   []string
}

// tightenedBy returns t with the later of two date floors, and with both lists of revoked bundles.
func (t trust) tightenedBy(other trust) trust {
	if other.notBefore.After(t.notBefore) {
		t.notBefore = other.notBefore
	}
	t.revoked = slices.Compact(slices.Sorted(slices.Values(slices.Concat(t.revoked, other.revoked))))
	return t
}

func (p *Policy) trust() trust {
	return trust{p.Keys, p.Signatures.Threshold, p.Signatures.NotBefore, p.Revoked}
}

// with returns a copy of the policy in which r is in force, in the place of any
// other rotation. If r is nil, the policy's own settings are in force.
func (p *Policy) with(r *Rotation) *Policy {
	next := *p
	if p.Rotation == nil {
		next.unrotated = p.trust()
	}
	t := next.unrotated
	if r != nil {
		t = r.trust.tightenedBy(t)
	}
	next.Rotation, next.Keys, next.Revoked = r, t.keys, t.revoked
	next.Signatures.Threshold, next.Signatures.NotBefore = t.threshold, t.notBefore
	return &next
}

// Rotate returns the policy as it will be once an entry of [RotationType] has taken
// effect. The date and the digest are those of the entry's bundle. To keep the result,
// write its [Rotation.Text] to its [Rotation.File]. Rotate checks no signature.
//
// A mistake in the entry is a [*textar.Error] with a line of the text, and several are
// joined. Any other error says that the rotation in force is not older than this one.
func (p *Policy) Rotate(text []byte, date time.Time, digest string) (*Policy, error) {
	r, problems := readRotation("", text, false)
	if len(problems) > 0 {
		return nil, entryErrors(problems)
	}
	r.Date, r.Digest = date, digest
	r.trust.threshold = cmp.Or(r.trust.threshold, p.threshold())
	if err := r.checkDates(); err != nil {
		return nil, &textar.Error{Msg: err.Error()}
	}

	if last := p.Rotation; last != nil {
		r.trust = r.trust.tightenedBy(last.trust)
		if !date.After(last.Date) {
			// That is harmless only if it changes nothing, as when a bundle is applied again.
			r.Date, r.Digest = last.Date, last.Digest
			if !bytes.Equal(r.Text(), last.Text()) {
				return nil, fmt.Errorf("the keys in force are from a bundle dated %s, and only a later bundle may change them; pack it with a later --date", formatTime(last.Date))
			}
		}
	}

	// The caller checks the signatures against the keys as they will be read back.
	r, problems = readRotation(p.rotationFile, r.Text(), true)
	if len(problems) > 0 {
		return nil, &textar.Error{Msg: "the keys cannot be stored: " + problems[0].text}
	}
	return p.with(r), nil
}

// checkDates refuses a rotation that has no place among the others, or whose own
// bundle would be refused afterwards.
func (r *Rotation) checkDates() error {
	switch {
	case r.Date.IsZero():
		return errors.New("a bundle that changes keys needs a creation_date, so that it cannot be replayed later; pack it with --date now")
	case r.trust.notBefore.After(r.Date):
		return fmt.Errorf("not_before is after the bundle's own date, %s, so the bundle would refuse itself; use that date or an earlier one", formatTime(r.Date))
	}
	return nil
}

func entryErrors(problems []problem) error {
	var errs []error
	for _, p := range problems[:min(len(problems), maxProblems)] {
		errs = append(errs, &textar.Error{Line: p.at.line, Msg: p.text})
	}
	return errors.Join(errs...)
}

// readRotation reads an entry of [RotationType], or else the stored form of one.
func readRotation(file string, data []byte, stored bool) (*Rotation, []problem) {
	l := &loader{policy: &Policy{}, keyNames: map[string]namedKey{}}
	d := &document{loader: l, file: file, rotation: true}
	top, ok := d.parse(data)
	if !ok {
		return nil, l.problems
	}

	r := &Rotation{File: file}
	required := []string{"keys"}
	known := fields{
		"version":    readVersion,
		"keys":       readKeys,
		"threshold":  func(v value) { r.trust.threshold = v.positive() },
		"not_before": func(v value) { r.trust.notBefore = v.time() },
		"revoked":    func(v value) { r.trust.revoked = v.digests() },
	}
	if stored {
		required = append(required, "threshold", "date", "sha256")
		known["date"] = func(v value) { r.Date = v.time() }
		known["sha256"] = func(v value) { r.Digest = v.digest() }
	}
	present, ok := top.mapping(known)
	for _, name := range required {
		if ok && !present[name] {
			l.report(place{file: file}, "%s is missing", name)
		}
	}
	r.trust.keys = l.policy.Keys
	if len(l.problems) == 0 && !slices.ContainsFunc(r.trust.keys, func(k Key) bool { return !k.Limited() }) {
		l.report(l.keysAt, "keys: no key may sign everything, so the keys could never change again; list one without paths or types")
	}
	r.trust = r.trust.tightenedBy(trust{}) // this sorts the revoked bundles
	return r, slices.Compact(l.problems)
}
