package policy

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

// This file has the settings that end the life of a key or of a bundle.

// At returns the policy as it holds at a time, that is, without the keys that
// have expired by then. The other methods do not look at [Key.Expires].
func (p *Policy) At(now time.Time) *Policy {
	then := *p
	then.Keys = slices.DeleteFunc(slices.Clone(p.Keys), func(k Key) bool { return k.Expired(now) })
	return &then
}

// Expired reports whether the key's Expires has been reached at a time.
func (k Key) Expired(now time.Time) bool { return !k.Expires.IsZero() && !now.Before(k.Expires) }

// checkDate applies signatures.not_before to a bundle's creation date.
func (p *Policy) checkDate(date time.Time) error {
	floor := p.Signatures.NotBefore
	switch {
	case floor.IsZero():
		return nil
	case date.IsZero():
		return fmt.Errorf("the bundle has no creation_date, and signatures.not_before is %s; pack it with --date now", formatTime(floor))
	case date.Before(floor):
		return fmt.Errorf("the bundle is dated %s, and signatures.not_before is %s; use a newer bundle", formatTime(date), formatTime(floor))
	}
	return nil
}

// CheckRevoked applies signatures.revoked. It looks at the bytes before each of the
// bundle's signatures, so that nothing which is appended to a revoked bundle revives it.
func (p *Policy) CheckRevoked(b *textar.Bundle, digest string) error {
	if len(p.Revoked) == 0 {
		return nil
	}
	if slices.Contains(p.Revoked, digest) {
		return errors.New("the bundle is revoked: its SHA-256, " + digest + ", is in signatures.revoked; use another bundle")
	}
	hash, hashed := sha256.New(), int64(0)
	for _, e := range b.Entries {
		if e.Type.IsSignature() && e.Name == "." {
			hash.Write(b.Data[hashed:e.Offset])
			hashed = e.Offset
			if start := hex.EncodeToString(hash.Sum(nil)); slices.Contains(p.Revoked, start) {
				return errors.New("the bundle starts with a revoked one, whose SHA-256, " + start + ", is in signatures.revoked; pack it afresh")
			}
		}
	}
	return nil
}

// time reads a day, which starts at midnight in UTC, or a time with its zone.
func (v value) time() time.Time {
	for _, layout := range []string{time.DateOnly, time.RFC3339} {
		// The zero time, in the year 1, would mean that the setting is absent.
		if t, err := time.Parse(layout, v.node.Raw()); err == nil && t.Year() >= 1970 {
			return t.UTC()
		}
	}
	v.fail("expected a date; write it as 2030-01-31 or 2030-01-31T12:00:00Z")
	return time.Time{}
}

// timeOrNone is like time, but returns the zero time for the word none.
func (v value) timeOrNone() time.Time {
	if v.node.Raw() == "none" {
		return time.Time{}
	}
	return v.time()
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// digests reads a list of SHA-256 digests, and returns them in lower case.
func (v value) digests() (digests []string) {
	v.list(func(item value) { digests = append(digests, item.digest()) })
	return digests
}

func (v value) digest() string {
	if sum, err := hex.DecodeString(v.node.Raw()); err != nil || len(sum) != sha256.Size {
		v.fail("expected a SHA-256 of 64 hexadecimal digits; textar-agent verify prints a bundle's")
	}
	return strings.ToLower(v.node.Raw())
}
