package verify

import (
	"errors"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// GnuPG 2.4 makes its Ed448 and X448 keys, and their signatures, in a version 5
// format that is not part of the OpenPGP standard. The library cannot read those
// keys, even when it is built with its v5 tag, so all we can do is name the cause.
const notVersion5 = "GnuPG's version 5 format, used for Ed448 keys, which is not supported; "

var errVersion5Key = errors.New("the OpenPGP key is in " + notVersion5 + "make another with gpg --quick-generate-key NAME ed25519")

const (
	reasonVersion5Signature = "it is in " + notVersion5 + "sign with an Ed25519 or RSA key or subkey"
	reasonVersion5Subkey    = "the key is not meant for signing, and its subkey is in " + notVersion5 + "add one with gpg --quick-add-key FINGERPRINT ed25519 sign"
)

func isVersion5Key(p *packet.OpaquePacket) bool {
	return (p.Tag == tagPublicKey || p.Tag == tagPublicSubkey) && len(p.Contents) > 0 && p.Contents[0] == 5
}
