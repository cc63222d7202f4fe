package signing

import (
	"context"
	"crypto/ed25519"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/ebfe/bcrypt_pbkdf"

	"github.com/textaragent/textar-agent/verify"
)

const (
	signifyKeySize = 104

	// signify always writes 42 rounds; a damaged count must not hang us.
	maxSignifyRounds = 1 << 10
)

// signifyFile is the layout of a signify secret key.
type signifyFile struct {
	Algorithm, KDF [2]byte
	Rounds         uint32 // 0: no passphrase
	Salt           [16]byte
	Checksum       [8]byte // the start of the SHA-512 of Secret, unmasked
	ID             [8]byte
	Secret         [ed25519.PrivateKeySize]byte
}

type signifyKey struct {
	id     [8]byte
	secret ed25519.PrivateKey
}

func parseSignifyKey(raw []byte, passphrase Passphrase) (Signer, error) {
	var f signifyFile
	if _, err := binary.Decode(raw, binary.BigEndian, &f); err != nil || string(f.KDF[:]) != "BK" || f.Rounds > maxSignifyRounds {
		return nil, errDamagedKey
	}
	secret, mismatch := f.Secret[:], errDamagedKey
	if f.Rounds > 0 {
		phrase, err := passphrase()
		if err != nil {
			return nil, err
		}
		subtle.XORBytes(secret, secret, bcrypt_pbkdf.Key(phrase, f.Salt[:], int(f.Rounds), len(secret)))
		mismatch = ErrPassphrase
	}
	if sum := sha512.Sum512(secret); subtle.ConstantTimeCompare(sum[:len(f.Checksum)], f.Checksum[:]) != 1 {
		return nil, mismatch
	}
	if !isKeyPair(secret) {
		return nil, errDamagedKey
	}
	return &signifyKey{id: f.ID, secret: secret}, nil
}

// Sign makes the two-line form, the only one that signify reads.
func (k *signifyKey) Sign(_ context.Context, message []byte, _ time.Time) (*Signature, error) {
	keys, err := verify.ParseKeys(k.frame("signify public key", k.secret[ed25519.SeedSize:]))
	if err != nil {
		return nil, err
	}
	text := k.frame("signature from signify secret key", ed25519.Sign(k.secret, message))
	return &Signature{Type: typeSignify, Text: text, Keys: keys}, nil
}

// frame lays out a public key or a signature as signify's files have them.
func (k *signifyKey) frame(comment string, payload []byte) []byte {
	raw := slices.Concat([]byte("Ed"), k.id[:], payload)
	return fmt.Appendf(nil, "%s%s\n%s\n", commentPrefix, comment, base64.StdEncoding.EncodeToString(raw))
}
