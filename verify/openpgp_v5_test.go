package verify_test

import (
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/textaragent/textar-agent/verify"
)

func TestVersion5IsNamedAsTheCause(t *testing.T) {
	// An Ed448 key starts like this in gpg 2.4: version, date, algorithm, size, curve.
	body := []byte("\x05\x6b\x29\x60\xe0\x16\x00\x00\x00\x3f\x03\x2b\x65\x71\x01\xc8" + strings.Repeat("\x80", 57))
	version5 := func(tag uint8) string { return serialize(t, &packet.OpaquePacket{Tag: tag, Contents: body}) }
	const signature, primary, subkey = 2, 6, 14

	if _, err := verify.ParseKeys([]byte(version5(primary))); err == nil || !strings.Contains(err.Error(), "version 5") {
		t.Errorf("a version 5 key gave %v", err)
	}
	expect(t, unsigned+entry(".", pgp, version5(signature)), nil, day(1), "ignored: version 5")

	// A version 5 subkey does not keep its primary key from signing.
	k := newPGP(t, nil)
	expect(t, k.signed(t, unsigned), parseKeys(t, k.public(t)+version5(subkey)), day(2), "good")
	k.restate(t, 1, func(self *packet.Signature) { self.FlagSign = false })
	if err := parseKeys(t, k.public(t)+version5(subkey))[0].Usable(day(2)); err == nil || !strings.Contains(err.Error(), "version 5") {
		t.Errorf("a key that signs only with a version 5 subkey gave %v", err)
	}
}
