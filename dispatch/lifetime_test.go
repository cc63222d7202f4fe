//go:build linux

package dispatch_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/policy"
)

// unsignedOn returns a bundle that is dated the first of a month in 2026.
func (r *rig) unsignedOn(month int, entries ...entry) []byte {
	return r.extend(fmt.Appendf(nil, `{"format":"textar/1","creation_date":"2026-%02d-01T00:00:00Z"}`+"\n", month), entries...)
}

func sha(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func TestVerdictNamesARefusedBundle(t *testing.T) {
	r := newRig(t, "signatures: {audience: web}")
	body := r.unsignedOn(3, file("a", "1\n"))
	if plan, err := r.try(r.ops.Sign(body)); err == nil || plan.Digest != sha(body) || plan.Date.Month() != 3 {
		t.Errorf("signed: %+v, %v", plan.Verdict, err)
	}
	if plan, err := r.try(body); err == nil || plan.Digest != sha(body) || !plan.Date.IsZero() {
		t.Errorf("unsigned: %+v, %v", plan.Verdict, err)
	}
}

func TestNotBefore(t *testing.T) {
	r := newRig(t, "signatures: {not_before: 2026-03-01, require: entries}")
	r.Force = true
	r.refuses(r.ops.Sign(r.unsignedOn(2, file("a", "1\n"))), "dated 2026-02-01T00:00:00Z, and signatures.not_before is 2026-03-01")
	r.refuses(r.signed(file("a", "1\n")), "no creation_date")

	// Anyone can put a file with an entry signature under a new date, even a signed one.
	old := []entry{file("b", "old\n"), typed("b.sig", "signature/signify", r.ops.Detached([]byte("old\n")))}
	current := r.ops.Sign(r.unsignedOn(3, file("a", "1\n")))
	r.refuses(r.unsignedOn(4, old...), "an entry signature does not count where the policy has a signatures.not_before")
	r.refuses(r.extend(current, old...), "an entry signature does not count")
	r.apply(current)
}

func TestRevokedBundleCannotBeDisguised(t *testing.T) {
	r := newRig(t, "")
	body := r.unsignedOn(3, file("a", "1\n"))
	bad := r.ops.Sign(body)
	r.Policy.Revoked, r.Force = []string{sha(body)}, true
	for _, form := range [][]byte{
		bad, r.sec.Sign(bad), r.sec.Sign(body), base64.StdEncoding.AppendEncode(nil, bad), replace(bad, "\n", "\r\n"),
		r.extend(bad, typed("a.sig", "signature/other", "x\n")),
	} {
		r.refuses(form, "the bundle is revoked")
	}
	r.refuses(r.web.Sign(r.extend(bad, file("srv/www/x", ""))), "starts with a revoked one")
	longer := r.extend(r.ops.Sign(r.unsignedOn(3, file("b", ""))), file("c", ""))
	r.Policy.Revoked = append(r.Policy.Revoked, sha(longer))
	r.refuses(r.web.Sign(r.extend(r.ops.Sign(longer), file("srv/www/x", ""))), "starts with a revoked one")

	r.Boot = &dispatch.Boot{Accepted: time.Now()}
	r.refuses(bad, "the bundle is revoked")
	r.apply(r.ops.Sign(r.unsignedOn(3, file("a", "2\n"))))
}

func TestExpiredKey(t *testing.T) {
	r := newRig(t, "")
	expiry := time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)
	r.Policy.Keys[0].Expires = expiry
	bundle := r.signed(file("a", "1\n"))
	r.refuses(bundle, "counts for nothing: the policy's key ops expired at 2026-06-01T00:00:00Z")
	if plan := r.apply(r.sec.Sign(bundle)); !slices.Equal(plan.Signers, []string{"sec"}) {
		t.Errorf("signers are %q", plan.Signers)
	}

	// Listed again with limits, the key keeps only those rights.
	r.Policy.Keys = append(r.Policy.Keys, policy.Key{Public: r.Policy.Keys[0].Public, Paths: []string{"srv/**"}})
	r.refuses(bundle, "outside the paths")
	r.refuses(r.signed(link("srv/link", "/etc")), "the link's target")

	r.Boot = &dispatch.Boot{Accepted: expiry.Add(-time.Hour)}
	r.apply(bundle)
}
