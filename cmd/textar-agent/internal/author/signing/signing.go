// Package signing makes keys and bundle signatures.
//
// A [Signer] is a secret key ([ParseKey]), ssh-agent ([Agent]), the user's gpg
// ([GPG]) or any program ([Command]); a signature made elsewhere comes from
// [ParseDetached]. A [Draft] holds the exact bytes to sign, and appends the
// signature in the form that stock tools write, once it has checked it as the
// agent will.
package signing

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

const (
	typeSSH     textar.Type = "signature/ssh"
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
	// Sign takes the bundle's date, which may be zero. A format that has to say
	// when it was signed uses that, so that the same bundle gets the same bytes.
	Sign(ctx context.Context, message []byte, date time.Time) (*Signature, error)
}

// A Passphrase function is called once, and only for a key that is encrypted.
type Passphrase func() ([]byte, error)

// ErrPassphrase reports a passphrase that does not open the key.
var ErrPassphrase = errors.New("wrong passphrase")

var errDamagedKey = errors.New("the secret key is damaged or cut short; restore it from a backup")

// ParseKey reads an SSH, PEM, minisign, signify or OpenPGP secret key, and tells
// which from the content.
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
	if blocks := secretBlocks(text); len(blocks) > 0 {
		return parseSSHKey(blocks[0], passphrase)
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
	case bytes.Contains(text, []byte("AGE-SECRET-KEY-")):
		return errors.New("an age key cannot sign; use an SSH, minisign, signify or OpenPGP key, or make one with textar-agent keygen")
	case HoldsOtherSecret(text):
		return errDamagedKey
	case bytes.HasPrefix(firstLine, []byte(commentPrefix)) && bytes.Contains(firstLine, []byte("secret key")):
		return errDamagedKey
	}
	return errors.New("not an SSH, PEM, minisign, signify or OpenPGP secret key; make one with textar-agent keygen")
}

var errNotSignature = errors.New("not a detached signature; make one with ssh-keygen -Y sign, minisign -S, signify -S or gpg --detach-sign")

// ParseDetached reads a signature file that ssh-keygen, signify, minisign or an
// OpenPGP tool made. [Draft.Append] checks the rest.
func ParseDetached(data []byte) (*Signature, error) {
	text := cleanText(data)
	switch {
	case HoldsSigningKey(data), HoldsOtherSecret(text):
		return nil, errors.New("this is a secret key, not a signature; to sign with it, use --key")
	case bytes.HasPrefix(text, []byte(commentPrefix)):
		return &Signature{Type: typeSignify, Text: text}, nil
	case bytes.Count(text, []byte("-----BEGIN ")) > 1:
		return nil, errors.New("the file holds several signatures; each must cover those before it, so attach them one at a time")
	case bytes.HasPrefix(text, []byte(sshSignatureArmor)):
		return sshSignature(text)
	case bytes.HasPrefix(text, []byte("-----BEGIN PGP SIGNATURE-----")):
		packets, err := dearmor(text)
		if err != nil {
			return nil, errNotSignature
		}
		return openPGPSignature(packets)
	case len(data) == 64:
		if sig, err := openPGPSignature(data); err == nil {
			return sig, nil
		}
		return nil, errors.New("this looks like a bare Ed25519 signature, which names no key; have its maker sign through --sign-command")
	}
	return openPGPSignature(data)
}
