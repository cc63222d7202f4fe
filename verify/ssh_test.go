package verify_test

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	pgpecdsa "github.com/ProtonMail/go-crypto/openpgp/ecdsa"
	"github.com/ProtonMail/go-crypto/openpgp/eddsa"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/verify"
)

const sshType = "signature/ssh"

func newEd25519(t testing.TB) ed25519.PrivateKey {
	_, secret, err := ed25519.GenerateKey(nil)
	must(t, err)
	return secret
}

func newECDSA(t testing.TB, curve elliptic.Curve) *ecdsa.PrivateKey {
	secret, err := ecdsa.GenerateKey(curve, rand.Reader)
	must(t, err)
	return secret
}

func newRSA(t testing.TB, bits int) *rsa.PrivateKey {
	secret, err := rsa.GenerateKey(rand.Reader, bits)
	must(t, err)
	return secret
}

func sshSigner(t testing.TB, secret crypto.Signer) ssh.Signer {
	signer, err := ssh.NewSignerFromSigner(secret)
	must(t, err)
	return signer
}

func sshLine(t testing.TB, secret crypto.Signer) string {
	return string(ssh.MarshalAuthorizedKey(sshSigner(t, secret).PublicKey()))
}

func pemBlock(kind string, content []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content}))
}

func pemKey(t testing.TB, secret interface{ Public() crypto.PublicKey }) string {
	der, err := x509.MarshalPKIXPublicKey(secret.Public())
	must(t, err)
	return pemBlock("PUBLIC KEY", der)
}

func sshSignature(t testing.TB, signer ssh.Signer, data, namespace string) *sshsig.Signature {
	sig, err := sshsig.Sign(strings.NewReader(data), signer, sshsig.HashSHA512, namespace)
	must(t, err)
	return sig
}

func sshSign(t testing.TB, signer ssh.Signer, data string) string {
	return string(sshsig.Armor(sshSignature(t, signer, data, "textar")))
}

func sshSigned(t testing.TB, signer ssh.Signer, bundle string) string {
	return bundle + textEntry(".", sshType, sshSign(t, signer, bundle))
}

func certify(t testing.TB, signer ssh.Signer) *ssh.Certificate {
	cert := &ssh.Certificate{Key: signer.PublicKey(), CertType: ssh.UserCert, ValidPrincipals: []string{"ops"}, ValidBefore: ssh.CertTimeInfinity}
	must(t, cert.SignCert(rand.Reader, sshSigner(t, newEd25519(t))))
	return cert
}

func TestStockSSHKeygen(t *testing.T) {
	c := newTool(t, "ssh-keygen")
	t.Setenv("SSH_AUTH_SOCK", "")
	for _, kind := range []string{"ed25519 256", "ecdsa 256", "ecdsa 384", "ecdsa 521", "rsa 2048"} {
		algorithm, bits, _ := strings.Cut(kind, " ")
		name := algorithm + bits
		c.run(t, "", "-t", algorithm, "-b", bits, "-N", "", "-f", name)
		sign := func(data, hash string) string {
			return c.run(t, data, "-Y", "sign", "-n", "textar", "-O", "hashalg="+hash, "-f", name)
		}
		public := c.read(t, name+".pub")
		expectStock(t, sshType, public, sign(unsigned, "sha512"), sign(motd, "sha256"))
		if algorithm != "ed25519" { // ssh-keygen 9.2 cannot export those
			expectStock(t, sshType, c.run(t, "", "-e", "-m", "PKCS8", "-f", name+".pub"), sign(unsigned, "sha256"), sign(motd, "sha512"))
		}
		if id := parseKeys(t, public)[0].ID(); !strings.Contains(c.run(t, "", "-l", "-f", name), " "+id+" ") {
			t.Errorf("ssh-keygen does not call the key %s", id)
		}
		wantSecret(t, c.read(t, name))
	}
}

func TestSSHKeysAndSignaturesAsSaved(t *testing.T) {
	a, b := newEd25519(t), newECDSA(t, elliptic.P256())
	file := "# The ssh-keygen keys of ops\n" + strings.TrimSpace(sshLine(t, a)) + " Łukasz at work\n" + pemKey(t, b) + testsign.New(t).Public() + "\n"
	for _, text := range savedForms(file) {
		keys := parseKeys(t, text)
		if len(keys) != 3 || keys[0].Kind() != "ssh" || keys[0].Text()+"\n" != sshLine(t, a) || keys[1].Text()+"\n" != sshLine(t, b) {
			t.Errorf("got %v from %q", keys, text)
		}
	}
	keys := parseKeys(t, file)
	for _, signature := range savedForms(sshSign(t, sshSigner(t, a), unsigned)) {
		expect(t, unsigned+entry(".", sshType, signature), keys, day(2), "good")
	}
	large := strings.Repeat("large", 20_000)
	text := unsigned + entry("large", "file", large) + entry("large.sig", sshType, sshSign(t, sshSigner(t, b), large))
	r, bundle := expect(t, text, keys, day(2), "good")
	wantSigners(t, r.EntrySigners(bundle.Entries[1]), keys[1])
}

func TestSSHKeysThatAreRefused(t *testing.T) {
	secret := newEd25519(t)
	line, block := sshLine(t, secret), pemKey(t, secret)
	der, _ := pem.Decode([]byte(block))
	x25519, err := ecdh.X25519().GenerateKey(rand.Reader)
	must(t, err)
	postQuantum, err := mldsa.GenerateKey(mldsa.MLDSA44())
	must(t, err)
	for name, c := range map[string]struct{ text, want string }{
		"an option":         {`from="MARKER" ` + line, "would not be enforced"},
		"an authority":      {"cert-authority " + line, "would not be enforced"},
		"allowed_signers":   {`MARKER namespaces="git" ` + line, "would not be enforced"},
		"a name like a key": {"ssh-MARKER " + line, "would not be enforced"},
		"a certificate":     {string(ssh.MarshalAuthorizedKey(certify(t, sshSigner(t, secret)))), "SSH certificate"},
		"joined lines":      {strings.TrimSpace(line) + " MARKER" + line, "two SSH keys are on one line"},
		"cut short":         {line[:60], "damaged"},
		"then prose":        {line + "MARKER\n", "not a public key"},
		"PEM with no end":   {block[:60], "cut short"},
		"PEM runs into PEM": {block[:60] + "\n" + block, "cut short"},
		"PEM of nothing":    {pemBlock("PUBLIC KEY", []byte("MARKER")), "damaged"},
		"X.509":             {pemBlock("CERTIFICATE", []byte("MARKER")), "X.509 certificate"},
		"another block":     {pemBlock("MARKER", der.Bytes), "not a PUBLIC KEY"},
		"DER":               {string(der.Bytes), "in DER"},
		"P-224":             {pemKey(t, newECDSA(t, elliptic.P224())), "not supported"},
		"X25519":            {pemKey(t, x25519), "not supported"},
		"ML-DSA":            {sshLine(t, postQuantum), "not supported"},
	} {
		if _, err := verify.ParseKeys([]byte(c.text)); !strings.Contains(fmt.Sprint(err), c.want) || strings.Contains(err.Error(), "MARKER") {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestAnSSHKeyInProseStaysUntrusted(t *testing.T) {
	keys := parseKeys(t, sshLine(t, newEd25519(t))+armored(t, "PGP PUBLIC KEY BLOCK", newPGP(t, nil).public(t)))
	if len(keys) != 1 || keys[0].Kind() != "openpgp" {
		t.Errorf("got %v", keys)
	}
}

// sha1Signer makes valid RSA signatures with SHA-1, labelled as the library wants them.
type sha1Signer struct{ ssh.AlgorithmSigner }

func (s sha1Signer) SignWithAlgorithm(random io.Reader, data []byte, algorithm string) (*ssh.Signature, error) {
	sig, err := s.AlgorithmSigner.SignWithAlgorithm(random, data, ssh.KeyAlgoRSA)
	if err == nil {
		sig.Format = algorithm
	}
	return sig, err
}

func TestSSHSignaturesThatCountForNothing(t *testing.T) {
	secret, long, short := newEd25519(t), newRSA(t, 2048), newRSA(t, 2047)
	signer := sshSigner(t, secret)
	keys := parseKeys(t, sshLine(t, secret), pemBlock("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&long.PublicKey)), sshLine(t, short))
	if keys[1].Usable(day(2)) != nil || keys[2].Usable(day(2)) == nil || new(verify.Key).Usable(day(2)) == nil {
		t.Error("only the short RSA key and the empty one should be unusable")
	}
	changed := func(signer ssh.Signer, change func(*sshsig.Signature)) string {
		sig := sshSignature(t, signer, unsigned, "textar")
		change(sig)
		return string(sshsig.Armor(sig))
	}
	certSigner, err := ssh.NewCertSigner(certify(t, signer), signer)
	must(t, err)
	withSHA1 := sha1Signer{sshSigner(t, long).(ssh.AlgorithmSigner)}
	good := sshSign(t, signer, unsigned)

	for _, c := range []struct{ want, signature string }{
		{"good", sshSign(t, sshSigner(t, long), unsigned)},
		{"ignored: another namespace", string(sshsig.Armor(sshSignature(t, signer, unsigned, "git")))},
		{"ignored: RSA of 2047 bits", sshSign(t, sshSigner(t, short), unsigned)},
		{"ignored: SHA-1", changed(withSHA1, func(s *sshsig.Signature) { s.Signature.Format = ssh.KeyAlgoRSA })},
		{"ignored: SHA-1", changed(signer, func(s *sshsig.Signature) { s.HashAlgorithm = "sha1" })},
		{"ignored: not supported", changed(signer, func(s *sshsig.Signature) { s.Version = 2 })},
		{"ignored: certificate", sshSign(t, certSigner, unsigned)},
		{"ignored: not trusted", sshSign(t, sshSigner(t, newEd25519(t)), unsigned)},
		{"bad: does not match", sshSign(t, withSHA1, unsigned)},
		{"bad: does not match", changed(sshSigner(t, newEd25519(t)), func(s *sshsig.Signature) { s.PublicKey = signer.PublicKey() })},
		{"malformed: damaged", good[:len(good)/2]},
		{"malformed: several", good + good},
	} {
		expect(t, unsigned+entry(".", sshType, c.signature), keys, day(2), c.want)
	}
}

// securityKey signs as a FIDO token does, by OpenSSH's PROTOCOL.u2f.
type securityKey struct {
	public ssh.PublicKey
	pair   ssh.Signer
	flags  byte
}

func newSecurityKey(t *testing.T, secret crypto.Signer, flags byte) securityKey {
	pair := sshSigner(t, secret)
	var plain struct {
		Type   string
		Fields []byte `ssh:"rest"`
	}
	must(t, ssh.Unmarshal(pair.PublicKey().Marshal(), &plain))
	plain.Type = "sk-" + plain.Type + "@openssh.com"
	public, err := ssh.ParsePublicKey(append(ssh.Marshal(plain), "\x00\x00\x00\x04ssh:"...))
	must(t, err)
	return securityKey{public, pair, flags}
}

func (k securityKey) PublicKey() ssh.PublicKey { return k.public }

func (k securityKey) Sign(random io.Reader, data []byte) (*ssh.Signature, error) {
	application, digest := sha256.Sum256([]byte("ssh:")), sha256.Sum256(data)
	flagsAndCounter := []byte{k.flags, 0, 0, 0, 7}
	sig, err := k.pair.Sign(random, slices.Concat(application[:], flagsAndCounter, digest[:]))
	if err != nil {
		return nil, err
	}
	return &ssh.Signature{Format: k.public.Type(), Blob: sig.Blob, Rest: flagsAndCounter}, nil
}

func TestSecurityKeysNeedATouch(t *testing.T) {
	const touch, pin = 0x01, 0x04
	for _, secret := range []crypto.Signer{newEd25519(t), newECDSA(t, elliptic.P256())} {
		for flags, want := range map[byte]string{touch: "good", touch | pin: "good", 0: "ignored: without a touch", pin: "ignored: without a touch"} {
			key := newSecurityKey(t, secret, flags)
			line := string(ssh.MarshalAuthorizedKey(key.public))
			text := sshSigned(t, key, unsigned)
			expect(t, text, parseKeys(t, line), day(2), want)
			if want == "good" {
				expect(t, tamper(text), parseKeys(t, line), day(2), "bad")
			}
			t.Run("ssh-keygen takes it, touched or not", func(t *testing.T) {
				c := newTool(t, "ssh-keygen")
				must(t, os.WriteFile(filepath.Join(c.dir, "signers"), []byte("ops "+line), 0o600))
				must(t, os.WriteFile(filepath.Join(c.dir, "sig"), []byte(sshSign(t, key, unsigned)), 0o600))
				c.run(t, unsigned, "-Y", "verify", "-n", "textar", "-I", "ops", "-f", "signers", "-s", "sig")
			})
		}
	}
}

// secretOf returns the key pair inside an OpenPGP key or subkey.
func secretOf(t *testing.T, key *packet.PrivateKey) crypto.Signer {
	switch secret := key.PrivateKey.(type) {
	case *eddsa.PrivateKey:
		return ed25519.NewKeyFromSeed(secret.D)
	case *pgpecdsa.PrivateKey:
		curve := map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384(), "P-521": elliptic.P521()}[secret.GetCurve().GetCurveName()]
		pair, err := ecdsa.ParseRawPrivateKey(curve, secret.D.FillBytes(make([]byte, (curve.Params().BitSize+7)/8)))
		must(t, err)
		return pair
	}
	return key.PrivateKey.(*rsa.PrivateKey)
}

func TestOneKeyPairCountsOnceInEveryFormat(t *testing.T) {
	for name, config := range map[string]packet.Config{
		"Ed25519": {Algorithm: packet.PubKeyAlgoEdDSA},
		"RSA":     {Algorithm: packet.PubKeyAlgoRSA},
		"P-256":   {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP256},
		"P-384":   {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP384},
		"P-521":   {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP521},
	} {
		t.Run(name, func(t *testing.T) {
			k := newPGP(t, func(c *packet.Config) { c.Algorithm, c.Curve = config.Algorithm, config.Curve })
			secret := secretOf(t, k.PrivateKey)
			keys := parseKeys(t, k.public(t), sshLine(t, secret), pemKey(t, secret))
			text := sshSigned(t, sshSigner(t, secret), k.signed(t, unsigned))
			if pair, ok := secret.(ed25519.PrivateKey); ok {
				line := func(body []byte) string {
					return base64.StdEncoding.EncodeToString(append([]byte("Ed12345678"), body...))
				}
				token := newSecurityKey(t, secret, 1)
				keys = append(keys, parseKeys(t, line(pair[ed25519.SeedSize:]), string(ssh.MarshalAuthorizedKey(token.public)))...)
				text = sshSigned(t, token, text+entry(".", signify, line(ed25519.Sign(pair, []byte(text)))))
			}
			r, _ := expect(t, text, keys, day(2), slices.Repeat([]string{"good"}, len(keys)-1)...)
			differs := func(key *verify.Key) bool { return key.Fingerprint() != keys[0].Fingerprint() }
			if n := len(r.BundleSigners(nil)); n != 1 || slices.ContainsFunc(keys, differs) {
				t.Errorf("there are %d signers, or the fingerprints differ", n)
			}
		})
	}
}

func TestAnSSHKeyThatIsASubkeyCountsAsItsPrimaryKey(t *testing.T) {
	for _, forLogin := range []bool{false, true} {
		k := newPGP(t, nil)
		subkey := k.addSubkey(t, 0)
		k.signer = k.PrivateKey
		if forLogin {
			binding := subkey.Bindings[0].Packet
			binding.FlagSign, binding.FlagAuthenticate, binding.EmbeddedSignature = false, true, nil
			must(t, binding.SignKey(subkey.PublicKey, k.PrivateKey, unsalted()))
		}
		secret, other := secretOf(t, subkey.PrivateKey), newEd25519(t)
		text := sshSigned(t, sshSigner(t, other), sshSigned(t, sshSigner(t, secret), k.signed(t, unsigned)))
		r, _ := expect(t, text, parseKeys(t, k.public(t), sshLine(t, secret), sshLine(t, other)), time.Now(), "good", "ignored: shares a subkey", "good")
		if n := len(r.BundleSigners(nil)); n != 2 {
			t.Errorf("%d signers, want 2", n)
		}
	}
}

func TestALoginSubkeyDoesNotJoinTwoOpenPGPKeys(t *testing.T) {
	owner, adopter := newPGP(t, nil), newPGP(t, nil)
	adopter.adopt(t, owner.addSubkey(t, 0).PrivateKey, false)
	subkey := adopter.Subkeys[len(adopter.Subkeys)-1]
	binding := subkey.Bindings[0].Packet
	binding.FlagSign, binding.FlagAuthenticate = false, true
	must(t, binding.SignKey(subkey.PublicKey, adopter.PrivateKey, unsalted()))
	expect(t, owner.signed(t, adopter.signed(t, unsigned)), parseKeys(t, owner.public(t), adopter.public(t)), day(2), "good", "good")
}
