package signing

import (
	"bytes"
	"errors"
)

var errNotSignature = errors.New("not a detached signature; make one with minisign -S, signify -S or gpg --detach-sign")

// ParseDetached reads a signature file that signify, minisign or an OpenPGP
// tool made. [Draft.Append] checks the rest.
func ParseDetached(data []byte) (*Signature, error) {
	text := cleanText(data)
	switch {
	case HoldsSigningKey(data):
		return nil, errors.New("this is a secret key, not a signature; to sign with it, use --key")
	case bytes.HasPrefix(text, []byte(commentPrefix)):
		return &Signature{Type: typeSignify, Text: text}, nil
	case bytes.HasPrefix(text, []byte("-----BEGIN PGP SIGNATURE-----")):
		if bytes.Count(text, []byte("-----BEGIN ")) > 1 {
			return nil, errors.New("the file holds several signatures; each must cover those before it, so attach them one at a time")
		}
		packets, err := dearmor(text)
		if err != nil {
			return nil, errNotSignature
		}
		return openPGPSignature(packets)
	case len(data) == 64:
		if sig, err := openPGPSignature(data); err == nil {
			return sig, nil
		}
		return nil, errors.New("this looks like a bare Ed25519 signature, which names no key; put it in signify's form first, as the signing guide shows")
	}
	return openPGPSignature(data)
}
