// Package testsign signs bundles for tests, with throwaway signify keys.
package testsign

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"slices"
	"strings"
	"testing"
)

// Signer holds one signify key.
type Signer struct {
	id     [8]byte
	public ed25519.PublicKey
	secret ed25519.PrivateKey
}

// New returns a Signer with a fresh key.
func New(t testing.TB) *Signer {
	t.Helper()
	public, secret, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	s := &Signer{public: public, secret: secret}
	if _, err := rand.Read(s.id[:]); err != nil {
		t.Fatal(err)
	}
	return s
}

// Public returns the public key as a bare base64 line, without a line end.
func (s *Signer) Public() string { return s.encode(s.public) }

// Detached returns the text of a signature file for data.
func (s *Signer) Detached(data []byte) string {
	return "untrusted comment: test signature\n" + s.encode(ed25519.Sign(s.secret, data)) + "\n"
}

// Sign returns a copy of bundle with a bundle signature appended.
func (s *Signer) Sign(bundle []byte) []byte {
	signed := slices.Clone(bundle)
	if len(signed) > 0 && signed[len(signed)-1] != '\n' {
		signed = append(signed, '\n')
	}
	signature := s.Detached(signed)
	signed = append(signed, `{"filename":".","type":"signature/signify"}`+"\n"...)
	for line := range strings.Lines(signature) {
		signed = append(signed, "X"+line...)
	}
	return append(signed, '\n')
}

func (s *Signer) encode(body []byte) string {
	return base64.StdEncoding.EncodeToString(slices.Concat([]byte("Ed"), s.id[:], body))
}
