package envelope

import (
	"bytes"
	"compress/zlib"
	"crypto/aes"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/ocb"
	pgparmor "github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/test/testsign"
)

// pgpHost makes messages to its own key, packet by packet.
type pgpHost struct {
	*openpgp.Entity
	config  *packet.Config
	session []byte
}

func newPGPHost(t testing.TB, seed byte) *pgpHost {
	t.Helper()
	config := &packet.Config{Algorithm: packet.PubKeyAlgoEd25519, Rand: rand.NewChaCha8([32]byte{seed}), AEADConfig: &packet.AEADConfig{}}
	e, err := openpgp.NewEntity("host", "", "", config)
	check(t, err)
	return &pgpHost{e, config, bytes.Repeat([]byte{seed}, 32)}
}

func (h *pgpHost) keys(t testing.TB) keyPair {
	var public, secret strings.Builder
	check(t, h.Serialize(&public), h.SerializePrivateWithoutSigning(&secret, nil))
	return keyPair{public.String(), secret.String()}
}

func (h *pgpHost) sessionKey(t testing.TB, v2, hidden bool) string {
	var out strings.Builder
	check(t, packet.SerializeEncryptedKeyAEADwithHiddenOption(&out, h.Subkeys[0].PublicKey, packet.CipherAES256, v2, h.session, hidden, h.config))
	return out.String()
}

func (h *pgpHost) protect(t testing.TB, v2 bool, packets string) string {
	return written(packets, func(w io.Writer) io.WriteCloser {
		suite := packet.CipherSuite{Cipher: packet.CipherAES256, Mode: packet.AEADModeOCB}
		plain, err := packet.SerializeSymmetricallyEncrypted(w, suite.Cipher, v2, suite, h.session, h.config)
		check(t, err)
		return plain
	})
}

// protectAsGPG writes gpg's OCB packet, which the library only reads, in one chunk.
func (h *pgpHost) protectAsGPG(t *testing.T, packets string) string {
	block, err := aes.NewCipher(h.session)
	check(t, err)
	aead, err := ocb.NewOCB(block)
	check(t, err)
	header, nonce := []byte{0xC0 | tagAEAD, 1, 9, 2, 16}, make([]byte, 15)
	out := aead.Seal(slices.Concat(header[1:], nonce), nonce, []byte(packets), binary.BigEndian.AppendUint64(header, 0))
	nonce[14] = 1
	out = aead.Seal(out, nonce, nil, binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(header, 1), uint64(len(packets))))
	return pgpPacket(tagAEAD, string(out))
}

func (h *pgpHost) encrypt(t testing.TB, packets string) string {
	return h.sessionKey(t, false, false) + h.protect(t, false, packets)
}

func pgpPacket(tag byte, body string) string {
	var out strings.Builder
	_ = (&packet.OpaquePacket{Tag: tag, Contents: []byte(body)}).Serialize(&out)
	return out.String()
}

func literal(s string) string { return pgpPacket(tagLiteral, "b\x00\x00\x00\x00\x00"+s) }

func compressed(packets string) string {
	return pgpPacket(tagCompressed, "\x02"+written(packets, func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) }))
}

func pgpArmored(kind, packets string) string {
	return written(packets, func(w io.Writer) io.WriteCloser {
		text, _ := pgparmor.Encode(w, kind, nil)
		return text
	}) + "\n"
}

func TestOpenPGPMessageForms(t *testing.T) {
	h, stranger := newPGPHost(t, 1), newPGPHost(t, 2)
	secret := file(t, h.keys(t).secret)
	marker, pad := pgpPacket(tagMarker, "PGP"), pgpPacket(tagPadding, "....")
	signed := pgpPacket(tagOnePassSignature, "?") + literal(bundle) + pgpPacket(tagSignature, "?")
	others := strings.Repeat(stranger.sessionKey(t, false, false), 500) + stranger.sessionKey(t, false, true) +
		pgpPacket(tagPublicKeySession, "\x63") + pgpPacket(tagPassphraseSession, "?")

	for name, message := range map[string]string{
		"version 1":          h.encrypt(t, literal(bundle)),
		"version 2":          h.sessionKey(t, true, false) + h.protect(t, true, compressed(signed)+pad),
		"gpg's OCB":          h.sessionKey(t, false, false) + h.protectAsGPG(t, compressed(signed)),
		"hidden, version 1":  h.sessionKey(t, false, true) + h.protect(t, false, signed),
		"hidden, version 2":  h.sessionKey(t, true, true) + h.protect(t, true, signed),
		"other recipients":   others + h.encrypt(t, signed),
		"marker and padding": h.sessionKey(t, false, false) + marker + pad + h.protect(t, false, marker+compressed(pad+signed+pad)+pad),
	} {
		t.Run(name, func(t *testing.T) {
			wantOpened(t, message, secret)
			wantOpened(t, marker+message, secret)
			wantOpened(t, pgpArmored(openpgp.MessageType, marker+message+pad), secret)
			for back := 1; back < 130; back++ {
				for _, bad := range []string{message[:len(message)-back], flipped(message, len(message)-back)} {
					_, err := unwrap(bad, secret)
					wantDamaged(t, err, "OpenPGP")
				}
			}
		})
	}
}

func TestBinaryOpenPGPIsToldForEveryAlgorithm(t *testing.T) {
	for _, algorithm := range []packet.PublicKeyAlgorithm{packet.PubKeyAlgoEdDSA, packet.PubKeyAlgoEd448, packet.PubKeyAlgoMlkem768X25519, packet.PubKeyAlgoMlkem1024X448} {
		h := newPGPHost(t, 1)
		h.config.V6Keys = algorithm == packet.PubKeyAlgoMlkem1024X448
		var err error
		h.Entity, err = openpgp.NewEntity("host", "", "", h.config)
		h.Subkeys, h.config.Algorithm = nil, algorithm
		check(t, err, h.AddEncryptionSubkey(h.config))
		keys := h.keys(t)
		secret := file(t, keys.secret)
		wantOpened(t, seal(t, SealOptions{}, keys.public), secret)
		for _, v2 := range []bool{false, true} {
			wantOpened(t, h.sessionKey(t, v2, true)+h.protect(t, v2, literal(bundle)), secret)
		}
	}
	wantNoKey(t, "passphrase", written(bundle, func(w io.Writer) io.WriteCloser {
		plain, err := openpgp.SymmetricallyEncrypt(w, []byte("x"), nil, newPGPHost(t, 1).config)
		check(t, err)
		return plain
	}))
}

func TestOpenPGPPacketsOutOfPlace(t *testing.T) {
	h := newPGPHost(t, 1)
	secret, whole := file(t, h.keys(t).secret), h.encrypt(t, literal(bundle))
	for _, c := range [][2]string{
		{h.encrypt(t, literal(bundle)+literal("more")), "damaged"},
		{h.encrypt(t, compressed(literal(bundle))+literal(bundle)), "damaged"},
		{h.encrypt(t, compressed(compressed(literal(bundle)))), "damaged"},
		{h.encrypt(t, ""), "damaged"},
		{whole + whole, "damaged"},
		{h.sessionKey(t, false, false) + literal(bundle), "not encrypted"},
		{h.sessionKey(t, false, false) + pgpPacket(tagUnprotected, bundle), "integrity"},
	} {
		_, err := unwrap(c[0], secret)
		wantDamaged(t, err, c[1])
	}
	wantNoKey(t, "decrypt", strings.Repeat(newPGPHost(t, 2).sessionKey(t, false, true), maxAttempts)+whole, secret)
	if _, err := unwrap(h.encrypt(t, compressed(literal(bundle)+pgpPacket(tagPadding, strings.Repeat(".", 9<<20)))), secret); !errors.Is(err, ErrTooLarge) {
		t.Errorf("padding past the limit: got %v", err)
	}
}

func TestOpenPGPSignaturePacketsCostLittle(t *testing.T) {
	h := newPGPHost(t, 1)
	secret := file(t, h.keys(t).secret)
	onePass := pgpPacket(tagOnePassSignature, "\x03\x00\x08\x16key id..\x00")
	for _, packets := range []string{testsign.NestedOpenPGP(), strings.Repeat(onePass, 40_000), strings.Repeat(onePass, 400_000)} {
		for i, message := range []string{packets, compressed(packets), h.encrypt(t, compressed(packets)), h.encrypt(t, compressed(literal(bundle)+packets))} {
			message = pgpArmored(openpgp.MessageType, message[:min(len(message), 1<<20)])
			if n := testenv.Allocated(func() { _, _ = unwrap(message, secret) }); n > 16<<20 {
				t.Errorf("%d bytes of packets in form %d: allocated %d bytes", len(packets), i, n)
			}
		}
	}
}

// FuzzOpenPGPPackets reaches the packets on both sides of the encryption.
func FuzzOpenPGPPackets(f *testing.F) {
	h := newPGPHost(f, 1)
	secret := file(f, h.keys(f).secret)
	f.Add("", literal(bundle))
	f.Add(h.sessionKey(f, true, true), compressed(pgpPacket(tagOnePassSignature, "?")+literal(bundle))+pgpPacket(tagPadding, "."))
	f.Fuzz(func(t *testing.T, before, inside string) {
		message := h.encrypt(t, inside)
		if res, err := unwrap(pgpArmored(openpgp.MessageType, before+message), secret); err == nil && !res.Sealed {
			t.Error("it is not marked as sealed")
		}
		if _, err := unwrap(pgpArmored(openpgp.MessageType, flipped(message, len(message)-1)), secret); err == nil || errors.Is(err, ErrNotBundle) {
			t.Errorf("with its last bit flipped it gives %v", err)
		}
	})
}

func TestAFetchedOpenPGPKey(t *testing.T) {
	host, other := newPGPHost(t, 1), newPGPHost(t, 2)
	message, asked := []byte(host.encrypt(t, literal(bundle))), 0
	opt := Options{FetchedKeys: func(yield func([]byte, error) bool) {
		for _, h := range []*pgpHost{other, host, other} {
			asked++
			if !yield([]byte(h.keys(t).secret), nil) {
				return
			}
		}
	}}
	if Foreign(message, opt) || asked != 0 {
		t.Errorf("telling that it is a bundle took %d keys", asked)
	}
	res, err := Unwrap(message, opt)
	check(t, err)
	if string(res.Data) != bundle || asked != 2 {
		t.Errorf("got %q with %d keys", res.Data, asked)
	}
}
