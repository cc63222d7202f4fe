package verify

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/ed25519"
	"github.com/ProtonMail/go-crypto/openpgp/ed448"
	"github.com/ProtonMail/go-crypto/openpgp/eddsa"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// materialName names a key pair, whatever the format that it is listed in. Every
// kind passes the same bytes: an Edwards key's point, or an RSA key's modulus.
// The name is stored in the agent's state, so it must never change.
func materialName(public []byte) string {
	sum := sha256.Sum256(public)
	return hex.EncodeToString(sum[:])
}

// pgpMaterial names the key pair alone. An OpenPGP fingerprint will not do: it
// covers the creation date, so one key pair can have any number of them.
func pgpMaterial(public *packet.PublicKey) string {
	switch key := public.PublicKey.(type) {
	case *eddsa.PublicKey:
		return materialName(key.X)
	case *ed25519.PublicKey:
		return materialName(key.Point)
	case *ed448.PublicKey:
		return materialName(key.Point)
	case *rsa.PublicKey:
		return materialName(key.N.Bytes())
	}
	plain := *public
	plain.Version, plain.CreationTime = 4, time.Unix(0, 0)
	var raw bytes.Buffer
	if err := plain.SerializeForHash(&raw); err != nil {
		return materialName(public.Fingerprint)
	}
	return materialName(raw.Bytes())
}

// ecdsaMaterial gives a key on a NIST curve the name that pgpMaterial gives it,
// by laying it out as an OpenPGP key of version 4 with no date (RFC 9580, sections
// 5.5.4 and 5.5.5.4). It returns "" for a point that is not on its curve.
func ecdsaMaterial(key *ecdsa.PublicKey) string {
	point, err := key.Bytes()
	if err != nil {
		return ""
	}
	oid := map[string][]byte{
		"P-256": {0x2a, 0x86, 0x48, 0xce, 0x3d, 0x03, 0x01, 0x07},
		"P-384": {0x2b, 0x81, 0x04, 0x00, 0x22},
		"P-521": {0x2b, 0x81, 0x04, 0x00, 0x23},
	}[key.Params().Name]
	twoBytes := func(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }
	pointBits := 8*len(point) - 5 // its first byte is 4, which has five leading zeros
	body := slices.Concat([]byte{4, 0, 0, 0, 0, byte(packet.PubKeyAlgoECDSA), byte(len(oid))}, oid, twoBytes(pointBits), point)
	return materialName(slices.Concat([]byte{0x99}, twoBytes(len(body)), body))
}

// rsaWeakness says that a key is RSA and too short to trust, if it is.
func rsaWeakness(public crypto.PublicKey) string {
	const minBits = 2048
	if key, ok := public.(*rsa.PublicKey); ok && key.N.BitLen() < minBits {
		return fmt.Sprintf("is RSA of %d bits, under the %d required", key.N.BitLen(), minBits)
	}
	return ""
}
