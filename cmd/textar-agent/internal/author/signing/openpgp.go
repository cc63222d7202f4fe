package signing

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"

	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

var errVersion5 = errors.New("the key or signature is in GnuPG's version 5 format, used for Ed448 keys, which the agent cannot check; " +
	"sign with an Ed25519 or RSA key or subkey")

// hasVersion5 reports whether a signature or secret key among the packets is in
// GnuPG's own format.
func hasVersion5(packets []byte) bool {
	for r := packet.NewOpaqueReader(bytes.NewReader(packets)); ; {
		p, err := r.Next()
		if err != nil {
			return false
		}
		if (p.Tag == tagSignature || p.Tag == tagSecretKey || p.Tag == tagSecretSubkey) && bytes.HasPrefix(p.Contents, []byte{5}) {
			return true
		}
	}
}

// Packet tags, from RFC 9580 section 5.
const tagSignature, tagSecretKey, tagSecretSubkey = 2, 5, 7

type openPGPKey struct{ openpgp.Key }

func parseOpenPGPKey(packets []byte, passphrase Passphrase) (Signer, error) {
	ring, err := openpgp.ReadKeyRing(bytes.NewReader(packets))
	if err != nil && hasVersion5(packets) {
		return nil, errVersion5
	} else if err != nil {
		return nil, errors.New("the OpenPGP secret key is damaged, or of a kind that only gpg reads; try --gpg KEYID")
	}
	ring = slices.DeleteFunc(ring, func(e *openpgp.Entity) bool { return e.PrivateKey == nil })
	if len(ring) != 1 {
		return nil, fmt.Errorf("the file holds %d OpenPGP secret keys; export just one with gpg --export-secret-keys KEYID, or use --gpg KEYID", len(ring))
	}
	key, ok := ring[0].SigningKey(time.Now(), nil)
	switch {
	case !ok && hasVersion5(packets):
		return nil, errVersion5
	case !ok:
		return nil, errors.New("the OpenPGP key cannot sign: it is expired, revoked, too weak or only for encryption; renew it, or use another")
	case key.PrivateKey == nil || key.PrivateKey.Dummy():
		return nil, errors.New("the file lacks the secret part of the signing key, which may be on a hardware token; use --gpg KEYID")
	case key.PrivateKey.Encrypted:
		phrase, err := passphrase()
		if err != nil {
			return nil, err
		}
		if key.PrivateKey.Decrypt(phrase) != nil {
			return nil, ErrPassphrase
		}
	}
	return &openPGPKey{key}, nil
}

// signingTime returns the bundle's date, moved into the time in which the key is
// known to be valid: not before its newest self-signature, and not in the future.
func (k *openPGPKey) signingTime(date, now time.Time) time.Time {
	if date.IsZero() || date.After(now) {
		return now
	}
	times := []time.Time{date, k.PublicKey.CreationTime, k.SelfSignature.CreationTime, k.PrimarySelfSignature.CreationTime}
	return slices.MaxFunc(times, time.Time.Compare)
}

func (k *openPGPKey) Sign(_ context.Context, message []byte, date time.Time) (*Signature, error) {
	at := k.signingTime(date, time.Now())
	config := &packet.Config{
		Time:         func() time.Time { return at },
		SigningKeyId: k.PublicKey.KeyId,
		// The library would add a random notation. gpg adds none.
		NonDeterministicSignaturesViaNotation: new(false),
	}
	var packets, public bytes.Buffer
	if err := openpgp.DetachSign(&packets, []*openpgp.Entity{k.Entity}, bytes.NewReader(message), config); err != nil {
		return nil, err
	}
	sig, err := openPGPSignature(packets.Bytes())
	if err != nil {
		return nil, err
	}
	if err := k.Entity.Serialize(&public); err != nil {
		return nil, err
	}
	sig.Keys, err = verify.ParseKeys(public.Bytes())
	return sig, err
}

// openPGPSignature armors signature packets, after refusing those that the
// agent would not count whatever the key.
func openPGPSignature(packets []byte) (*Signature, error) {
	sigs, err := readSignaturePackets(packets)
	if err != nil {
		return nil, err
	}
	for _, sig := range sigs {
		switch {
		case sig.SigType == packet.SigTypeText:
			return nil, errors.New("a text-mode signature counts for nothing, since it would let line ends change; sign again with gpg --no-textmode --detach-sign")
		case sig.SigType != packet.SigTypeBinary:
			return nil, errNotSignature
		case (*packet.Config)(nil).RejectMessageHashAlgorithm(sig.Hash):
			return nil, fmt.Errorf("a signature that uses %v counts for nothing; sign again with gpg --digest-algo SHA256 --detach-sign", sig.Hash)
		}
	}
	// gpg 2.2 misreads some armor that has no checksum; Encode writes one.
	var text bytes.Buffer
	w, err := armor.Encode(&text, openpgp.SignatureType, nil)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(packets)
	if err := errors.Join(err, w.Close()); err != nil {
		return nil, err
	}
	return &Signature{Type: typeOpenPGP, Text: append(text.Bytes(), '\n')}, nil
}

func readSignaturePackets(packets []byte) ([]*packet.Signature, error) {
	if hasVersion5(packets) {
		return nil, errVersion5
	}
	if !agentReads(packets) {
		return nil, errNotSignature
	}
	var sigs []*packet.Signature
	for r := packet.NewOpaqueReader(bytes.NewReader(packets)); ; {
		raw, err := r.Next()
		if errors.Is(err, io.EOF) && len(sigs) > 0 {
			return sigs, nil
		} else if err != nil || raw.Tag != tagSignature {
			return nil, errNotSignature
		}
		p, _ := raw.Parse()
		sig, ok := p.(*packet.Signature)
		if !ok {
			return nil, errNotSignature
		}
		sigs = append(sigs, sig)
	}
}

// agentReads reports whether the agent can read each signature as far as the id
// of its key. It refuses those that would cost the library too much to parse.
func agentReads(packets []byte) bool {
	const form = `{"format":"textar/1"}` + "\n" + `{"filename":".","type":%q,"base64":true}` + "\n%s\n"
	b, err := textar.Parse(fmt.Appendf(nil, form, typeOpenPGP, base64.StdEncoding.EncodeToString(packets)), 0)
	return err == nil && !slices.ContainsFunc(verify.Check(b, nil, time.Time{}).Signatures, func(s verify.Signature) bool { return s.KeyID == "" })
}

// overOtherBytes reports whether content is an OpenPGP signature that cannot
// be over message. Such a signature carries two bytes of its digest in the
// clear, which shows nearly every mismatch with no key at hand.
func overOtherBytes(content, message []byte) bool {
	if packets, err := dearmor(content); err == nil {
		content = packets
	}
	sigs, err := readSignaturePackets(content)
	if err != nil {
		return false
	}
	return slices.ContainsFunc(sigs, func(sig *packet.Signature) bool {
		h, err := sig.PrepareVerify()
		if err != nil || sig.SigType != packet.SigTypeBinary {
			return false
		}
		h.Write(message)
		return packet.VerifyHashTag(h, sig) != nil
	})
}

func dearmor(text []byte) ([]byte, error) {
	block, err := armor.Decode(bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(block.Body)
}
