package main

import (
	"fmt"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/policy"
)

// expiryNotice is how long before a key expires `policy check` warns of that.
const expiryNotice = 30 * 24 * time.Hour

// describeTrust says where the keys in force come from, and which bundles are shut out.
func describeTrust(c *console, pol *policy.Policy) {
	if floor := pol.Signatures.NotBefore; !floor.IsZero() {
		fmt.Fprintf(c.out, "  refused: undated bundles, and those dated before %s\n", floor.Format(time.RFC3339))
	}
	for _, digest := range pol.Revoked {
		fmt.Fprintf(c.out, "  revoked: %s\n", digest)
	}
	if pol.Signatures.Rotation {
		fmt.Fprintln(c.out, "  a signed bundle may replace these keys (signatures.rotation)")
	}
	if r := pol.Rotation; r != nil {
		fmt.Fprintf(c.out, "The keys and the threshold come from the bundle %s, dated %s.\n", r.Digest, r.Date.Format(time.RFC3339))
		fmt.Fprintf(c.out, "They are stored in %s, and replace those of the policy and of policy.d.\n", safetext.Escape(r.File))
		fmt.Fprintln(c.out, "To override them, put the right keys in the policy, and then remove that file.")
	}
}

// warnOfExpiry warns of the keys whose expires has passed or is near, and of what that leaves.
func warnOfExpiry(c *console, pol *policy.Policy, now time.Time) {
	for _, k := range pol.Keys {
		if when := k.Expires.Format(time.RFC3339); k.Expired(now) {
			c.warnf("key %s expired at %s, so its signatures count for nothing", k.Name, when)
		} else if k.Expired(now.Add(expiryNotice)) {
			c.warnf("key %s expires at %s; replace it before then", k.Name, when)
		}
	}
	left := map[string]bool{}
	for _, key := range pol.At(now).TrustedKeys() {
		left[key.Fingerprint()] = true
	}
	if need := pol.Signatures.Threshold; len(left) < need && pol.Signatures.Require != policy.RequireNone {
		c.warnf("every new bundle is refused: %s must sign, and %d have not expired", display.Count(need, "key"), len(left))
	}
}
