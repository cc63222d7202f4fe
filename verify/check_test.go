package verify_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

func sign(bundle string, signers ...*testsign.Signer) string {
	for _, s := range signers {
		bundle = string(s.Sign([]byte(bundle)))
	}
	return bundle
}

func TestBundleSignatureCoversWhatIsBeforeIt(t *testing.T) {
	a, b, stranger := testsign.New(t), testsign.New(t), testsign.New(t)
	keys := parseKeys(t, a.Public(), b.Public())
	text := sign(sign(unsigned, a, b)+entry("second", "file", "2"), a, stranger) + entry("tail", "skip", "")

	r, bundle := expect(t, text, keys, time.Now(), "good", "good", "good", "ignored: not trusted")
	wantSigners(t, r.BundleSigners(nil), keys[1], keys[0])
	wantSigners(t, r.BundleSigners(bundle.Entries[0]), keys[1], keys[0])
	wantSigners(t, r.BundleSigners(bundle.Entries[3]), keys[0])
	wantSigners(t, r.BundleSigners(bundle.Entries[4])) // a signature does not cover itself
	wantSigners(t, r.BundleSigners(bundle.Entries[6]))
	wantSigners(t, r.EntrySigners(bundle.Entries[0]))
	if sig := r.Signatures[0]; sig.Entry != bundle.Entries[1] || sig.Over != nil || sig.Key != keys[0] || sig.KeyID != keys[0].ID() {
		t.Errorf("first signature is %+v", sig)
	}
	if sig := r.Signatures[3]; sig.Key != nil || sig.KeyID != parseKeys(t, stranger.Public())[0].ID() {
		t.Errorf("stranger's signature is %+v", sig)
	}
	expect(t, tamper(text), keys, time.Now(), "bad", "bad", "bad", "ignored")
}

func TestEveryChangedByteIsNoticed(t *testing.T) {
	s := testsign.New(t)
	keys, signed := parseKeys(t, s.Public()), sign(unsigned, s)
	for i := range len(unsigned) {
		b := parse(t, signed)
		b.Data[i] ^= 1
		if r := verify.Check(b, keys, time.Now()); r.Signatures[0].Status != verify.Bad || len(r.BundleSigners(nil)) > 0 {
			t.Errorf("byte %d: %+v", i, r.Signatures[0])
		}
	}
}

func TestTrailingSpacesAreBlamed(t *testing.T) {
	s := testsign.New(t)
	keys := parseKeys(t, s.Public())
	pad := func(text string) string { return strings.ReplaceAll(text, "\n", " \n") }
	expect(t, pad(sign(unsigned, s)), keys, time.Now(), "bad: spaces were added")
	expect(t, sign(pad(unsigned), s), keys, time.Now(), "good")
}

func TestEntrySignatures(t *testing.T) {
	a, b := testsign.New(t), testsign.New(t)
	keys := parseKeys(t, a.Public(), b.Public())
	text := unsigned +
		entry("etc/motd.sig", signify, a.Detached([]byte(motd))) +
		entry("etc/motd.minisig", "Signature/Signify; v=1", a.Detached([]byte(motd))) +
		entry("etc/motd.asc", signify, b.Detached([]byte(motd))) +
		entry("absent.sig", signify, a.Detached([]byte(motd))) +
		entry("etc/motd.signature", signify, a.Detached([]byte(motd))) +
		entry("later.sig", signify, b.Detached(nil)) + entry("later", "file", "") +
		entry("plain", "file", "") + entry("plain.sig", "file", a.Detached(nil))

	r, bundle := expect(t, text, keys, time.Now(), "good", "good", "good", "ignored: not in the bundle", "ignored: signs nothing", "good")
	wantSigners(t, r.EntrySigners(bundle.Entries[0]), keys...)
	wantSigners(t, r.EntrySigners(bundle.Entries[7]), keys[1])
	wantSigners(t, r.EntrySigners(bundle.Entries[8]))
	wantSigners(t, r.BundleSigners(bundle.Entries[0]))
	if r.Signatures[0].Over != bundle.Entries[0] {
		t.Error("Over is not the signed entry")
	}
	expect(t, tamper(text), keys, time.Now(), "bad", "bad", "bad", "ignored", "ignored", "good")
}

func TestEntrySignatureNeverPassesForABundleSignature(t *testing.T) {
	s := testsign.New(t)
	text := unsigned + entry(".", "signature/other", "") + entry("..sig", signify, s.Detached(nil)) + entry("absent.sig", signify, s.Detached(nil))
	expect(t, text, parseKeys(t, s.Public()), time.Now(), "ignored: its type", "ignored: not in the bundle", "ignored: not in the bundle")
}

func TestTooManyBundleSignatures(t *testing.T) {
	s := testsign.New(t)
	keys := parseKeys(t, s.Public())
	text := sign(unsigned, slices.Repeat([]*testsign.Signer{s}, 16)...)
	r, b := expect(t, text, keys, time.Now(), slices.Repeat([]string{"good"}, 16)...)
	wantSigners(t, r.BundleSigners(b.Entries[0]), keys[0])

	b.Entries = append(b.Entries, b.Entries[16])
	if last := verify.Check(b, keys, time.Now()).Signatures[16]; last.Status != verify.Malformed {
		t.Errorf("the 17th signature is %v", last.Status)
	}
}

func TestNobodySignedAnEmptyResult(t *testing.T) {
	e := parse(t, unsigned).Entries[0]
	for _, r := range []*verify.Result{nil, {}} {
		wantSigners(t, r.BundleSigners(e))
		wantSigners(t, r.EntrySigners(e))
	}
}

func TestSignersDoNotAllocate(t *testing.T) {
	s := testsign.New(t)
	text := sign(unsigned+entry("etc/motd.sig", signify, s.Detached([]byte(motd))), s)
	r, b := expect(t, text, parseKeys(t, s.Public()), time.Now(), "good", "good")
	if n := testing.AllocsPerRun(10, func() { r.BundleSigners(b.Entries[0]); r.EntrySigners(b.Entries[0]) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestLargeContentIsNotCopied(t *testing.T) {
	s, m, p := testsign.New(t), newMinisigner(t), newPGP(t, nil)
	big := strings.Repeat(strings.Repeat("a", 99)+"\n", 40_000)
	text := unsigned + `{"filename":"big"}` + "\nX" + strings.ReplaceAll(big[:len(big)-1], "\n", "\nX") + "\n\n"
	text += entry("big.minisig", signify, m.prehashed(t, big, "c")) + entry("big.asc", pgp, p.sign(t, big, nil))
	text = sign(text, s)
	text += entry(".", signify, m.legacy(text, "c"))
	text += entry(".", signify, m.prehashed(t, text, "c"))
	text += entry(".", pgp, p.sign(t, text, nil))
	keys := parseKeys(t, s.Public(), m.public, p.public(t))

	_, b := expect(t, text, keys, time.Now(), slices.Repeat([]string{"good"}, 6)...)
	if n := testenv.Allocated(func() { verify.Check(b, keys, time.Now()) }); n > uint64(len(big))/4 {
		t.Errorf("checking %d bytes allocated %d", len(big), n)
	}
}

func FuzzCheck(f *testing.F) {
	s, m, p := testsign.New(f), newMinisigner(f), newPGP(f, nil)
	e := newEd25519(f)
	keys := parseKeys(f, s.Public(), m.public, p.public(f), sshLine(f, e))
	// The seeds sign other bytes, so nothing made from them may be good.
	f.Add(s.Detached([]byte("other")))
	f.Add(m.prehashed(f, "other", "comment"))
	f.Add(p.sign(f, "other", nil))
	f.Add(sshSign(f, sshSigner(f, e), "other"))
	f.Add(armored(f, "PGP SIGNATURE", p.sign(f, "other", nil)))
	f.Fuzz(func(t *testing.T, signature string) {
		b := parse(t, unsigned+entry(".", signify, signature)+entry(".", pgp, signature)+entry(".", sshType, signature))
		for _, sig := range verify.Check(b, keys, time.Now()).Signatures {
			if sig.Status == verify.Good || sig.Reason == "" || strings.ContainsFunc(sig.Reason+sig.KeyID, func(r rune) bool { return r < ' ' || r > '~' }) {
				t.Errorf("%+v", sig)
			}
		}
	})
}

// FuzzSignedBundle checks that a key vouches only for the very bytes it signed,
// and that those still read as they did.
func FuzzSignedBundle(f *testing.F) {
	// The fuzzer's workers are processes of their own, and must share the key.
	secret := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	line := func(body []byte) string {
		return base64.StdEncoding.EncodeToString(append([]byte("Ed12345678"), body...)) + "\n"
	}
	keys := parseKeys(f, line(secret.Public().(ed25519.PublicKey)))
	signature := "untrusted comment: c\n" + line(ed25519.Sign(secret, []byte(unsigned)))
	for _, tail := range []string{"", entry("tail", "skip", "x"), textEntry("etc/motd.sig", signify, signature)} {
		f.Add(unsigned + textEntry(".", signify, signature) + tail)
		f.Add(unsigned + entry(".", signify, signature) + tail)
	}
	want := parse(f, unsigned).Entries[0]
	f.Fuzz(func(t *testing.T, text string) {
		b, err := textar.Parse([]byte(text), 0)
		if err != nil {
			return
		}
		r := verify.Check(b, keys, time.Now())
		for _, e := range b.Entries {
			if len(r.BundleSigners(e)) > 0 && (!strings.HasPrefix(text, unsigned) || !reflect.DeepEqual(e.Header, want.Header) || string(e.Bytes()) != motd) ||
				len(r.EntrySigners(e)) > 0 && string(e.Bytes()) != unsigned {
				t.Fatalf("the key vouches for %+v", e.Header)
			}
		}
	})
}

// BenchmarkParseAndCheck reads and verifies 10,000 entries of 1 KiB.
func BenchmarkParseAndCheck(b *testing.B) {
	s := testsign.New(b)
	text := []byte(unsigned)
	for i := range 10_000 {
		text = append(text, textEntry(fmt.Sprint("srv/f", i), "file", strings.Repeat(strings.Repeat("a", 63)+"\n", 16))...)
	}
	keys, signed := parseKeys(b, s.Public()), s.Sign(text)
	b.SetBytes(int64(len(signed)))
	for b.Loop() {
		bundle, err := textar.Parse(signed, 0)
		if err != nil || verify.Check(bundle, keys, time.Now()).Signatures[0].Status != verify.Good {
			b.Fatal("the bundle does not verify:", err)
		}
	}
}

func BenchmarkEntrySignatures(b *testing.B) {
	s := testsign.New(b)
	keys, signature := parseKeys(b, s.Public()), s.Detached([]byte(motd))
	for _, n := range []int{1000, 10_000} {
		var text strings.Builder
		text.WriteString(unsigned)
		for i := range n {
			text.WriteString(textEntry(fmt.Sprint(i), "file", motd) + textEntry(fmt.Sprint(i, ".sig"), signify, signature))
		}
		bundle := parse(b, text.String())
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				verify.Check(bundle, keys, time.Now())
			}
		})
	}
}
