package verify

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"github.com/jedisct1/go-minisign"
)

var errSecretKey = errors.New("this is a secret key; give the public key, and keep the secret one off the machines that verify")

// Key is a public key from [ParseKeys]. It never changes, and is safe for
// concurrent use.
type Key struct {
	id   string
	text string
	// materials names each key pair that can sign in this key's name, the
	// key's own first.
	materials []string

	// One of these is set. The first of the OpenPGP keys is the primary.
	signify *minisign.PublicKey
	openpgp []pgpKey
	// hasVersion5Subkey is set if a subkey was skipped because of its version.
	hasVersion5Subkey bool
}

// ParseKeys reads the public keys in a key file, and tells their kind from the
// content: signify or minisign, as the whole file or its base64 line alone, or
// OpenPGP, armored or binary. Text may be in UTF-8 or UTF-16, with any line
// ends. It returns at least one key, or an error that never quotes the input.
//
// A revoked, expired or weak key is no error; see [Key.Usable].
func ParseKeys(text []byte) ([]*Key, error) {
	if isBinary(text) {
		return parseOpenPGPKeys(text)
	}
	lines := textLines(text)
	if slices.ContainsFunc(lines, isSecretKeyLine) {
		return nil, errSecretKey
	}
	packets, outside, err := dearmor(lines, openpgp.PublicKeyType)
	if err != nil {
		return nil, errors.New(err.Error() + "; " + supportedKeys)
	}
	var keys []*Key
	if len(packets) > 0 {
		for _, line := range outside {
			if err := checkProse(line, isUTF16(text)); err != nil {
				return nil, err
			}
		}
		if keys, err = parseOpenPGPKeys(packets); err != nil {
			return nil, err
		}
	}
	for _, line := range outside {
		if line == "" || isUntrustedComment(line) {
			continue
		}
		key, err := parseSignifyKey(line)
		if err == nil {
			keys = append(keys, key)
		} else if len(packets) == 0 { // prose around armor is usual
			return nil, err
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("there is no key in it; " + supportedKeys)
	}
	return keys, nil
}

const supportedKeys = "give a signify, minisign or OpenPGP public key"

func isSecretKeyLine(line string) bool {
	line = strings.TrimSpace(line)
	return strings.HasPrefix(line, armorBegin) && strings.Contains(line, "PRIVATE KEY") ||
		strings.HasPrefix(line, "AGE-SECRET-KEY-") || isSignifySecret(line)
}

// ID returns the key's id as its own tool shows it, in hexadecimal. It is for
// people: two keys can have the same ID.
func (k *Key) ID() string { return k.id }

// Fingerprint identifies the key pair itself, for an OpenPGP key the primary.
// It stays the same under another id, date or file format, so it is not the
// fingerprint that gpg prints. Keys with equal fingerprints count as one.
func (k *Key) Fingerprint() string {
	if len(k.materials) == 0 {
		return ""
	}
	return k.materials[0]
}

// Kind returns "openpgp", or "signify" for a key of signify or minisign, whose
// public keys have the same form.
func (k *Key) Kind() string {
	if k.signify != nil {
		return "signify"
	}
	return "openpgp"
}

// Text returns the key as ASCII text that [ParseKeys] reads, with no comments
// and no last line end.
func (k *Key) Text() string { return k.text }

// Usable returns nil if a signature made with the key at the given time would
// count, and otherwise says why not.
func (k *Key) Usable(now time.Time) error {
	if k.signify != nil {
		return nil
	}
	reason := "the key is not meant for signing, and has no subkey that is"
	if k.hasVersion5Subkey {
		reason = reasonVersion5Subkey
	}
	for _, key := range k.openpgp {
		if key.signs {
			signer := pgpSigner{k, k.openpgp[0], key}
			if reason = signer.whyUnusable(signer.clock(now)); reason == "" {
				return nil
			}
		}
	}
	return errors.New(reason)
}

// materialName is stored in the agent's state, so it must never change.
func materialName(public []byte) string {
	sum := sha256.Sum256(public)
	return hex.EncodeToString(sum[:])
}
