package verify_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/textaragent/textar-agent/verify"
)

func TestOpenPGPSignaturesThatCountForNothing(t *testing.T) {
	k := newPGP(t, nil)
	keys := parseKeys(t, k.public(t))
	raw := func(contents string) string {
		return serialize(t, &packet.OpaquePacket{Tag: 2, Contents: []byte(contents)})
	}
	// The fields of an EdDSA signature with a date, and no issuer.
	const nameless = "\x04\x00\x16\x0a" + "\x00\x06\x05\x02\x5e\x0d\x00\x00" + "\x00\x00" + "hh" + "\x00\x01\x01\x00\x01\x01"
	for want, signature := range map[string]string{
		"ignored: does not name its key": raw(nameless),
		"ignored: weak hash":             raw("\x04\x00\x16\x01" + nameless[4:]),
		"ignored: is not supported":      raw("\x07" + nameless[1:]),
	} {
		expect(t, unsigned+entry(".", pgp, signature), keys, day(2), want)
	}
}

func TestASignatureOfAnotherVersionThanItsKey(t *testing.T) {
	k := newPGP(t, func(c *packet.Config) { c.V6Keys, c.Algorithm = true, packet.PubKeyAlgoEd25519 })
	keys := parseKeys(t, k.public(t))
	// Version 4, Ed25519 and SHA-512, with a date and the key's id.
	contents := "\x04\x00\x1b\x0a" + "\x00\x06\x05\x02\x5e\x0d\x00\x00" + "\x00\x0a\x09\x10" + string(k.PrimaryKey.Fingerprint[:8]) + "hh" + strings.Repeat("s", 64)
	signature := serialize(t, &packet.OpaquePacket{Tag: 2, Contents: []byte(contents)})
	expect(t, unsigned+entry(".", pgp, signature), keys, day(2), "ignored: version is not that of its key")
}

func TestPartsOfAnOpenPGPKeyAreNoKey(t *testing.T) {
	k := newPGP(t, nil)
	bare := serialize(t, k.PrimaryKey)
	must(t, k.Revoke(packet.KeyCompromised, "", configOn(1)))
	for says, text := range map[string]string{
		"a revocation without its key": armored(t, "PGP PUBLIC KEY BLOCK", serialize(t, k.Revocations[0].Packet)),
		"has no user id":               bare,
		"damaged":                      serialize(t, &packet.OpaquePacket{Tag: 6, Contents: []byte("\x04date\x63")}),
	} {
		if _, err := verify.ParseKeys([]byte(text)); !strings.Contains(fmt.Sprint(err), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}
