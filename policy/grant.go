package policy

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// Grant is the authority behind one entry: the signers that count for it. The
// zero Grant allows nothing.
type Grant struct {
	policy *Policy
	bundle []*verify.Key // have a bundle signature after the entry
	entry  []*verify.Key // have signed its content, and are not in bundle
}

var errNoGrant = errors.New("the entry is not authorised; have it signed by the policy's keys")

// Authorize reports whether e has the signatures it needs to take effect, given
// what [verify.Check] found with the policy's keys. It leaves two things to the
// caller: to refuse a bundle with a [verify.Bad] signature, and to ask
// [Grant.Path] about each path that the entry would write.
//
// A MIME entry is judged by its signers' types, not by its name. A skip, or an
// entry of unknown type, writes nothing, and is judged by its name.
func (p *Policy) Authorize(sigs *verify.Result, e *textar.Entry) (Grant, error) {
	g := Grant{policy: p, bundle: keep(sigs.BundleSigners(e), p.trusts)}
	if g.unconditional() {
		return g, nil
	}
	obstacle := p.entrySignatureObstacle(e)
	if obstacle == "" {
		g.entry = keep(sigs.EntrySigners(e), func(k *verify.Key) bool { return p.trusts(k) && !containsKey(g.bundle, k) })
	}
	if g.size() < p.threshold() {
		return Grant{}, g.tooFew(sigs, e, obstacle)
	}

	switch {
	case e.Type == textar.TypeFile, e.Type == textar.TypeDir, e.Type == textar.TypeSymlink, e.Type.IsSignature():
		return g, nil
	case e.Type.IsMIME():
		return g.Type(e.Type.MediaType())
	}
	if err := g.Path(e.Name); err != nil {
		return Grant{}, err
	}
	return g, nil
}

func (p *Policy) threshold() int { return max(p.Signatures.Threshold, 1) }

func (p *Policy) trusts(key *verify.Key) bool {
	return p.lists(key, func(Key) bool { return true })
}

// entrySignatureObstacle says why a signature over the content of e alone
// cannot authorise it, or returns "" if it can.
func (p *Policy) entrySignatureObstacle(e *textar.Entry) string {
	switch {
	case p.Signatures.Require != RequireEntries:
		return "under signatures.require: bundle"
	case p.Signatures.Audience != "":
		return "where the policy has a signatures.audience"
	case !p.Signatures.NotBefore.IsZero():
		return "where the policy has a signatures.not_before"
	case e.Type.IsSignature():
		return "for extracting a signature"
	case e.Type != textar.TypeFile && !e.Type.IsMIME():
		return "for a directory, link, skip or entry of unknown type"
	case e.Owner != "" || e.Group != "":
		return "for an entry with an owner"
	case e.Mode&(fs.ModeSetuid|fs.ModeSetgid) != 0:
		return "for an entry with a set-id bit"
	case len(e.ACLPosix) > 0 || len(e.ACLNFSv4) > 0 || len(e.Xattrs) > 0:
		return "for an entry with an ACL or extended attributes"
	}
	return ""
}

// tooFew explains why e lacks signers. It may run for every entry, so it must
// not walk the list of signatures.
func (g Grant) tooFew(sigs *verify.Result, e *textar.Entry, obstacle string) error {
	p := g.policy
	switch {
	case obstacle != "" && len(sigs.EntrySigners(e)) > 0:
		return fmt.Errorf("an entry signature does not count %s%s; sign the whole bundle", obstacle, p.score(g.size()))
	case len(sigs.BundleSigners(nil)) > len(sigs.BundleSigners(e)):
		return fmt.Errorf("it was added after the bundle was signed%s, and signatures.require wants every entry signed; remove it, or sign the bundle again", p.score(g.size()))
	case g.size() > 0:
		return fmt.Errorf("only %d of %d keys that signatures.threshold requires signed it (%s); have another trusted key sign the bundle",
			g.size(), p.threshold(), p.names(g.Signers()))
	case sigs == nil || len(sigs.Signatures) == 0:
		return errors.New("the bundle is not signed, and the policy's signatures.require wants a signature; sign it with one of the policy's keys")
	}
	return errors.New("no good signature by a trusted key covers it, as the policy's signatures.require wants; sign the bundle with one of the policy's keys")
}

// Path reports whether enough of the signers may write name, a path from the root.
func (g Grant) Path(name string) error {
	if g.policy == nil {
		return errNoGrant
	}
	if g.unconditional() {
		return nil
	}
	may := func(key *verify.Key) bool {
		return g.policy.lists(key, func(k Key) bool { return !k.Limited() || matchAnyPath(k.Paths, name) })
	}
	n := count(g.bundle, may) + count(g.entry, may)
	if n >= g.policy.threshold() {
		return nil
	}
	outside := keep(g.Signers(), func(k *verify.Key) bool { return !may(k) })
	return fmt.Errorf("the path is outside the paths that the policy gives key %s%s; sign with a key that may write there, or add it to keys.paths",
		g.policy.names(outside), g.policy.score(n))
}

// Type narrows the grant to the signers that may sign the media type, as for an
// entry nested in the one authorised. It fails if too few are left.
func (g Grant) Type(mediaType string) (Grant, error) {
	if g.policy == nil {
		return Grant{}, errNoGrant
	}
	if g.unconditional() {
		return g, nil
	}
	p := g.policy
	// An entry signature does not cover the type, so anyone could relabel a
	// signed file as a script. Only a key that lists the type accepts that risk.
	listed := func(key *verify.Key) bool {
		return p.lists(key, func(k Key) bool { return matchAnyType(k.Types, mediaType) })
	}
	narrow := Grant{
		policy: p,
		bundle: keep(g.bundle, func(k *verify.Key) bool { return !p.Limited(k) || listed(k) }),
		entry:  keep(g.entry, listed),
	}
	if narrow.size() >= p.threshold() {
		return narrow, nil
	}
	left := narrow.Signers()
	outside := keep(g.Signers(), func(k *verify.Key) bool { return !containsKey(left, k) })
	if !slices.ContainsFunc(outside, p.Limited) {
		return Grant{}, fmt.Errorf("an entry signature does not count for the type %q, which the types of key %s do not list%s; sign the whole bundle",
			mediaType, p.names(outside), p.score(len(left)))
	}
	return Grant{}, fmt.Errorf("the type %q is outside the types that the policy gives key %s%s; sign with a key that may, or add it to keys.types",
		mediaType, p.names(outside), p.score(len(left)))
}

// Bundle narrows the grant to the signers with a bundle signature, for effects
// that an entry signature cannot authorise. It fails if too few are left.
func (g Grant) Bundle() (Grant, error) {
	if g.policy == nil {
		return Grant{}, errNoGrant
	}
	if !g.unconditional() && len(g.bundle) < g.policy.threshold() {
		return Grant{}, fmt.Errorf("this takes a bundle signature even under signatures.require: entries%s; sign the whole bundle", g.policy.score(len(g.bundle)))
	}
	g.entry = nil
	return g, nil
}

// Signers returns the distinct keys behind the grant. Under [RequireNone] there
// may be none. The caller must not change the slice.
func (g Grant) Signers() []*verify.Key {
	if len(g.entry) == 0 {
		return g.bundle
	}
	return slices.Concat(g.bundle, g.entry)
}

func (g Grant) unconditional() bool { return g.policy.Signatures.Require == RequireNone }

func (g Grant) size() int { return len(g.bundle) + len(g.entry) }

// score says how many signers count, where more than one is needed.
func (p *Policy) score(n int) string {
	if p.threshold() == 1 {
		return ""
	}
	return fmt.Sprintf(" (%d of %d signers that signatures.threshold requires)", n, p.threshold())
}

func (p *Policy) names(keys []*verify.Key) string {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = p.KeyName(key)
	}
	return strings.Join(names, ", ")
}

func count(keys []*verify.Key, test func(*verify.Key) bool) int {
	n := 0
	for _, key := range keys {
		if test(key) {
			n++
		}
	}
	return n
}

// keep returns the keys that pass the test. In the usual case that is all of
// them, and nothing is allocated.
func keep(keys []*verify.Key, test func(*verify.Key) bool) []*verify.Key {
	if count(keys, test) == len(keys) {
		return keys
	}
	return slices.DeleteFunc(slices.Clone(keys), func(k *verify.Key) bool { return !test(k) })
}
