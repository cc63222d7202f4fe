package verify

// keyGroups finds the trusted keys that one person could sign with, so that they
// count only once toward a threshold. Two keys are in one group if they share a
// key pair, as a primary key or a subkey, directly or through other keys.
//
// It is a union-find structure: each key pair's name maps to another in its
// group, and the name at the end of that chain identifies the group.
type keyGroups map[string]string

func newKeyGroups(keys []*Key) keyGroups {
	// Anyone can bind another's key as a login subkey, with no signature by it.
	// So one joins a group only where it could sign: as a trusted SSH key.
	listedForSSH := map[string]bool{}
	for _, key := range keys {
		if _, ok := key.public.(sshKey); ok {
			listedForSSH[key.Fingerprint()] = true
		}
	}
	h := keyGroups{}
	for _, key := range keys {
		for _, material := range key.materials {
			h.join(material, key.Fingerprint())
		}
		for _, material := range key.loginMaterials {
			if listedForSSH[material] {
				h.join(material, key.Fingerprint())
			}
		}
	}
	return h
}

func (h keyGroups) join(a, b string) {
	if from, to := h.group(a), h.group(b); from != to {
		h[from] = to
	}
}

func (h keyGroups) group(material string) string {
	for h[material] != "" {
		material = h[material]
	}
	return material
}

// overlap reports whether a and b are different keys in the same group.
func (h keyGroups) overlap(a, b *Key) bool {
	return a.Fingerprint() != b.Fingerprint() && h.group(a.Fingerprint()) == h.group(b.Fingerprint())
}
