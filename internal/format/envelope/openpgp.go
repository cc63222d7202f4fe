package envelope

import (
	"bufio"
	"errors"
	"io"
	"slices"
	"time"

	pgparmor "github.com/ProtonMail/go-crypto/openpgp/armor"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

const (
	// maxAttempts bounds the public-key work for a message that names our key,
	// or hides its recipient, over and over.
	maxAttempts = 64

	unprotected = damage("has no integrity protection, or is of a kind that is not supported; encrypt it again with a current gpg")
)

// isOpenPGP checks several fields, because the format has no magic number.
func isOpenPGP(head []byte) bool {
	// Public-key algorithms (RFC 9580, section 9.1). The last three use ML-KEM.
	const rsa, rsaEncrypt, elGamal, ecdh, x25519, x448, gpgKyber, mlkem768, mlkem1024 = 1, 2, 16, 18, 25, 26, 8, 35, 36
	algorithms := []byte{rsa, rsaEncrypt, elGamal, ecdh, x25519, x448, gpgKyber, mlkem768, mlkem1024}
	isAES := func(cipher byte) bool { return 7 <= cipher && cipher <= 9 }
	switch tag, body := firstPacket(head); tag {
	case tagPublicKeySession:
		return body[0] == 3 && slices.Contains(algorithms, body[9]) ||
			body[0] == 6 && (body[1] == 21 && body[2] == 4 || body[1] == 33 && body[2] == 6 || body[1] == 0 && slices.Contains(algorithms, body[2]))
	case tagPassphraseSession:
		return (body[0] == 4 || body[0] == 5) && isAES(body[1]) && body[2] <= 4 || body[0] == 6 && isAES(body[2]) && body[3] <= 3
	case tagMarker:
		return string(body[:3]) == "PGP"
	}
	return false
}

func openArmoredOpenPGP(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	block, err := pgparmor.Decode(tidyArmor(r))
	if err != nil {
		return nil, err
	}
	return openOpenPGP(u, bufio.NewReader(block.Body))
}

// openOpenPGP does not use the library's ReadMessage, which parses any number
// of signatures. One inside the encryption counts for nothing here.
func openOpenPGP(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	u.certain, u.sealed = len(u.stack)+1, true
	u.keys.load()
	outer := u.newPacketStream(&frames{r: r, next: (&pgpPackets{r: r}).next})
	decrypted, err := decryptOpenPGP(outer, &u.keys)
	if err != nil {
		return nil, err
	}
	m := &plaintext{outer: outer, decrypted: decrypted}
	return m, hideCause(m.findLiteral(u))
}

// decryptOpenPGP reads the session keys, and opens the packet that follows them.
func decryptOpenPGP(s *packetStream, keys *keyring) (io.ReadCloser, error) {
	var session *packet.EncryptedKey
	attempts, toPublicKey, toPassphrase := 0, false, false
	for {
		tag, err := s.nextTag()
		if err != nil {
			return nil, err
		}
		switch tag {
		case tagPassphraseSession:
			toPassphrase = true
			if err := s.skip(); err != nil {
				return nil, err
			}
			continue
		case tagPublicKeySession:
			toPublicKey = true
		case tagProtected, tagAEAD:
		case tagUnprotected:
			return nil, unprotected
		case tagCompressed, tagLiteral:
			return nil, damage("is a message that is not encrypted; to sign a bundle, append a detached signature")
		default:
			return nil, errMisplaced
		}

		p, err := packet.Read(s)
		if _, unsupported := errors.AsType[pgperrors.UnsupportedError](err); unsupported && tag == tagPublicKeySession {
			continue // it is for another recipient
		} else if unsupported {
			return nil, unprotected
		} else if err != nil {
			return nil, err
		}
		switch p := p.(type) {
		case *packet.EncryptedKey:
			if session == nil && attempts < maxAttempts {
				if candidates := keys.openPGPKeysFor(p.KeyId); len(candidates) > 0 {
					attempts++
					if slices.ContainsFunc(candidates, func(k *packet.PrivateKey) bool { return p.Decrypt(k, nil) == nil }) {
						session = p
					}
				}
			}
		case packet.EncryptedDataPacket:
			if session != nil {
				return p.Decrypt(session.CipherFunc, session.Key)
			} else if toPassphrase && !toPublicKey {
				return nil, noKey(passphraseHint)
			}
			return nil, keys.noMatch("OpenPGP")
		}
	}
}

// openPGPKeysFor returns the keys to try for a key id, which is 0 if hidden.
func (k *keyring) openPGPKeysFor(id uint64) (keys []*packet.PrivateKey) {
	for _, entity := range k.openPGP.EntitiesById(id) {
		// With the zero time, a key that has expired still decrypts.
		for _, key := range entity.DecryptionKeys(id, time.Time{}, nil) {
			if key.PrivateKey != nil && !key.PrivateKey.Encrypted {
				keys = append(keys, key.PrivateKey)
			}
		}
	}
	return keys
}

// plaintext reads the content of a message. It returns io.EOF only when the
// whole message has been read, and has passed its integrity check.
type plaintext struct {
	outer     *packetStream
	decrypted io.ReadCloser
	inner     []*packetStream // the decrypted packets, then any that were compressed
	literal   io.Reader
}

func (m *plaintext) findLiteral(u *unwrapper) error {
	for r := io.Reader(m.decrypted); ; {
		s := u.newPacketStream(r)
		m.inner = append(m.inner, s)
		tag, err := s.nextTag()
		if err != nil {
			return err
		}
		if tag != tagLiteral && (tag != tagCompressed || len(m.inner) > 1) {
			return errMisplaced
		}
		p, err := packet.Read(s)
		if err != nil {
			return err
		}
		switch p := p.(type) {
		case *packet.Compressed:
			r = p.Body
		case *packet.LiteralData:
			m.literal = p.Body
			return nil
		}
	}
}

func (m *plaintext) Read(p []byte) (int, error) {
	n, err := m.literal.Read(p)
	if !errors.Is(err, io.EOF) {
		return n, hideCause(err)
	}
	for _, s := range slices.Backward(m.inner) {
		if err := s.end(); err != nil {
			return n, hideCause(err)
		}
	}
	if err := m.decrypted.Close(); err != nil {
		return n, hideCause(err)
	}
	if err := m.outer.end(); err != nil {
		return n, err
	}
	return n, io.EOF
}

// hideCause gives every error in decrypted data the same text. Such errors arise
// before the integrity check, so their details would tell a forger about the content.
func hideCause(err error) error {
	if err == nil || errors.Is(err, ErrTooLarge) || errors.Is(err, cutShort) {
		return err
	}
	return pgperrors.ErrMDCHashMismatch
}
