package verify

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jedisct1/go-minisign"
	"golang.org/x/crypto/blake2b"
)

const (
	untrustedComment = "untrusted comment:"
	trustedComment   = "trusted comment: "

	// The base64 line of a key or signature begins with one of these and an
	// eight-byte key id.
	algorithmPlain     = "Ed"
	algorithmPrehashed = "ED"

	signifySignatureSize = 2 + 8 + ed25519.SignatureSize
	signifySecretSize    = 104
	minisignSecretSize   = 158
)

func signifyID(id [8]byte) string {
	return fmt.Sprintf("%016X", binary.LittleEndian.Uint64(id[:]))
}

// decodeLine returns nil for a line that is not base64.
func decodeLine(line string) []byte {
	raw, err := base64.StdEncoding.DecodeString(strings.TrimSpace(line))
	if err != nil {
		return nil
	}
	return raw
}

func isSignifySecret(line string) bool {
	raw := decodeLine(line)
	return (len(raw) == signifySecretSize || len(raw) == minisignSecretSize) && string(raw[:2]) == algorithmPlain
}

// signifyKind is what signify and minisign make. Their keys have the same form.
type signifyKind struct{}

func (signifyKind) signatureType() string { return "signature/signify" }

func (signifyKind) takeKeys(file *keyFile) ([]*Key, error) {
	var keys []*Key
	var others []string
	for _, line := range file.lines {
		key := parseSignifyKey(line)
		switch {
		case key != nil:
			keys = append(keys, key)
		case len(decodeLine(line)) == signifySignatureSize:
			return nil, errors.New("this is a signature, not a key; " + supportedKeys)
		case strings.HasPrefix(line, "RW"):
			return nil, errors.New("the signify or minisign key is damaged; copy its whole line of 56 characters")
		default:
			others = append(others, line)
		}
	}
	file.lines = others
	return keys, nil
}

type signifyKey struct{ *minisign.PublicKey }

// parseSignifyKey returns nil for a line that is not a key.
func parseSignifyKey(line string) *Key {
	public, err := minisign.NewPublicKey(line)
	if err != nil || string(public.SignatureAlgorithm[:]) != algorithmPlain {
		return nil
	}
	return &Key{
		id:        signifyID(public.KeyId),
		text:      base64.StdEncoding.EncodeToString(decodeLine(line)),
		materials: []string{materialName(public.PublicKey[:])},
		public:    signifyKey{&public},
	}
}

func (signifyKey) kindName() string { return "signify" }

func (signifyKey) whyUnusable(time.Time) string { return "" }

// parseSignifySignature reads signify's two lines or minisign's four. The
// trusted comment is empty for the former.
func parseSignifySignature(text []byte) (sig minisign.Signature, err error) {
	var lines []string
	for _, line := range textLines(text) {
		if strings.TrimSpace(line) != "" {
			lines = append(lines, line)
		}
	}
	if len(lines) > 0 && isUntrustedComment(lines[0]) {
		lines = lines[1:]
	}
	if len(lines) != 1 && len(lines) != 3 {
		return sig, errors.New("it is neither signify's two lines nor minisign's four")
	}
	raw := decodeLine(lines[0])
	if len(raw) != signifySignatureSize {
		return sig, errors.New("the signature's base64 line is damaged")
	}
	sig.SignatureAlgorithm, sig.KeyId, sig.Signature = [2]byte(raw), [8]byte(raw[2:]), raw[10:]
	if len(lines) == 1 {
		if string(raw[:2]) == algorithmPrehashed {
			return sig, errors.New("the last two of minisign's four lines are missing")
		}
		return sig, nil
	}

	sig.TrustedComment = lines[1]
	if sig.TrustedComment == strings.TrimSpace(trustedComment) { // empty, and trimmed by an editor
		sig.TrustedComment = trustedComment
	}
	global := decodeLine(lines[2])
	if !strings.HasPrefix(sig.TrustedComment, trustedComment) || len(global) != ed25519.SignatureSize {
		return sig, errors.New("minisign's trusted comment or the line after it is damaged")
	}
	sig.GlobalSignature = [64]byte(global)
	return sig, nil
}

// signifyKeyring holds the trusted keys by id. Ids are short and anyone can choose
// one, so each may lead to several keys.
type signifyKeyring map[[8]byte][]*Key

func (signifyKind) newChecker(trusted []*Key, _ clock) checker {
	r := signifyKeyring{}
	for _, key := range trusted {
		if public, ok := key.public.(signifyKey); ok {
			r[public.KeyId] = append(r[public.KeyId], key)
		}
	}
	return r
}

func (r signifyKeyring) check(content []byte, signed subject) []Signature {
	return []Signature{r.judge(content, signed)}
}

func (r signifyKeyring) judge(text []byte, signed subject) Signature {
	sig, err := parseSignifySignature(text)
	if err != nil {
		return malformed(err.Error())
	}
	result := Signature{Status: Ignored, KeyID: signifyID(sig.KeyId)}
	algorithm := string(sig.SignatureAlgorithm[:])
	if algorithm != algorithmPlain && algorithm != algorithmPrehashed {
		result.Reason = "its algorithm is not supported"
		return result
	}
	candidates := r[sig.KeyId]
	if len(candidates) == 0 {
		result.Reason = reasonUnknownKey
		return result
	}

	var message []byte
	if algorithm == algorithmPrehashed {
		// A prehashed signature is a plain one over the digest. Hashing here
		// lets the content stream, where the library wants it whole.
		h, _ := blake2b.New512(nil) // fails only for a long key
		signed.writeTo(h)
		message = h.Sum(nil)
		copy(sig.SignatureAlgorithm[:], algorithmPlain)
	} else {
		message = signed.bytes()
	}
	for _, key := range candidates {
		if signifyMatches(key.public.(signifyKey).PublicKey, message, sig) {
			result.Status, result.Key = Good, key
			return result
		}
	}
	result.Status, result.Key, result.Reason = Bad, candidates[0], reasonMismatch
	return result
}

func signifyMatches(key *minisign.PublicKey, message []byte, sig minisign.Signature) bool {
	if sig.TrustedComment == "" {
		return ed25519.Verify(key.PublicKey[:], message, sig.Signature)
	}
	// Spaces at the end of the comment are either the signer's or an editor's.
	trimmed := sig
	trimmed.TrustedComment = trustedComment + strings.TrimRight(sig.TrustedComment[len(trustedComment):], " \t")
	ok, err := key.Verify(message, trimmed)
	if !ok && trimmed.TrustedComment != sig.TrustedComment {
		ok, err = key.Verify(message, sig)
	}
	return ok && err == nil
}
