package verify

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

// sshNamespace is the namespace of our signatures. It keeps a signature that
// the same key made for another purpose, such as a Git commit, from counting.
const sshNamespace = "textar"

var errSSHKeyType = errors.New("the SSH or PEM key is damaged, or of a type that is not supported; use Ed25519, RSA, or ECDSA on P-256, P-384 or P-521")

// sshKeyType finds the word that starts an SSH public key, such as ssh-ed25519.
var sshKeyType = regexp.MustCompile(`(^|\s)(ssh|ecdsa|sk)-\S+\s`)

// sshKind is what ssh-keygen -Y sign makes. A key is a line as in id_ed25519.pub,
// or a PEM block, which is how a key management service exports one.
type sshKind struct{}

func (sshKind) signatureType() string { return "signature/ssh" }

func (sshKind) takeKeys(file *keyFile) ([]*Key, error) {
	var keys []*Key
	var others []string
	for lines := file.lines; len(lines) > 0; {
		var public ssh.PublicKey
		var err error
		switch line := lines[0]; {
		case strings.HasPrefix(line, armorBegin):
			public, lines, err = parsePEMKey(lines)
		case !isComment(line) && sshKeyType.MatchString(line):
			public, err = parseSSHLine(line)
			lines = lines[1:]
		default:
			others, lines = append(others, line), lines[1:]
			continue
		}
		if err != nil {
			return nil, err
		}
		key, err := newSSHKey(public)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	file.lines = others
	return keys, nil
}

// parseSSHLine refuses what stands before a key. That restricts the key or makes
// it an authority, so passing over it would trust the key with more than was meant.
func parseSSHLine(line string) (ssh.PublicKey, error) {
	public, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
	switch {
	case len(options) > 0, sshKeyType.FindStringIndex(line)[0] > 0:
		return nil, errors.New("an SSH key has options or names before it, as in authorized_keys or allowed_signers, and they would not be enforced; " +
			"start the line with the key's type, and limit the key with paths and types in the policy")
	case err != nil:
		return nil, errSSHKeyType
	case strings.Contains(comment, " AAAA"): // how the base64 of every SSH key starts
		return nil, errors.New(`two SSH keys are on one line; give each its own, in YAML beneath "key: |"`)
	}
	return public, nil
}

// parsePEMKey reads the block that lines start with, and returns the lines after it.
func parsePEMKey(lines []string) (public ssh.PublicKey, rest []string, err error) {
	end := slices.IndexFunc(lines, func(line string) bool { return strings.HasPrefix(line, armorEnd) })
	text := strings.Join(lines[:end+1], "\n")
	block, _ := pem.Decode([]byte(text))
	if block == nil || strings.Count(text, armorBegin) > 1 { // the library skips a block that has no end
		return nil, nil, errors.New("the PEM block is damaged or cut short")
	}
	var key crypto.PublicKey
	switch block.Type {
	case "PUBLIC KEY":
		key, err = x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		key, err = x509.ParsePKCS1PublicKey(block.Bytes)
	case "CERTIFICATE":
		return nil, nil, errors.New("this is an X.509 certificate, whose dates and issuer would not be checked; give its key, from openssl x509 -pubkey -noout")
	default:
		return nil, nil, errors.New("the PEM block is not a PUBLIC KEY; " + supportedKeys)
	}
	if err == nil {
		public, err = ssh.NewPublicKey(key)
	}
	if err != nil {
		return nil, nil, errSSHKeyType
	}
	return public, lines[end+1:], nil
}

type sshKey struct {
	ssh.PublicKey
	pair crypto.PublicKey
}

func newSSHKey(public ssh.PublicKey) (*Key, error) {
	plain, ok := public.(ssh.CryptoPublicKey)
	if !ok {
		return nil, errors.New("this is an SSH certificate, whose dates and authority would not be checked; give the plain public key, from the file without -cert in its name")
	}
	var material string
	switch pair := plain.CryptoPublicKey().(type) {
	case ed25519.PublicKey:
		material = materialName(pair)
	case *rsa.PublicKey:
		material = materialName(pair.N.Bytes())
	case *ecdsa.PublicKey:
		material = ecdsaMaterial(pair)
	}
	if material == "" {
		return nil, errSSHKeyType
	}
	return &Key{
		id:        ssh.FingerprintSHA256(public),
		text:      strings.TrimSpace(string(ssh.MarshalAuthorizedKey(public))),
		materials: []string{material},
		public:    sshKey{public, plain.CryptoPublicKey()},
	}, nil
}

func (sshKey) kindName() string { return "ssh" }

func (k sshKey) whyUnusable(time.Time) string {
	if reason := rsaWeakness(k.pair); reason != "" {
		return "the key " + reason
	}
	return ""
}

// sshKeyring holds the trusted keys by their wire form, which a signature carries whole.
type sshKeyring map[string]*Key

func (sshKind) newChecker(trusted []*Key, _ clock) checker {
	r := sshKeyring{}
	for _, key := range slices.Backward(trusted) { // so that the first listing stays
		if public, ok := key.public.(sshKey); ok {
			r[string(public.Marshal())] = key
		}
	}
	return r
}

func (r sshKeyring) check(content []byte, signed subject) []Signature {
	text := strings.Join(trimmedLines(content), "\n")
	if strings.Count(text, armorBegin) > 1 {
		return []Signature{malformed("it holds several SSH signatures; give each an entry of its own")}
	}
	sig, err := sshsig.Unarmor([]byte(text))
	if err != nil {
		return []Signature{unreadableSSH(err)}
	}
	return []Signature{r.judge(sig, signed)}
}

// unreadableSSH explains a signature that the library would not parse, without
// its error text, which can quote the signature.
func unreadableSSH(err error) Signature {
	switch {
	case errors.Is(err, sshsig.ErrUnsupportedHashAlgorithm), errors.Is(err, sshsig.ErrUnsupportedSignatureFormat):
		return Signature{Status: Ignored, Reason: "it uses SHA-1, or another algorithm that is not accepted; sign with SHA-256 or SHA-512"}
	case errors.Is(err, sshsig.ErrUnsupportedKeyType), errors.Is(err, sshsig.ErrUnsupportedSignatureVersion):
		return Signature{Status: Ignored, Reason: "its version or the type of its key is not supported"}
	}
	return malformed("the SSH signature is damaged or cut short")
}

func (r sshKeyring) judge(sig *sshsig.Signature, signed subject) Signature {
	if cert, ok := sig.PublicKey.(*ssh.Certificate); ok {
		return Signature{Status: Ignored, KeyID: ssh.FingerprintSHA256(cert.Key), Reason: "it was made with an SSH certificate; sign with the plain key"}
	}
	result := Signature{Status: Ignored, KeyID: ssh.FingerprintSHA256(sig.PublicKey), Key: r[string(sig.PublicKey.Marshal())], Reason: reasonUnknownKey}
	if result.Key == nil {
		return result
	}
	key := result.Key.public.(sshKey)
	result.Reason = key.rejects(sig)
	switch {
	case result.Reason != "":
	case sshsig.Verify(signed.open(), sig, key.PublicKey, sig.HashAlgorithm, sshNamespace) == nil:
		result.Status = Good
	default:
		result.Status, result.Reason = Bad, reasonMismatch
	}
	return result
}

// rejects says why sig would count for nothing even if it matched.
func (k sshKey) rejects(sig *sshsig.Signature) string {
	// Only a security key's signature has flags, in the first byte after it.
	// ssh-keygen -Y verify does not look at them. We demand a touch, as sshd does.
	const userPresent = 0x01
	switch flags := sig.Signature.Rest; {
	case sig.Namespace != sshNamespace:
		return "it was made for another namespace; sign with ssh-keygen -Y sign -n " + sshNamespace
	case len(flags) > 0 && flags[0]&userPresent == 0:
		return "the security key made it without a touch; use a key that was made without no-touch-required"
	}
	return k.whyUnusable(time.Time{})
}
