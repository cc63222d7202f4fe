package signing

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

func newEd25519() ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed([]byte(rand.Text() + rand.Text())[:ed25519.SeedSize])
}

func newP256() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func newSSHKey(secret crypto.Signer) []byte {
	return pem.EncodeToMemory(must(ssh.MarshalPrivateKey(secret, "")))
}

func publicOf(secret crypto.Signer) ssh.PublicKey { return must(ssh.NewPublicKey(secret.Public())) }

// openPGPKeyOf returns a secret key that was made at the given time.
func openPGPKeyOf(t *testing.T, made time.Time) []byte {
	config := &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, Time: func() time.Time { return made }}
	var packets bytes.Buffer
	if err := must(openpgp.NewEntity("ops", "", "ops@example.org", config)).SerializePrivate(&packets, config); err != nil {
		t.Fatal(err)
	}
	return packets.Bytes()
}

func TestKeyFilesRepeatTheirSignatures(t *testing.T) {
	date := time.Date(2021, 1, 1, 0, 0, 0, 0, time.UTC)
	for name, key := range map[string][]byte{
		"Ed25519": newSSHKey(newEd25519()), "ECDSA": newSSHKey(newP256()),
		"minisign": must(Generate(nil)).Secret, "OpenPGP": openPGPKeyOf(t, date.AddDate(-1, 0, 0)),
	} {
		signer := must(ParseKey(key, noPassphrase))
		first, second := must(signer.Sign(t.Context(), []byte(plain), date)), must(signer.Sign(t.Context(), []byte(plain), date))
		if !bytes.Equal(first.Text, second.Text) || bytes.Contains(first.Text, []byte("timestamp")) {
			t.Errorf("%s gave\n%s\n%s", name, first.Text, second.Text)
		}
	}
}

func TestTheDateOfAnOpenPGPSignature(t *testing.T) {
	made, start := time.Date(2021, 1, 1, 0, 0, 0, 0, time.UTC), time.Now().Truncate(time.Second)
	signer := must(ParseKey(openPGPKeyOf(t, made), noPassphrase))
	signedAt := func(date time.Time) time.Time {
		sig := must(signer.Sign(t.Context(), []byte(plain), date))
		must((&Draft{Message: []byte(plain)}).Append(sig, nil, time.Now()))
		return must(readSignaturePackets(must(dearmor(sig.Text))))[0].CreationTime
	}
	for date, want := range map[time.Time]time.Time{made.AddDate(1, 0, 0): made.AddDate(1, 0, 0), made.AddDate(-1, 0, 0): made} {
		if got := signedAt(date); !got.Equal(want) {
			t.Errorf("a bundle of %v was signed at %v", date, got)
		}
	}
	for _, date := range []time.Time{{}, start.AddDate(10, 0, 0)} {
		if got := signedAt(date); got.Before(start) || got.After(time.Now()) {
			t.Errorf("a bundle of %v was signed at %v", date, got)
		}
	}
}

func TestSSHKeysThatCannotSign(t *testing.T) {
	short := must(rsa.GenerateKey(rand.Reader, 1024))
	block := func(kind string) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: []byte("x")}))
	}
	for key, want := range map[string]string{
		string(newSSHKey(short)):       "RSA of 1024 bits",
		block("ENCRYPTED PRIVATE KEY"): "--sign-command",
		block("OPENSSH PRIVATE KEY"):   "damaged",
	} {
		if _, err := ParseKey([]byte(key), noPassphrase); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	line := string(ssh.MarshalAuthorizedKey(publicOf(newEd25519())))
	for key, want := range map[string]string{
		string(ssh.MarshalAuthorizedKey(publicOf(short))): "RSA of 1024 bits",
		line + line:                        "holds 2 public keys",
		"restrict " + line:                 "options",
		string(must(Generate(nil)).Public): ErrNotSSHPublicKey.Error(),
		string(newSSHKey(short)) + line:    ErrNotSSHPublicKey.Error(),
	} {
		if _, err := ParsePublicKey([]byte(key)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestALockedSSHKey(t *testing.T) {
	secret := newEd25519()
	locked := pem.EncodeToMemory(must(ssh.MarshalPrivateKeyWithPassphrase(secret, "", []byte("right"))))
	for phrase, want := range map[string]error{"right": nil, "wrong": ErrPassphrase, "": ErrPassphrase} {
		if _, err := ParseKey(locked, func() ([]byte, error) { return []byte(phrase), nil }); !errors.Is(err, want) {
			t.Errorf("%q gave %v", phrase, err)
		}
	}
	keys := must(must(ParseKey(newSSHKey(secret), noPassphrase)).Sign(t.Context(), nil, time.Time{})).Keys
	another := string(newSSHKey(newEd25519()))
	inYAML := "key: |\n  " + strings.ReplaceAll(another+string(newSSHKey(secret)), "\n", "\n  ")
	for content, want := range map[string]bool{string(locked): true, inYAML: true, another: false, another[:100] + "\n-----END OPENSSH PRIVATE KEY-----": false} {
		if HoldsSecretOf([]byte(content), keys) != want {
			t.Errorf("want %v for\n%s", want, content)
		}
	}
}

func TestSSHSignaturesThatCannotBeAttached(t *testing.T) {
	signer := must(ssh.NewSignerFromSigner(newEd25519()))
	sig := must(sshsig.Sign(strings.NewReader(plain), signer, sshsig.HashSHA512, sshNamespace))
	good := string(sshsig.Armor(sig))
	sig.HashAlgorithm = "sha1"
	for text, want := range map[string]string{
		string(sshsig.Armor(sig)):       "SHA-1",
		good[:100]:                      "not a detached signature",
		good + good:                     "several signatures",
		string(newSSHKey(newEd25519())): "secret key",
	} {
		if _, err := ParseDetached([]byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// randomECDSA signs as a service does, with another signature each time, and
// writes it with encode.
func randomECDSA(secret *ecdsa.PrivateKey, encode func(raw []byte) string) externalSigner {
	return externalSigner{publicOf(secret), func(data []byte) ([]byte, error) {
		digest := sha256.Sum256(data)
		r, s, err := ecdsa.Sign(rand.Reader, secret, digest[:])
		return []byte(encode(slices.Concat(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))))), err
	}}
}

func TestFormsOfACommandsOutput(t *testing.T) {
	secret := newP256()
	for name, encode := range map[string]func([]byte) string{
		"raw":       func(raw []byte) string { return string(raw) },
		"base64":    func(raw []byte) string { return base64.StdEncoding.EncodeToString(raw) + "\r\n" },
		"base64url": base64.RawURLEncoding.EncodeToString,
	} {
		for range 20 { // so that both alphabets' own characters turn up
			sig, err := signSSH(randomECDSA(secret, encode), []byte(plain))
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			must((&Draft{Message: []byte(plain)}).Append(sig, nil, time.Now()))
		}
	}
}

func FuzzCommandOutput(f *testing.F) {
	keys := []ssh.PublicKey{publicOf(newEd25519()), publicOf(newP256()), publicOf(must(rsa.GenerateKey(rand.Reader, 1024)))}
	for _, seed := range []string{"", "x", "\x30\x06\x02\x01\xff\x02\x01\x00", strings.Repeat("A", 86), strings.Repeat("\x00", 300)} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, output []byte) {
		for _, key := range keys {
			signer := externalSigner{key, func([]byte) ([]byte, error) { return output, nil }}
			if _, err := signer.Sign(nil, []byte(plain)); !errors.Is(err, ErrWrongSignature) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestOnlyTheSameSignersGoodSignatureIsReused(t *testing.T) {
	secret, d := newP256(), &Draft{Message: []byte(plain)}
	signature := func(secret *ecdsa.PrivateKey, message string) *Signature {
		return must(signSSH(randomECDSA(secret, base64.StdEncoding.EncodeToString), []byte(message)))
	}
	tail := func(secret *ecdsa.PrivateKey, message string) string {
		signed := must((&Draft{Message: []byte(message)}).Append(signature(secret, message), nil, time.Now()))
		return string(signed.Data[len(message):])
	}
	good, fresh := tail(secret, plain), signature(secret, plain)
	if signed := d.Reuse([]byte(good), fresh, time.Now()); signed == nil || string(signed.Data) != plain+good {
		t.Errorf("got %v", signed)
	}
	for name, tail := range map[string]string{
		"no signature":      "",
		"another key":       tail(newP256(), plain),
		"other content":     tail(secret, strings.Replace(plain, "hello", "jello", 1)),
		"a second signer":   good + tail(newP256(), plain+good),
		"an entry after it": good + `{"filename":"more","type":"directory"}` + "\n",
		"another header":    strings.Replace(good, `"."`, `"etc/other"`, 1),
	} {
		if d.Reuse([]byte(tail), fresh, time.Now()) != nil {
			t.Errorf("%s was reused", name)
		}
	}
}

func TestAnotherSubkeysSignatureIsNotReused(t *testing.T) {
	d := &Draft{Message: []byte(plain)}
	config := &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}
	entity := must(openpgp.NewEntity("ops", "", "ops@example.org", config))
	signature := func() *Signature {
		var secret bytes.Buffer
		if err := entity.SerializePrivate(&secret, config); err != nil {
			t.Fatal(err)
		}
		return must(must(ParseKey(secret.Bytes(), noPassphrase)).Sign(t.Context(), d.Message, time.Time{}))
	}
	tail := must(d.Append(signature(), nil, time.Now())).Data[len(plain):]
	if d.Reuse(tail, signature(), time.Now()) == nil {
		t.Error("the same key's signature was not reused")
	}
	if err := entity.AddSigningSubkey(config); err != nil {
		t.Fatal(err)
	}
	if d.Reuse(tail, signature(), time.Now()) != nil {
		t.Error("the primary key's signature was kept in place of the new subkey's")
	}
}
