package software

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A pgpKey is a new key that can sign.
type pgpKey struct{ *openpgp.Entity }

func newPGPKey(t *testing.T) pgpKey {
	t.Helper()
	e, err := openpgp.NewEntity("Repository", "", "", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	must(t, err)
	return pgpKey{e}
}

func (k pgpKey) id() string { return fmt.Sprintf("%X", k.PrimaryKey.Fingerprint) }

func armored(t *testing.T, keys ...pgpKey) string {
	t.Helper()
	var b strings.Builder
	w, err := armor.Encode(&b, openpgp.PublicKeyType, nil)
	must(t, err)
	for _, k := range keys {
		must(t, k.Serialize(w))
	}
	must(t, w.Close())
	return b.String() + "\n"
}

func TestSelectKey(t *testing.T) {
	key, other := newPGPKey(t), newPGPKey(t)
	must(t, key.AddSigningSubkey(&packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}))
	var binary, secret bytes.Buffer
	must(t, key.Serialize(&binary))
	must(t, key.SerializePrivate(&secret, nil))
	subkey := func(i int) string { return fmt.Sprintf("%X", key.Subkeys[i].PublicKey.Fingerprint) }
	for _, c := range []struct {
		what, reply, id string
		found           bool
	}{
		{"binary", binary.String(), key.id(), true},
		{"in a page", "<pre>\n" + armored(t, other) + armored(t, key) + "</pre>", key.id()[32:], true},
		{"a signing subkey", armored(t, other, key), subkey(1), true},
		{"a subkey that anyone can attach", armored(t, key), subkey(0), false},
		{"a short id twice", armored(t, key, key), key.id()[32:], false},
		{"a secret key", secret.String(), key.id(), false},
		{"no key", "<html>", key.id(), false},
	} {
		got, err := selectKey([]byte(c.reply), c.id)
		ring, _ := openpgp.ReadArmoredKeyRing(bytes.NewReader(got))
		if (err == nil) != c.found || c.found && (len(ring) != 1 || pgpKey{ring[0]}.id() != key.id()) {
			t.Errorf("%s: %d keys, error %v", c.what, len(ring), err)
		}
	}
}

func FuzzSelectKey(f *testing.F) {
	f.Add([]byte("-----BEGIN PGP PUBLIC KEY BLOCK-----\n\nAAAA\n-----END PGP PUBLIC KEY BLOCK-----\n"))
	f.Add([]byte("\xc6\x03\x04ab\xcd\x01a"))
	f.Fuzz(func(t *testing.T, reply []byte) {
		if _, err := selectKey(reply, strings.Repeat("AB", 20)); err == nil {
			t.Error("a key was found by chance")
		}
	})
}

func TestAFetchedKeyHoldsOnlyAKeysPackets(t *testing.T) {
	key, other := newPGPKey(t), newPGPKey(t)
	var alone, reply, inner bytes.Buffer
	must(t, key.Serialize(&alone))
	must(t, key.Serialize(&reply))
	must(t, other.Serialize(&inner))
	// gpg looks inside a compressed packet, and this one is stored as it is.
	must(t, (&packet.OpaquePacket{Tag: 8, Contents: append([]byte{0}, inner.Bytes()...)}).Serialize(&reply))
	want, err := selectKey(alone.Bytes(), key.id())
	must(t, err)
	if got, err := selectKey(reply.Bytes(), key.id()); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the other key came along, or the error is %v", err)
	}
}
