package signing

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"golang.org/x/text/encoding/unicode"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func noPassphrase() ([]byte, error) { return nil, errors.New("asked for a passphrase") }

func newSigner() Signer { return must(ParseKey(must(Generate(nil)).Secret, noPassphrase)) }

// newOpenPGPKey returns a secret key, binary and armored.
func newOpenPGPKey(t testing.TB) (binary, armored []byte) {
	e := must(openpgp.NewEntity("ops", "", "ops@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}))
	var packets, text bytes.Buffer
	w := must(armor.Encode(&text, openpgp.PrivateKeyType, nil))
	if err := e.SerializePrivate(&packets, nil); err != nil {
		t.Fatal(err)
	}
	must(w.Write(packets.Bytes()))
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return packets.Bytes(), append(text.Bytes(), '\n')
}

// savedForms returns text as editors and shells may leave it.
func savedForms(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"clean":           text,
		"BOM":             "\ufeff" + text,
		"CRLF":            crlf,
		"UTF-16":          must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)),
		"no last newline": strings.TrimRight(text, "\n"),
		"CRLF, cut":       strings.TrimRight(crlf, "\r\n"),
		"blank lines":     "\n\n" + text,
	}
}

func TestKeysAsSaved(t *testing.T) {
	binary, armored := newOpenPGPKey(t)
	keys := map[string]string{"binary OpenPGP": string(binary)}
	for kind, key := range map[string][]byte{"minisign": must(Generate(nil)).Secret, "OpenPGP": armored, "SSH": newSSHKey(newEd25519())} {
		for form, text := range savedForms(string(key)) {
			keys[kind+", "+form] = text
		}
		keys[kind+", trailing spaces"] = strings.ReplaceAll(string(key), "\n", " \n")
	}
	for name, key := range keys {
		if HoldsSigningKey([]byte(key)) == strings.HasPrefix(name, "SSH") {
			t.Errorf("%s: wrongly detected", name)
		}
		signer, err := ParseKey([]byte(key), noPassphrase)
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if signed, err := sign(t, signer, plain, DraftOptions{}); err != nil || !signed.Verified {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNotAKey(t *testing.T) {
	pair := must(Generate(nil))
	binary, _ := newOpenPGPKey(t)
	another, _ := newOpenPGPKey(t)
	flipped := bytes.Clone(pair.Secret)
	i := bytes.IndexByte(flipped, '\n') + 100 // within the seed
	if flipped[i] == 'A' {
		flipped[i] = 'B'
	} else {
		flipped[i] = 'A'
	}
	for key, want := range map[string]string{
		"":                                       "empty",
		"hello":                                  "not an SSH, PEM, minisign, signify or OpenPGP secret key",
		string(pair.Public):                      "public key",
		string(pair.Secret[:150]):                "damaged",
		string(flipped):                          "damaged",
		string(binary) + string(another):         "holds 2 OpenPGP secret keys",
		"-----BEGIN OPENSSH PRIVATE KEY-----\nx": "damaged",
		"AGE-SECRET-KEY-1X":                      "an age key cannot sign",
	} {
		if _, err := ParseKey([]byte(key), noPassphrase); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestHoldsSigningKey(t *testing.T) {
	pair := must(Generate(nil))
	_, bare, _ := strings.Cut(string(pair.Secret), "\n")
	for text, want := range map[string]bool{
		"SIGNING_KEY=" + bare:                 true,
		string(pair.Public):                   false,
		`grep "` + openPGPSecretArmor + `" *`: false,
		strings.Repeat("RWRCS ", 100):         false,
		"\x95 starts as a packet might":       false,
	} {
		if HoldsSigningKey([]byte(text)) != want {
			t.Errorf("%.20q: want %v", text, want)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	binary, armored := newOpenPGPKey(f)
	for _, seed := range [][]byte{binary, armored, must(Generate(nil)).Secret, newSSHKey(newEd25519()), []byte("RWRCSw" + strings.Repeat("A", 133) + "=")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		HoldsSigningKey(data)
		HoldsSecretOf(data, nil)
		if signer, err := ParseKey(data, noPassphrase); (signer == nil) == (err == nil) {
			t.Errorf("got %v and %v", signer, err)
		}
	})
}

func TestVersion5IsNamedAsTheCause(t *testing.T) {
	const signaturePacket, secretKeyPacket = "\xc2\x02\x05\x00", "\xc5\x02\x05\x00"
	if _, err := ParseDetached([]byte(signaturePacket)); !errors.Is(err, errVersion5) {
		t.Errorf("a signature gave %v", err)
	}
	if _, err := ParseKey([]byte(secretKeyPacket), noPassphrase); !errors.Is(err, errVersion5) {
		t.Errorf("a secret key gave %v", err)
	}
}
