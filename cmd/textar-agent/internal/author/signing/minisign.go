package signing

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"time"

	"aead.dev/minisign"

	"github.com/textaragent/textar-agent/verify"
)

const minisignKeySize = 158

// A KeyPair is the text of the two files of a new key, in minisign's format.
type KeyPair struct {
	ID             string
	Public, Secret []byte
}

// Generate makes a key pair. With an empty passphrase, the secret key is not
// encrypted.
func Generate(passphrase []byte) (*KeyPair, error) {
	public, secret, err := minisign.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	var text []byte
	comment := "minisign encrypted secret key"
	if len(passphrase) == 0 {
		comment = "minisign secret key, with no passphrase"
		text, err = secret.MarshalText()
	} else {
		text, err = minisign.EncryptKey(string(passphrase), secret)
	}
	if err != nil {
		return nil, err
	}
	_, encoded, _ := bytes.Cut(text, []byte("\n"))
	id := fmt.Sprintf("%016X", public.ID())
	return &KeyPair{
		ID:     id,
		Public: fmt.Appendf(nil, "%sminisign public key %s\n%s\n", commentPrefix, id, public),
		Secret: fmt.Appendf(nil, "%s%s\n%s\n", commentPrefix, comment, encoded),
	}, nil
}

type minisignKey struct{ secret minisign.PrivateKey }

func parseMinisignKey(raw []byte, passphrase Passphrase) (Signer, error) {
	text := base64.StdEncoding.AppendEncode(nil, raw)
	key := new(minisignKey)
	if !minisign.IsEncrypted(text) {
		// minisign -W leaves the checksum blank, but the halves must agree.
		if !isKeyPair(raw[62:126]) || key.secret.UnmarshalText(text) != nil {
			return nil, errDamagedKey
		}
		return key, nil
	}
	phrase, err := passphrase()
	if err != nil {
		return nil, err
	}
	if key.secret, err = minisign.DecryptKey(string(phrase), text); err != nil {
		return nil, ErrPassphrase
	}
	return key, nil
}

// isKeyPair reports whether the public half of key belongs to its seed.
func isKeyPair(key ed25519.PrivateKey) bool {
	return key.Equal(ed25519.NewKeyFromSeed(key.Seed()))
}

// Sign makes the prehashed form, as minisign does by default. It leaves out
// the time that minisign puts in the trusted comment, so that it can be repeated.
func (k *minisignKey) Sign(_ context.Context, message []byte, _ time.Time) (*Signature, error) {
	keys, err := verify.ParseKeys(fmt.Append(nil, k.secret.Public()))
	if err != nil {
		return nil, err
	}
	r := minisign.NewReader(bytes.NewReader(message))
	if _, err := io.Copy(io.Discard, r); err != nil {
		return nil, err
	}
	text := r.SignWithComments(k.secret, "textar bundle", fmt.Sprintf("minisign key %016X", k.secret.ID()))
	return &Signature{Type: typeSignify, Text: text, Keys: keys}, nil
}
