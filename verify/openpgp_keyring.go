package verify

// pgpKeyring finds the trusted keys that an OpenPGP signature names. Ids are
// short and anyone can choose one, so each may lead to several keys.
type pgpKeyring struct {
	clock
	signers map[uint64][]pgpSigner
}

func (openPGPKind) newChecker(trusted []*Key, at clock) checker {
	// A key may be listed as several exports. The newest one counts, so that a
	// stale copy cannot undo a revocation or a change of expiry.
	type binding struct{ primary, own string }
	bind := func(primary, own pgpKey) binding {
		return binding{string(primary.public.Fingerprint), string(own.public.Fingerprint)}
	}
	newest := map[binding]pgpKey{}
	for _, key := range trusted {
		export, _ := key.public.(pgpExport) // empty for a key of another kind
		for _, own := range export.keys {
			b := bind(export.keys[0], own)
			known, listed := newest[b]
			revoked := known.revoked || own.revoked
			if !listed || own.stated.After(known.stated) {
				known = own
			}
			known.revoked = revoked
			newest[b] = known
		}
	}

	r := &pgpKeyring{clock: at, signers: map[uint64][]pgpSigner{}}
	added := map[binding]bool{}
	for _, key := range trusted {
		export, _ := key.public.(pgpExport)
		for _, own := range export.keys {
			primary := export.keys[0]
			if b := bind(primary, own); !added[b] {
				added[b] = true
				signer := pgpSigner{trusted: key, primary: newest[bind(primary, primary)], own: newest[b]}
				r.signers[own.public.KeyId] = append(r.signers[own.public.KeyId], signer)
			}
		}
	}
	return r
}
