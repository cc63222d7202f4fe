package verify_test

import (
	"bytes"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/verify"
)

func TestParseKeysRefuses(t *testing.T) {
	s, p := testsign.New(t), newPGP(t, nil)
	var secret bytes.Buffer
	must(t, p.SerializePrivate(&secret, nil))
	minisignSecret, err := newMinisigner(t).secret.MarshalText()
	must(t, err)
	public := p.public(t)

	for name, c := range map[string]struct{ text, want string }{
		"empty":               {"", "no key"},
		"only a comment":      {"untrusted comment: x\n", "no key"},
		"prose":               {"MARKER\n", "not a public key"},
		"a key, then prose":   {s.Public() + "\nMARKER\n", "not a public key"},
		"cut short":           {s.Public()[:50], "damaged"},
		"a signature":         {s.Detached(nil), "a signature, not a key"},
		"SSH":                 {"ssh-ed25519 MARKER", "damaged"},
		"age":                 {"age1MARKER", "seal a bundle but not sign"},
		"minisign secret":     {string(minisignSecret), "secret key"},
		"age secret":          {"AGE-SECRET-KEY-1MARKER", "secret key"},
		"SSH secret":          {armored(t, "OPENSSH PRIVATE KEY", "MARKER"), "secret key"},
		"OpenPGP secret":      {secret.String(), "secret key"},
		"armored secret":      {armored(t, "PGP PRIVATE KEY BLOCK", secret.String()), "secret key"},
		"mislabelled secret":  {armored(t, "PGP PUBLIC KEY BLOCK", secret.String()), "secret key"},
		"public, then secret": {public + secret.String(), "secret key"},
		"other armor":         {armored(t, "PGP MARKER", "x"), "not a PGP PUBLIC KEY BLOCK"},
		"key, then no packet": {public + "MARKER", "damaged"},
		"OpenPGP signature":   {p.sign(t, "", nil), "not a public key"},
		"second key cut":      {public + public[:len(public)-9], "damaged"},
		"user id changed":     {strings.Replace(public, "Test", "Best", 1), "no valid self-signature"},
	} {
		t.Run(name, func(t *testing.T) {
			keys, err := verify.ParseKeys([]byte(c.text))
			if keys != nil || err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "MARKER") {
				t.Errorf("got %d keys and %v, want %q", len(keys), err, c.want)
			}
		})
	}
}

func TestSeveralKeysInOneFile(t *testing.T) {
	block := func() string { return armored(t, "PGP PUBLIC KEY BLOCK", newPGP(t, nil).public(t)) }
	keys := parseKeys(t, "Our keys:\n"+block()+"\ufeff"+block()+newMinisigner(t).public)
	var kinds []string
	for _, key := range keys {
		kinds = append(kinds, key.Kind())
	}
	if got := strings.Join(kinds, " "); got != "openpgp openpgp signify" {
		t.Error(got)
	}
}

// The agent keeps dates under fingerprints, so a change would forget them.
func TestFingerprintNeverChanges(t *testing.T) {
	key := parseKeys(t, base64.StdEncoding.EncodeToString([]byte("Ed\x01\x02\x03\x04\x05\x06\x07\x08"+strings.Repeat("a", 32))))[0]
	if key.ID() != "0807060504030201" || key.Fingerprint() != "3ba3f5f43b92602683c19aee62a20342b084dd5971ddd33808d81a328879a547" {
		t.Errorf("got %s and %s", key.ID(), key.Fingerprint())
	}
}

func FuzzParseKeys(f *testing.F) {
	public := newPGP(f, nil).public(f)
	for _, seed := range []string{public, armored(f, "PGP PUBLIC KEY BLOCK", public), newMinisigner(f).public, sshLine(f, newEd25519(f)), pemKey(f, newEd25519(f)), savedForms(testsign.New(f).Public())["UTF-16LE"]} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		keys, err := verify.ParseKeys(text)
		if (err == nil) == (len(keys) == 0) {
			t.Fatalf("got %d keys and %v", len(keys), err)
		}
		for _, key := range keys {
			again := parseKeys(t, key.Text())
			if len(again) != 1 || again[0].Fingerprint() != key.Fingerprint() || (again[0].Usable(day(1)) == nil) != (key.Usable(day(1)) == nil) {
				t.Error("the key's text reads as another key")
			}
		}
	})
}

func TestAppendedRevocationIsNeverPassedOver(t *testing.T) {
	k := newPGP(t, nil)
	binaryKey, text := k.public(t), k.signed(t, unsigned)
	must(t, k.Revoke(packet.KeyCompromised, "", configOn(5)))
	binary := serialize(t, k.Revocations[0].Packet)
	key, revocation := armored(t, "PGP PUBLIC KEY BLOCK", binaryKey), armored(t, "PGP PUBLIC KEY BLOCK", binary)

	for _, file := range []string{
		parseKeys(t, key)[0].Text() + revocation,
		key + revocation + "\x1a\x00",
		binaryKey + revocation,
		binaryKey + "Prose.\n" + revocation,
		binaryKey + savedForms(revocation)["UTF-16LE"],
		strings.TrimSpace(key) + "\ufeff" + revocation,
		key + "Widerruf f\xfcr den Schl\xfcssel, 撤销:\n" + revocation,
		savedForms(key)["UTF-16LE"] + savedForms(revocation)["UTF-16LE"],
		savedForms("Key of Łukasz – ops\n" + key + revocation)["UTF-16LE"],
		"# Paste everything from BEGIN PGP to END PGP below\n" + key + revocation,
	} {
		expect(t, text, parseKeys(t, file), day(2), "ignored: revoked")
	}
	for name, c := range map[string]struct{ file, want string }{
		"as gpg stores it":              {key + "Prose.\n\n:" + revocation, "remove the colon"},
		"binary, then as gpg stores it": {binaryKey + "Prose.\n\n:" + revocation, "remove the colon"},
		"quoted":                        {key + "> " + revocation, "first line is damaged"},
		"binary":                        {key + binary, "binary data"},
		"UTF-16":                        {key + savedForms(revocation)["UTF-16LE"], "another encoding"},
		"key has no end":                {strings.Split(key, "-----END")[0] + revocation, "cut short"},
		"UTF-8 after UTF-16":            {savedForms(key)["UTF-16LE"] + revocation, "another encoding"},
	} {
		if _, err := verify.ParseKeys([]byte(c.file)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}

	keyForms, revocationForms := savedForms(key), savedForms(revocation)
	keyForms["binary"], revocationForms["binary"] = binaryKey, binary
	for first, key := range keyForms {
		for second, revocation := range revocationForms {
			if keys, err := verify.ParseKeys([]byte(key + revocation)); err == nil && keys[0].Usable(day(2)) == nil {
				t.Errorf("%s, then %s: the key is still usable", first, second)
			}
		}
	}
}
