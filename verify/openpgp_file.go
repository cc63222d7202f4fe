package verify

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// Packet tags, from RFC 9580 section 5.
const (
	tagSignature    = 2
	tagSecretKey    = 5
	tagPublicKey    = 6
	tagSecretSubkey = 7
	tagMarker       = 10
	tagTrust        = 12
	tagUserID       = 13
	tagPublicSubkey = 14
	tagPadding      = 21
)

// certificate is the packets of one key, the primary key first.
type certificate []*packet.OpaquePacket

// A revocation is a signature that revokes a key or subkey. The library silently
// drops one that it cannot read, or that does not directly follow its key, so we
// take them out of the file and put each in its proper place.
type revocation struct {
	raw     *packet.OpaquePacket
	follows *packet.OpaquePacket // the last key or subkey before it, if any
}

func parseOpenPGPKeys(data []byte) ([]*Key, error) {
	certificates, revocations, err := splitCertificates(data)
	if err != nil {
		return nil, err
	}
	for _, r := range revocations {
		if err := r.place(certificates); err != nil {
			return nil, err
		}
	}
	keys := make([]*Key, len(certificates))
	for i, packets := range certificates {
		if keys[i], err = parseCertificate(packets); err != nil && len(keys) > 1 {
			return nil, fmt.Errorf("key %d of %d: %w", i+1, len(keys), err)
		} else if err != nil {
			return nil, err
		}
	}
	return keys, nil
}

// splitCertificates groups packets by primary key, and sets the revocations of
// keys and subkeys aside. The library's own loop skips damaged keys in silence.
func splitCertificates(data []byte) (certificates []certificate, revocations []revocation, err error) {
	var lastKey *packet.OpaquePacket
	for packets := packet.NewOpaqueReader(bytes.NewReader(data)); ; {
		p, err := packets.Next()
		switch {
		case errors.Is(err, io.EOF) && len(certificates) > 0:
			return certificates, revocations, nil
		case errors.Is(err, io.EOF) && len(revocations) > 0:
			return nil, nil, errors.New("this is a revocation without its key; append it to the key's file")
		case err != nil:
			return nil, nil, errDamagedKey
		case p.Tag == tagSignature && embedsSignature(p.Contents, 1): // a signing subkey's binding embeds one signature
			return nil, nil, errDamagedKey
		case p.Tag == tagSecretKey, p.Tag == tagSecretSubkey:
			return nil, nil, errSecretKey
		case p.Tag == tagPublicKey && isVersion5Key(p):
			return nil, nil, errVersion5Key
		case p.Tag == tagMarker, p.Tag == tagTrust, p.Tag == tagPadding:
		case p.Tag == tagPublicKey:
			certificates, lastKey = append(certificates, certificate{p}), p
		case isRevocation(p):
			revocations = append(revocations, revocation{p, lastKey})
		case len(certificates) == 0:
			return nil, nil, errors.New("this is not a public key; " + supportedKeys)
		default:
			last := &certificates[len(certificates)-1]
			if *last = append(*last, p); p.Tag == tagPublicSubkey {
				lastKey = p
			}
		}
	}
}

func isRevocation(p *packet.OpaquePacket) bool {
	if p.Tag != tagSignature || len(p.Contents) < 3 {
		return false
	}
	kind := packet.SignatureType(p.Contents[1])
	if p.Contents[0] < 4 { // these versions have a length first
		kind = packet.SignatureType(p.Contents[2])
	}
	return kind == packet.SigTypeKeyRevocation || kind == packet.SigTypeSubkeyRevocation
}

func (r revocation) place(certificates []certificate) error {
	parsed, _ := r.raw.Parse()
	sig, ok := parsed.(*packet.Signature)
	if !ok {
		return errors.New("it holds a revocation that is damaged, or of a version or hash that is not supported; remove the revoked key or subkey, and export the rest again")
	}
	placed := false
	for i, packets := range certificates {
		primary := publicKey(packets[0])
		for j, p := range slices.Backward(packets) {
			if key := publicKey(p); primary != nil && key != nil && revokes(sig, primary, key) {
				certificates[i], placed = slices.Insert(certificates[i], j+1, r.raw), true
			}
		}
	}
	// A subkey that cannot be read signs nothing, so its revocation is not needed.
	needless := sig.SigType == packet.SigTypeSubkeyRevocation && r.follows != nil && publicKey(r.follows) == nil
	if !placed && !needless {
		return errors.New("it holds a revocation that fits none of its keys and subkeys; remove the revoked key from the policy, or export it again")
	}
	return nil
}

// publicKey returns nil unless p is a key or subkey that the library reads.
func publicKey(p *packet.OpaquePacket) *packet.PublicKey {
	if p.Tag != tagPublicKey && p.Tag != tagPublicSubkey {
		return nil
	}
	parsed, _ := p.Parse() // what does not parse stays an OpaquePacket
	key, _ := parsed.(*packet.PublicKey)
	return key
}

func revokes(sig *packet.Signature, primary, key *packet.PublicKey) bool {
	if key.IsSubkey {
		return sig.SigType == packet.SigTypeSubkeyRevocation && primary.VerifySubkeyRevocationSignature(sig, key) == nil
	}
	return sig.SigType == packet.SigTypeKeyRevocation && primary.VerifyRevocationSignature(sig) == nil
}
