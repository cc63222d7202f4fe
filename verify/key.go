package verify

import (
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"time"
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

	// loginMaterials names the subkeys that are meant for logging in. They cannot
	// sign in this key's name, but gpg-agent offers them as SSH keys.
	loginMaterials []string
	public         publicKey
}

// ParseKeys reads the public keys in a key file, and tells their kind from the
// content:
//
//   - signify or minisign, as the whole file or its base64 line alone;
//   - SSH, a line each, with no options and no certificates;
//   - PEM, with Ed25519, ECDSA or RSA, which is read as the SSH key of the same pair;
//   - OpenPGP, armored or binary. An SSH key in the prose around armor is not read.
//
// Text may be in UTF-8 or UTF-16, with any line ends. It returns at least one
// key, or an error that never quotes the input.
//
// A revoked, expired or weak key is no error; see [Key.Usable].
func ParseKeys(text []byte) ([]*Key, error) {
	if _, err := x509.ParsePKIXPublicKey(text); err == nil {
		return nil, errors.New("this public key is in DER; convert it to PEM with openssl pkey -pubin -inform DER")
	}
	packets, text := cutPackets(text)
	file := &keyFile{packets: packets, lines: trimmedLines(text), fromUTF16: isUTF16(text)}
	if slices.ContainsFunc(file.lines, isSecretKeyLine) {
		return nil, errSecretKey
	}
	var keys []*Key
	for _, k := range kinds() {
		taken, err := k.takeKeys(file)
		if err != nil {
			return nil, err
		}
		keys = append(keys, taken...)
	}
	switch rest := slices.DeleteFunc(file.lines, isComment); {
	case len(rest) > 0 && strings.HasPrefix(rest[0], "age1"):
		return nil, errors.New("an age key can seal a bundle but not sign it; " + supportedKeys)
	case len(rest) > 0:
		return nil, errors.New("this is not a public key; " + supportedKeys)
	case len(keys) == 0:
		return nil, errors.New("there is no key in it; " + supportedKeys)
	}
	return keys, nil
}

const supportedKeys = "give an SSH, PEM, signify, minisign or OpenPGP public key"

func isComment(line string) bool {
	return line == "" || line[0] == '#' || isUntrustedComment(line)
}

func isSecretKeyLine(line string) bool {
	return strings.HasPrefix(line, armorBegin) && strings.Contains(line, "PRIVATE KEY") ||
		strings.HasPrefix(line, "AGE-SECRET-KEY-") || isSignifySecret(line)
}

// ID returns the key's id as its own tool shows it: in hexadecimal, or for an SSH
// key as "SHA256:" and base64. It is for people: two keys can have the same ID.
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

// Kind returns "openpgp"; "ssh", for a PEM key too; or "signify" for a key of
// signify or minisign, whose public keys have the same form.
func (k *Key) Kind() string {
	if k.public == nil {
		return ""
	}
	return k.public.kindName()
}

// Text returns the key as ASCII text that [ParseKeys] reads, with no comments
// and no last line end.
func (k *Key) Text() string { return k.text }

// Usable returns nil if a signature made with the key at the given time would
// count, and otherwise says why not.
func (k *Key) Usable(now time.Time) error {
	if k.public == nil {
		return errors.New("the key is empty; get it from ParseKeys")
	}
	if reason := k.public.whyUnusable(now); reason != "" {
		return errors.New(reason)
	}
	return nil
}
