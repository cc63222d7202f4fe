package verify

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
)

const (
	// maxPackets bounds the signatures in one entry. gpg writes one for each
	// --local-user.
	maxPackets = 8

	reasonWeakHash = "it uses a weak hash (MD5, SHA-1 or RIPEMD-160); sign with SHA-256 or better"
)

// openPGPKind is what gpg --detach-sign makes. It has several files, because its
// keys have subkeys, dates and revocations.
type openPGPKind struct{}

func (openPGPKind) signatureType() string { return "signature/openpgp4" }

// check judges each signature packet in text.
func (r *pgpKeyring) check(text []byte, signed subject) []Signature {
	packets, err := signaturePackets(text)
	if err != nil {
		return []Signature{malformed(err.Error())}
	}
	results := make([]Signature, 0, len(packets))
	for _, p := range packets {
		result := r.checkPacket(p, signed)
		results = append(results, result)
		if result.Status == Bad {
			break // the bundle is refused, and each further forgery would cost a pass over it
		}
	}
	return results
}

func signaturePackets(data []byte) (signatures []*packet.OpaquePacket, err error) {
	if !isBinary(data) {
		if data, _, err = dearmor(textLines(data), openpgp.SignatureType); err != nil {
			return nil, err
		}
	}
	for packets := packet.NewOpaqueReader(bytes.NewReader(data)); ; {
		p, err := packets.Next()
		switch {
		case errors.Is(err, io.EOF) && len(signatures) > 0:
			return signatures, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("it holds no OpenPGP signature")
		case err != nil:
			return nil, errors.New("the OpenPGP signature is damaged or cut short")
		case p.Tag == tagMarker, p.Tag == tagPadding:
		case p.Tag != tagSignature:
			return nil, errors.New("it is not a detached signature, as gpg --detach-sign makes")
		case len(signatures) == maxPackets:
			return nil, fmt.Errorf("it holds more than %d signatures", maxPackets)
		default:
			signatures = append(signatures, p)
		}
	}
}

func (r *pgpKeyring) checkPacket(raw *packet.OpaquePacket, signed subject) Signature {
	if embedsSignature(raw.Contents, 0) {
		return Signature{Status: Ignored, Reason: "it has another signature embedded in it, which a document's never needs"}
	}
	parsed, err := raw.Parse()
	sig, ok := parsed.(*packet.Signature)
	if !ok {
		return unreadable(raw.Contents, err)
	}
	if sig.IssuerKeyId == nil {
		return Signature{Status: Ignored, Reason: "it does not name its key"}
	}

	result := Signature{Status: Ignored, KeyID: fmt.Sprintf("%016X", *sig.IssuerKeyId), Reason: reasonUnknownKey}
	for _, signer := range r.signers[*sig.IssuerKeyId] {
		if !sig.CheckKeyIdOrFingerprint(signer.own.public) {
			continue
		}
		now := r.now
		if !r.past {
			now = signer.clock(now)
		}
		reason := signer.rejects(sig, now)
		switch {
		case reason == "" && signer.made(sig, signed):
			result.Status, result.Key, result.Reason = Good, signer.trusted, ""
			return result
		case reason == "":
			result.Status, result.Key, result.Reason = Bad, signer.trusted, reasonMismatch
		case result.Key == nil:
			result.Key, result.Reason = signer.trusted, reason
		}
	}
	return result
}

// embedsSignature looks into a signature packet before the library does. That
// recurses into embedded signatures and copies each level, so 64 KiB of nesting
// would cost hundreds of megabytes. The first `allowed` levels do not count.
func embedsSignature(contents []byte, allowed int) bool {
	const fixedFields, embeddedSignature, criticalBit = 4, 32, 0x80 // RFC 9580 section 5.2.3
	if len(contents) < fixedFields {
		return false
	}
	width := 2
	if contents[0] == 6 {
		width = 4
	}
	rest := contents[fixedFields:]
	for range 2 { // the hashed subpackets, then the unhashed
		if len(rest) < width {
			return false
		}
		var size uint64
		for _, b := range rest[:width] {
			size = size<<8 | uint64(b)
		}
		if rest = rest[width:]; size > uint64(len(rest)) {
			return false
		}
		subpackets, _ := packet.OpaqueSubpackets(rest[:size]) // those before any damage
		for _, s := range subpackets {
			if s.SubType&^criticalBit == embeddedSignature && (allowed == 0 || embedsSignature(s.Contents, allowed-1)) {
				return true
			}
		}
		rest = rest[size:]
	}
	return false
}

// unreadable explains a packet that the library would not parse, without its
// error text, which can quote the packet.
func unreadable(contents []byte, err error) Signature {
	if _, ok := errors.AsType[pgperrors.UnsupportedError](err); !ok {
		return malformed("the OpenPGP signature is damaged")
	}
	if len(contents) > 0 && contents[0] == 5 {
		return Signature{Status: Ignored, Reason: reasonVersion5Signature}
	}
	const md5, ripemd160 = 1, 3 // RFC 9580 section 9.5
	if len(contents) > 3 && contents[0] == 4 && (contents[3] == md5 || contents[3] == ripemd160) {
		return Signature{Status: Ignored, Reason: reasonWeakHash}
	}
	return Signature{Status: Ignored, Reason: "its OpenPGP version, algorithm or a critical field is not supported"}
}

// rejects says why sig would count for nothing even if it matched.
func (s pgpSigner) rejects(sig *packet.Signature, now time.Time) string {
	if sig.CreationTime.After(now) {
		now = sig.CreationTime
	}
	if reason := s.whyUnusable(now); reason != "" {
		return reason
	}
	expires := lifeEnd(sig.CreationTime, sig.SigLifetimeSecs)
	switch {
	case sig.SigType == packet.SigTypeText:
		return "it was made in text mode, which does not cover line ends; sign without --textmode"
	case sig.SigType != packet.SigTypeBinary:
		return "it is not a signature over a document"
	case sig.Hash == crypto.MD5, sig.Hash == crypto.SHA1, sig.Hash == crypto.RIPEMD160:
		return reasonWeakHash
	case sig.Version != s.own.public.Version:
		return "its OpenPGP version is not that of its key"
	case slices.ContainsFunc(sig.Notations, func(n *packet.Notation) bool { return n.IsCritical }):
		return "it has a critical notation, which is not understood"
	case sig.CreationTime.Before(s.own.public.CreationTime):
		return "it is dated before its key was made"
	case !expires.IsZero() && now.After(expires):
		return "the signature expired on " + expires.UTC().Format(time.DateOnly)
	}
	return ""
}

func (s pgpSigner) made(sig *packet.Signature, signed subject) bool {
	h, err := sig.PrepareVerify()
	if err != nil {
		return false
	}
	signed.writeTo(h)
	return s.own.public.VerifySignature(h, sig) == nil
}
