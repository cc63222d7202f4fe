package verify_test

import (
	"encoding/base64"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"aead.dev/minisign"

	"github.com/textaragent/textar-agent/internal/test/testsign"
)

// minisigner signs with another library than the one that verifies.
type minisigner struct {
	public string
	secret minisign.PrivateKey
}

func newMinisigner(t testing.TB) minisigner {
	t.Helper()
	public, secret, err := minisign.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	return minisigner{"untrusted comment: minisign public key\n" + public.String() + "\n", secret}
}

func (m minisigner) legacy(data, comment string) string {
	return string(minisign.SignWithComments(m.secret, []byte(data), comment, "test"))
}

func (m minisigner) prehashed(t testing.TB, data, comment string) string {
	t.Helper()
	r := minisign.NewReader(strings.NewReader(data))
	if _, err := io.Copy(io.Discard, r); err != nil {
		t.Fatal(err)
	}
	return string(r.SignWithComments(m.secret, comment, "test"))
}

// patch overwrites part of what the nth line of text encodes.
func patch(t *testing.T, text string, n, offset int, with string) string {
	t.Helper()
	lines := strings.Split(text, "\n")
	raw, err := base64.StdEncoding.DecodeString(lines[n])
	if err != nil {
		t.Fatal(err)
	}
	copy(raw[offset:], with)
	lines[n] = base64.StdEncoding.EncodeToString(raw)
	return strings.Join(lines, "\n")
}

func TestMinisign(t *testing.T) {
	m := newMinisigner(t)
	keys := parseKeys(t, m.public)
	legacy, prehashed := m.legacy(unsigned, "v1"), m.prehashed(t, unsigned, "v1")
	firstLines := func(text string, n int) string {
		return strings.Join(slices.Collect(strings.Lines(text))[:n], "")
	}
	for name, c := range map[string]struct{ signature, want string }{
		"legacy":                    {legacy, "good"},
		"prehashed":                 {prehashed, "good"},
		"comment ends in a space":   {m.legacy(unsigned, "v1 "), "good"},
		"comment is not UTF-8":      {m.legacy(unsigned, "caf\xe9\x1b[2J"), "good"},
		"empty comment, trimmed":    {strings.Replace(m.legacy(unsigned, ""), ": \n", ":\n", 1), "good"},
		"untrusted comment changed": {strings.Replace(legacy, ": test", ": x", 1), "good"},
		"trusted comment changed":   {strings.Replace(legacy, ": v1", ": v2", 1), "bad"},
		"prehashed comment changed": {strings.Replace(prehashed, ": v1", ": v2", 1), "bad"},
		"global signature changed":  {patch(t, prehashed, 3, 0, "forgery"), "bad"},
		"prehashed called legacy":   {patch(t, prehashed, 1, 0, "Ed"), "bad"},
		"legacy called prehashed":   {patch(t, legacy, 1, 0, "ED"), "bad"},
		"unknown algorithm":         {patch(t, legacy, 1, 0, "Xx"), "ignored: algorithm"},
		"prehashed in two lines":    {firstLines(prehashed, 2), "malformed: missing"},
		"three lines":               {firstLines(legacy, 3), "malformed"},
		"two signatures":            {legacy + legacy, "malformed"},
		"no trusted comment":        {strings.Replace(legacy, "\ntrusted", "\nrusted", 1), "malformed"},
		"a public key":              {m.public, "malformed"},
		"empty":                     {"", "malformed"},
		"huge":                      {legacy + strings.Repeat("\n", 70_000), "malformed: larger"},
	} {
		t.Run(name, func(t *testing.T) {
			text := unsigned + entry(".", signify, c.signature)
			expect(t, text, keys, time.Now(), c.want)
			if c.want == "good" {
				expect(t, tamper(text), keys, time.Now(), "bad")
			}
		})
	}
}

func TestKeysAndSignaturesAsPeopleSaveThem(t *testing.T) {
	s, m, p := testsign.New(t), newMinisigner(t), newPGP(t, nil)
	for _, c := range []struct{ name, kind, key, signature string }{
		{"signify", signify, s.Public() + "\n", s.Detached([]byte(unsigned))},
		{"minisign", signify, m.public, m.prehashed(t, unsigned, "comment")},
		{"OpenPGP", pgp, armored(t, "PGP PUBLIC KEY BLOCK", p.public(t)), armored(t, "PGP SIGNATURE", p.sign(t, unsigned, nil))},
	} {
		signatures := savedForms(c.signature)
		for form, key := range savedForms(c.key) {
			t.Run(c.name+"/"+form, func(t *testing.T) {
				expect(t, unsigned+entry(".", c.kind, signatures[form]), parseKeys(t, key), time.Now(), "good")
			})
		}
	}
}

func TestKeyIDsThatCollide(t *testing.T) {
	const id = "samesame"
	a, b, stranger := testsign.New(t), testsign.New(t), testsign.New(t)
	keys := parseKeys(t, patch(t, a.Public(), 0, 2, id), patch(t, b.Public(), 0, 2, id))
	signed := func(s *testsign.Signer) string {
		return unsigned + entry(".", signify, patch(t, s.Detached([]byte(unsigned)), 1, 2, id))
	}
	for i, s := range []*testsign.Signer{a, b} {
		r, _ := expect(t, signed(s), keys, time.Now(), "good")
		wantSigners(t, r.BundleSigners(nil), keys[i])
	}
	expect(t, signed(stranger), keys, time.Now(), "bad")
}

func TestOneKeyUnderTwoIDsCountsOnce(t *testing.T) {
	const id = "other id"
	s := testsign.New(t)
	keys := parseKeys(t, s.Public(), patch(t, s.Public(), 0, 2, id))
	if keys[0].ID() == keys[1].ID() || keys[0].Fingerprint() != keys[1].Fingerprint() {
		t.Error("want different ids and the same fingerprint")
	}
	overMotd := s.Detached([]byte(motd))
	text := sign(unsigned+entry("etc/motd.sig", signify, overMotd)+entry("etc/motd.asc", signify, patch(t, overMotd, 1, 2, id)), s)
	text += entry(".", signify, patch(t, s.Detached([]byte(text)), 1, 2, id))
	r, b := expect(t, text, keys, time.Now(), "good", "good", "good", "good")
	wantSigners(t, r.BundleSigners(nil), keys[1])
	wantSigners(t, r.EntrySigners(b.Entries[0]), keys[0])
}
