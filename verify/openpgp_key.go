package verify

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
)

var errDamagedKey = errors.New("the OpenPGP key is damaged, or of a version or algorithm that is not supported; export it again with gpg --export --armor")

// pgpExport is one OpenPGP key with its subkeys, as gpg --export writes it.
type pgpExport struct {
	keys []pgpKey // the primary key first
	// hasVersion5Subkey is set if a subkey was skipped because of its version.
	hasVersion5Subkey bool
}

func (pgpExport) kindName() string { return "openpgp" }

func (e pgpExport) whyUnusable(now time.Time) string {
	reason := "the key is not meant for signing, and has no subkey that is"
	if e.hasVersion5Subkey {
		reason = reasonVersion5Subkey
	}
	for _, key := range e.keys {
		if !key.signs {
			continue
		}
		signer := pgpSigner{primary: e.keys[0], own: key}
		reason = signer.whyUnusable(signer.clock(now))
		if reason == "" {
			break
		}
	}
	return reason
}

// pgpKey is a primary key or subkey, with what its newest self-signature says.
//
// The library judges a key as of the date in the signature under test, which a
// thief can set back to before a revocation or expiry. It also caches its
// verdicts without a lock. So we read the facts once, and judge them ourselves.
type pgpKey struct {
	public  *packet.PublicKey
	signs   bool
	revoked bool
	stated  time.Time // the self-signature's date; zero if none is valid
	expires time.Time // zero for never
}

func parseCertificate(packets certificate) (*Key, error) {
	var raw bytes.Buffer
	for _, p := range packets {
		start := raw.Len()
		if err := p.Serialize(&raw); err != nil {
			return nil, errDamagedKey
		}
		// If the library reads only a part of a packet, it parses the rest as
		// further packets, and those would escape our checks.
		rest := bytes.NewReader(raw.Bytes()[start:])
		if _, _ = packet.Read(rest); rest.Len() > 0 {
			return nil, errDamagedKey
		}
	}
	text, err := armorKey(raw.Bytes())
	if err != nil {
		return nil, err
	}
	entity, err := openpgp.ReadEntity(packet.NewReader(&raw))
	if err != nil && !slices.ContainsFunc(packets, func(p *packet.OpaquePacket) bool { return p.Tag == tagUserID }) && readPublicPacket(packets[0]) != nil {
		return nil, errors.New("the OpenPGP key has no user id, which some key servers remove; get it from its owner")
	} else if err != nil {
		return nil, errDamagedKey
	}

	primary, err := describePrimary(entity)
	if err != nil {
		return nil, err
	}
	key := &Key{
		id:        entity.PrimaryKey.KeyIdString(),
		text:      text,
		materials: []string{pgpMaterial(entity.PrimaryKey)},
	}
	export := pgpExport{keys: []pgpKey{primary}, hasVersion5Subkey: slices.ContainsFunc(packets, isVersion5Key)}

	var anyTime time.Time
	for _, subkey := range entity.Subkeys {
		if !subkey.PublicKey.CanSign() {
			continue
		}
		// For a signing subkey this also demands the subkey's own signature
		// on the binding, so that nobody can adopt another's subkey.
		described := pgpKey{public: subkey.PublicKey}
		if binding, err := subkey.LatestValidBindingSignature(anyTime, nil); err == nil {
			described = describe(subkey.PublicKey, binding)
			if binding.FlagAuthenticate {
				key.loginMaterials = append(key.loginMaterials, pgpMaterial(subkey.PublicKey))
			}
		}
		described.revoked = subkey.Revoked(nil, anyTime)
		export.keys = append(export.keys, described)
		if described.signs {
			key.materials = append(key.materials, pgpMaterial(subkey.PublicKey))
		}
	}
	key.public = export
	return key, nil
}

// describePrimary reads the self-signatures as gpg does: of the user ids that
// state an expiry or a use, the newest holds, whichever is marked as primary.
func describePrimary(entity *openpgp.Entity) (pgpKey, error) {
	// The zero time asks for the newest valid self-signature, whatever its date.
	var anyTime time.Time
	self, err := entity.PrimarySelfSignature(anyTime, nil)
	if err != nil {
		return pgpKey{}, errors.New("the OpenPGP key has no valid self-signature; export it again with gpg --export --armor")
	}
	var statements []*packet.Signature
	for _, name := range slices.Sorted(maps.Keys(entity.Identities)) {
		// A version 6 key states these things in its direct signature alone.
		if sig, err := entity.Identities[name].Verify(anyTime, nil); err == nil && entity.PrimaryKey.Version < 6 {
			statements = append(statements, sig)
		}
	}
	slices.SortStableFunc(statements, func(a, b *packet.Signature) int { return a.CreationTime.Compare(b.CreationTime) })

	primary := describe(entity.PrimaryKey, self)
	primary.revoked = len(entity.Revocations) > 0 // each was verified as it was placed
	for _, sig := range statements {
		primary.stated = sig.CreationTime
		if sig.FlagsValid {
			primary.signs = sig.FlagSign
		}
		if end := lifeEnd(entity.PrimaryKey.CreationTime, sig.KeyLifetimeSecs); !end.IsZero() {
			primary.expires = earliest(end, lifeEnd(self.CreationTime, self.SigLifetimeSecs))
		}
	}
	if direct, err := entity.LatestValidDirectSignature(anyTime, nil); err == nil {
		primary.expires = earliest(primary.expires, describe(entity.PrimaryKey, direct).expires)
		if direct.CreationTime.After(primary.stated) {
			primary.stated = direct.CreationTime
		}
	}
	return primary, nil
}

func armorKey(raw []byte) (string, error) {
	var text strings.Builder
	w, err := armor.Encode(&text, openpgp.PublicKeyType, nil)
	if err != nil {
		return "", err
	}
	_, err = w.Write(raw)
	err = errors.Join(err, w.Close())
	return text.String(), err
}

func describe(public *packet.PublicKey, self *packet.Signature) pgpKey {
	return pgpKey{
		public:  public,
		signs:   self.FlagsValid && self.FlagSign,
		stated:  self.CreationTime,
		expires: earliest(lifeEnd(public.CreationTime, self.KeyLifetimeSecs), lifeEnd(self.CreationTime, self.SigLifetimeSecs)),
	}
}

// lifeEnd returns the zero time for a life without end.
func lifeEnd(start time.Time, seconds *uint32) time.Time {
	if seconds == nil || *seconds == 0 {
		return time.Time{}
	}
	return start.Add(time.Duration(*seconds) * time.Second)
}

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// weakness says why the key's algorithm is too weak to trust, if it is.
func (k pgpKey) weakness() string {
	if reason := rsaWeakness(k.public.PublicKey); reason != "" {
		return reason
	}
	var defaults *packet.Config
	if defaults.RejectPublicKeyAlgorithm(k.public.PubKeyAlgo) {
		return "uses DSA or ElGamal, which are not accepted"
	}
	if curve, err := k.public.Curve(); err == nil && defaults.RejectCurve(curve) {
		return "uses an elliptic curve that is not accepted"
	}
	return ""
}

// pgpSigner is one key pair that may sign in the name of a trusted key.
type pgpSigner struct {
	trusted *Key
	primary pgpKey
	own     pgpKey // the primary again, or a subkey
}

// clock returns now, or the key's own date if now is earlier and so is wrong.
func (s pgpSigner) clock(now time.Time) time.Time {
	return slices.MaxFunc([]time.Time{now, s.primary.stated, s.own.stated, s.own.public.CreationTime}, time.Time.Compare)
}

// whyUnusable says why the signer's signatures count for nothing, if they do not.
func (s pgpSigner) whyUnusable(now time.Time) string {
	if reason := s.primary.whyUnusable(now); reason != "" {
		return "the key " + reason
	}
	if reason := s.own.whyUnusable(now); reason != "" {
		return "the subkey " + reason
	}
	if !s.own.signs {
		return "the key or subkey that made it is not meant for signing"
	}
	return ""
}

func (k pgpKey) whyUnusable(now time.Time) string {
	switch {
	case k.revoked:
		return "is revoked"
	case k.stated.IsZero():
		return "is not validly bound to its primary key"
	case !k.expires.IsZero() && now.After(k.expires):
		return "expired on " + k.expires.UTC().Format(time.DateOnly)
	}
	return k.weakness()
}
