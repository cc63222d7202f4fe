package verify

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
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

// cutPackets splits a file into the binary packets at its start and the text after
// them, such as an armored revocation that was appended to a binary key.
func cutPackets(data []byte) (packets, text []byte) {
	rest := bytes.NewReader(data)
	for r := packet.NewOpaqueReader(rest); isBinary(data[len(data)-rest.Len():]); {
		if _, err := r.Next(); err != nil {
			return data, nil // splitCertificates reports the damage
		}
	}
	end := len(data) - rest.Len()
	return data[:end], data[end:]
}

func (openPGPKind) takeKeys(file *keyFile) ([]*Key, error) {
	hasArmor := slices.ContainsFunc(file.lines, func(line string) bool { return strings.Contains(line, armorBegin+"PGP ") })
	if !hasArmor && len(file.packets) == 0 {
		return nil, nil
	}
	if !hasArmor && !slices.Equal(file.lines, []string{""}) {
		return nil, errDamagedKey // the rest may be a revocation whose first byte is damaged
	}
	armored, prose, err := dearmor(file.lines, openpgp.PublicKeyType)
	if err != nil {
		return nil, errors.New(err.Error() + "; " + supportedKeys)
	}
	for _, line := range prose {
		if err := checkProse(line, file.fromUTF16); err != nil {
			return nil, err
		}
	}
	// Prose around armor is usual. An SSH key in it is prose too, because policies
	// with such files exist, and must not come to trust one more key.
	file.lines = slices.DeleteFunc(prose, func(line string) bool { return parseSignifyKey(line) == nil })
	return parseOpenPGPKeys(slices.Concat(file.packets, armored))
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
		primary := readPublicPacket(packets[0])
		for j, p := range slices.Backward(packets) {
			if key := readPublicPacket(p); primary != nil && key != nil && revokes(sig, primary, key) {
				certificates[i], placed = slices.Insert(certificates[i], j+1, r.raw), true
			}
		}
	}
	// A subkey that cannot be read signs nothing, so its revocation is not needed.
	needless := sig.SigType == packet.SigTypeSubkeyRevocation && r.follows != nil && readPublicPacket(r.follows) == nil
	if !placed && !needless {
		return errors.New("it holds a revocation that fits none of its keys and subkeys; remove the revoked key from the policy, or export it again")
	}
	return nil
}

// readPublicPacket returns nil unless p is a key or subkey that the library reads.
func readPublicPacket(p *packet.OpaquePacket) *packet.PublicKey {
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
