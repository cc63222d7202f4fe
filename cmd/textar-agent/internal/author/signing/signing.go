// Package signing makes keys and bundle signatures.
//
// A [Signer] comes from a secret key ([ParseKey]) or from the user's gpg
// ([GPG]); a signature made elsewhere comes from [ParseDetached]. A [Draft]
// holds the exact bytes to sign, and appends the signature in the form that
// stock tools write, once it has checked it as the agent will.
package signing

import (
	"bytes"
	"context"
	"errors"

	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

const (
	typeSignify textar.Type = "signature/signify"
	typeOpenPGP textar.Type = "signature/openpgp4"
)

// A Signature is a detached signature, ready to append to a bundle.
type Signature struct {
	Type textar.Type
	// Text is lines that each end in LF.
	Text []byte
	// Keys holds the signer's public key, where that is known.
	Keys []*verify.Key
}

// A Signer makes detached signatures.
type Signer interface {
	Sign(ctx context.Context, message []byte) (*Signature, error)
}

// A Passphrase function is called once, and only for a key that is encrypted.
type Passphrase func() ([]byte, error)

// ErrPassphrase reports a passphrase that does not open the key.
var ErrPassphrase = errors.New("wrong passphrase")

var errDamagedKey = errors.New("the secret key is damaged or cut short; restore it from a backup")

// ParseKey reads a minisign, signify or OpenPGP secret key, and tells which
// from the content.
func ParseKey(data []byte, passphrase Passphrase) (Signer, error) {
	if isOpenPGPSecretPacket(data) {
		return parseOpenPGPKey(data, passphrase)
	}
	text := cleanText(data)
	if i := bytes.Index(text, []byte(openPGPSecretArmor)); i >= 0 {
		packets, err := dearmor(text[i:])
		if err != nil {
			return nil, errDamagedKey
		}
		return parseOpenPGPKey(packets, passphrase)
	}
	switch raw := findEd25519Secret(text); len(raw) {
	case minisignKeySize:
		return parseMinisignKey(raw, passphrase)
	case signifyKeySize:
		return parseSignifyKey(raw, passphrase)
	}
	return nil, whyNotSecretKey(data, text)
}

func whyNotSecretKey(data, text []byte) error {
	if _, err := verify.ParseKeys(data); err == nil {
		return errors.New("this is a public key; signing needs the secret one (NAME.key, NAME.sec, or what gpg --export-secret-keys writes)")
	}
	firstLine, _, _ := bytes.Cut(text, []byte("\n"))
	switch {
	case len(bytes.TrimSpace(text)) == 0:
		return errors.New("the key file is empty; make a key with textar-agent keygen")
	case hasVersion5(data):
		return errVersion5
	case HoldsOtherSecret(text):
		return errors.New("SSH, age and PEM keys cannot sign bundles; use a minisign, signify or OpenPGP key, or make one with textar-agent keygen")
	case bytes.HasPrefix(firstLine, []byte(commentPrefix)) && bytes.Contains(firstLine, []byte("secret key")):
		return errDamagedKey
	}
	return errors.New("not a minisign, signify or OpenPGP secret key; make one with textar-agent keygen")
}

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
