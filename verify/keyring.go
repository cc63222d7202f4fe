package verify

import "time"

// keyring finds the trusted keys that a signature names. Ids are short and
// anyone can choose one, so each may lead to several keys.
type keyring struct {
	now       time.Time
	past      bool // now is known to be an earlier time, not a clock's reading
	signify   map[[8]byte][]*Key
	openpgp   map[uint64][]pgpSigner
	keyGroups keyGroups
}

func newKeyring(keys []*Key, now time.Time) *keyring {
	r := &keyring{now: now, signify: map[[8]byte][]*Key{}, openpgp: map[uint64][]pgpSigner{}, keyGroups: newKeyGroups(keys)}

	// An OpenPGP key may be listed as several exports. The newest one counts,
	// so that a stale copy cannot undo a revocation or a change of expiry.
	type binding struct{ primary, own string }
	bind := func(key *Key, own pgpKey) binding {
		return binding{string(key.openpgp[0].public.Fingerprint), string(own.public.Fingerprint)}
	}
	newest := map[binding]pgpKey{}
	for _, key := range keys {
		for _, own := range key.openpgp {
			b := bind(key, own)
			known, listed := newest[b]
			revoked := known.revoked || own.revoked
			if !listed || own.stated.After(known.stated) {
				known = own
			}
			known.revoked = revoked
			newest[b] = known
		}
	}

	added := map[binding]bool{}
	for _, key := range keys {
		if key.signify != nil {
			r.signify[key.signify.KeyId] = append(r.signify[key.signify.KeyId], key)
		}
		for _, own := range key.openpgp {
			if b := bind(key, own); !added[b] {
				added[b] = true
				signer := pgpSigner{trusted: key, primary: newest[bind(key, key.openpgp[0])], own: newest[b]}
				r.openpgp[own.public.KeyId] = append(r.openpgp[own.public.KeyId], signer)
			}
		}
	}
	return r
}
