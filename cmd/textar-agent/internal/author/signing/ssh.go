package signing

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/verify"
)

const (
	sshNamespace      = "textar"
	sshSignatureArmor = "-----BEGIN SSH SIGNATURE-----"
)

// sshKey is a secret key from a file that ssh-keygen or OpenSSL wrote.
type sshKey struct{ signer ssh.Signer }

func parseSSHKey(block []byte, passphrase Passphrase) (Signer, error) {
	if hasLine(block, "-----BEGIN ENCRYPTED PRIVATE KEY-----") {
		return nil, errors.New("an encrypted PKCS #8 key cannot be read; give its public key, and have openssl sign with --sign-command")
	}
	signer, err := ssh.ParsePrivateKey(block)
	if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked {
		var phrase []byte
		if phrase, err = passphrase(); err != nil {
			return nil, err
		}
		if len(phrase) == 0 {
			return nil, ErrPassphrase
		}
		signer, err = ssh.ParsePrivateKeyWithPassphrase(block, phrase)
	}
	if errors.Is(err, x509.IncorrectPasswordError) {
		return nil, ErrPassphrase
	} else if err != nil {
		return nil, errors.New("the SSH or PEM secret key is damaged, or of a kind that cannot sign from a file; for a security key, load it with ssh-add and give its .pub file")
	}
	if err := checkUsable(signer.PublicKey()); err != nil {
		return nil, err
	}
	return sshKey{signer}, nil
}

func (k sshKey) Sign(_ context.Context, message []byte, _ time.Time) (*Signature, error) {
	return signSSH(k.signer, message)
}

// signSSH makes what ssh-keygen -Y sign does. It gives the signer no source of
// randomness, so that Go's ECDSA follows RFC 6979 and repeats its signatures.
func signSSH(signer ssh.Signer, message []byte) (*Signature, error) {
	sig, err := sshsig.SignWithRand(bytes.NewReader(message), nil, signer, sshsig.HashSHA512, sshNamespace)
	if err != nil {
		return nil, err
	}
	return sshSignature(sshsig.Armor(sig))
}

// sshSignature reads an armored signature. It carries its public key, so it can
// be checked with no policy at hand.
func sshSignature(text []byte) (*Signature, error) {
	sig, err := sshsig.Unarmor(text)
	if errors.Is(err, sshsig.ErrUnsupportedSignatureFormat) || errors.Is(err, sshsig.ErrUnsupportedHashAlgorithm) {
		return nil, errors.New("an SSH signature that uses SHA-1, or any hash but SHA-256 and SHA-512, counts for nothing; make it again with a current OpenSSH")
	} else if err != nil {
		return nil, errNotSignature
	}
	keys, err := verify.ParseKeys(ssh.MarshalAuthorizedKey(sig.PublicKey))
	if err != nil {
		return nil, fmt.Errorf("the key that made the signature: %w", err)
	}
	return &Signature{Type: typeSSH, Text: text, Keys: keys}, nil
}

// checkUsable refuses a key whose signatures would not count, before it is asked for one.
func checkUsable(public ssh.PublicKey) error {
	keys, err := verify.ParseKeys(ssh.MarshalAuthorizedKey(public))
	if err != nil {
		return err
	}
	return keys[0].Usable(time.Now())
}

// ErrNotSSHPublicKey reports a key file that holds no SSH or PEM public key.
var ErrNotSSHPublicKey = errors.New("not an SSH or PEM public key")

// ParsePublicKey reads the one SSH or PEM public key in a file, for an [Agent]
// or a [Command] to sign with.
func ParsePublicKey(data []byte) (ssh.PublicKey, error) {
	keys, err := verify.ParseKeys(data)
	switch {
	case err != nil && looksLikeSSHPublicKey(cleanText(data)):
		return nil, err
	case err != nil, keys[0].Kind() != "ssh":
		return nil, ErrNotSSHPublicKey
	case len(keys) > 1:
		return nil, fmt.Errorf("the file holds %d public keys; give one that has just the key to sign with", len(keys))
	}
	public, _, _, _, err := ssh.ParseAuthorizedKey([]byte(keys[0].Text()))
	if err != nil {
		return nil, err
	}
	return public, checkUsable(public)
}

func looksLikeSSHPublicKey(text []byte) bool {
	return !HoldsOtherSecret(text) && (bytes.Contains(text, []byte(" AAAA")) || hasLine(text, "-----BEGIN PUBLIC KEY-----"))
}

// secretBlocks returns the PEM blocks of the secret keys in text. They may be
// indented, as in YAML.
func secretBlocks(text []byte) (blocks [][]byte) {
	var block []byte
	for line := range bytes.Lines(text) {
		line = bytes.TrimSpace(line)
		isMarker := bytes.HasSuffix(line, []byte(" PRIVATE KEY-----"))
		if isMarker && bytes.HasPrefix(line, []byte("-----BEGIN ")) {
			block = nil
		}
		block = append(append(block, line...), '\n')
		if isMarker && bytes.HasPrefix(line, []byte("-----END ")) {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

// HoldsSecretOf reports whether content has the SSH or PEM secret key of one of keys.
// A key that ssh-keygen has encrypted is found too, as its public part is not.
func HoldsSecretOf(content []byte, keys []*verify.Key) bool {
	if !HoldsOtherSecret(content) {
		return false
	}
	return slices.ContainsFunc(secretBlocks(content), func(block []byte) bool {
		var public ssh.PublicKey
		signer, err := ssh.ParsePrivateKey(block)
		if locked, ok := errors.AsType[*ssh.PassphraseMissingError](err); ok {
			public = locked.PublicKey
		} else if err == nil {
			public = signer.PublicKey()
		}
		return public != nil && slices.ContainsFunc(keys, func(k *verify.Key) bool { return k.ID() == ssh.FingerprintSHA256(public) })
	})
}
