package signing

import (
	"bytes"
	"encoding/base64"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

const (
	commentPrefix      = "untrusted comment: "
	openPGPSecretArmor = "-----BEGIN PGP PRIVATE KEY BLOCK-----"

	// maxKeyFile bounds the files that are decoded in search of a key.
	maxKeyFile = 1 << 20
)

// HoldsSigningKey reports whether content is, or has pasted into it, a secret
// key of a kind that is mostly for signing: minisign, signify or OpenPGP.
func HoldsSigningKey(content []byte) bool {
	if isOpenPGPSecretPacket(content) {
		return true
	}
	if len(content) <= maxKeyFile {
		content = savedtext.UTF8(content)
	}
	return findEd25519Secret(content) != nil || hasLine(content, openPGPSecretArmor)
}

// HoldsOtherSecret reports whether content holds an SSH, TLS or age secret key.
func HoldsOtherSecret(content []byte) bool {
	if len(content) > maxKeyFile {
		return false
	}
	for _, kind := range []string{"", "OPENSSH ", "RSA ", "EC ", "ENCRYPTED "} {
		if hasLine(content, "-----BEGIN "+kind+"PRIVATE KEY-----") {
			return true
		}
	}
	return bytes.HasPrefix(content, []byte("AGE-SECRET-KEY-")) || bytes.Contains(content, []byte("\nAGE-SECRET-KEY-"))
}

// hasLine wants a whole line, so that a program that only mentions the marker
// is not taken for a key.
func hasLine(text []byte, want string) bool {
	if !bytes.Contains(text, []byte(want)) {
		return false
	}
	for line := range bytes.Lines(text) {
		if string(bytes.TrimSpace(line)) == want {
			return true
		}
	}
	return false
}

// findEd25519Secret returns the first minisign or signify secret key in text,
// decoded. It goes by the algorithm tags, since comments are free text.
func findEd25519Secret(text []byte) []byte {
	for _, form := range []struct {
		start string
		size  int
	}{
		{"RWRTY0Iy", minisignKeySize}, // "Ed", "Sc", "B2"
		{"RWQAAEIy", minisignKeySize}, // "Ed", no key derivation, "B2"
		{"RWRCS", signifyKeySize},     // "Ed", "BK"
	} {
		n := base64.StdEncoding.EncodedLen(form.size)
		for rest := text; ; rest = rest[len(form.start):] {
			i := bytes.Index(rest, []byte(form.start))
			if i < 0 || len(rest)-i < n {
				break
			}
			rest = rest[i:]
			if raw, err := base64.StdEncoding.AppendDecode(nil, rest[:n]); err == nil && len(raw) == form.size {
				return raw
			}
		}
	}
	return nil
}

// isOpenPGPSecretPacket reports whether data starts with a secret key packet.
func isOpenPGPSecretPacket(data []byte) bool {
	const newFormat, oldFormat = 0xc5, 0x94 // packet type 5; the old format keeps two bits for the length
	if len(data) == 0 || data[0] != newFormat && data[0]&^3 != oldFormat {
		return false
	}
	p, err := packet.Read(bytes.NewReader(data))
	_, isKey := p.(*packet.PrivateKey)
	return err == nil && isKey
}

// cleanText undoes what editors and shells do to a text file. minisign signs
// its trusted comment, so spaces at the end of that line stay.
func cleanText(data []byte) []byte {
	var text []byte
	for line := range bytes.Lines(bytes.TrimSpace(savedtext.UTF8(data))) {
		cutset := " \t\r\n"
		if bytes.HasPrefix(line, []byte("trusted comment: ")) || string(bytes.TrimRight(line, "\r\n")) == commentPrefix {
			cutset = "\r\n"
		}
		text = append(append(text, bytes.TrimRight(line, cutset)...), '\n')
	}
	return text
}
