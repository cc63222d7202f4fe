package signing

import (
	"bytes"
	"encoding/base64"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

const plain = `{"format":"textar/1"}
{"filename":"etc/motd"}
Xhello

`

func sign(t testing.TB, s Signer, bundle string, opt DraftOptions) (*Signed, error) {
	d, err := NewDraft([]byte(bundle), opt)
	if err != nil {
		return nil, err
	}
	return d.Append(must(s.Sign(t.Context(), d.Message, time.Time{})), nil, time.Now())
}

// asAgent reads data as the agent does, and returns its first entry's content
// and how many of the signers vouch for it.
func asAgent(t *testing.T, data []byte, signers ...Signer) (string, int) {
	var keys []*verify.Key
	for _, s := range signers {
		keys = append(keys, must(s.Sign(t.Context(), nil, time.Time{})).Keys...)
	}
	b := must(textar.Parse(must(envelope.Unwrap(data, envelope.Options{MaxSize: 1 << 20})).Data, 0))
	return string(b.Entries[0].Bytes()), len(verify.Check(b, keys, time.Now()).BundleSigners(b.Entries[0]))
}

func TestBundlesAsSaved(t *testing.T) {
	binary, _ := newOpenPGPKey(t)
	alice, bob := must(ParseKey(binary, noPassphrase)), newSigner()
	for form, text := range savedForms(plain) {
		if content, n := asAgent(t, must(sign(t, alice, text, DraftOptions{})).Data, alice); content != "hello\n" || n != 1 {
			t.Errorf("%s: got %q with %d signers", form, content, n)
		}
	}
	// The same may befall a bundle on its way to the second signer.
	for form, text := range savedForms(string(must(sign(t, alice, plain, DraftOptions{})).Data)) {
		if _, n := asAgent(t, must(sign(t, bob, text, DraftOptions{})).Data, alice, bob); n != 2 {
			t.Errorf("co-signed, %s: %d signers", form, n)
		}
	}
}

func TestDeclaredCRLFIsContent(t *testing.T) {
	binary, _ := newOpenPGPKey(t)
	const bundle = `{"format":"textar/1","newlines":"\r\n"}` + "\r\n" + `{"filename":"a"}` + "\r\nXhello"
	for _, s := range []Signer{newSigner(), must(ParseKey(binary, noPassphrase))} {
		for _, end := range []string{"", "\r", "\r\n"} {
			if content, n := asAgent(t, must(sign(t, s, bundle+end, DraftOptions{})).Data, s); content != "hello\r\n" || n != 1 {
				t.Errorf("%q: got %q with %d signers", end, content, n)
			}
		}
	}
}

func TestSigningKeepsTheContentWhateverTheLineEnds(t *testing.T) {
	s := newSigner()
	for _, declared := range []string{"", `,"newlines":"\r\n"`, `,"newlines":"\n"`} {
		for _, end := range []string{"\n", "\r\n", "\r\r\n", "\r \r\n"} {
			for _, last := range []string{"", "\r", "\r\r", "\n", "\r\n", "\r\r\n", "\r\n\r", "\n\r"} {
				text := `{"format":"textar/1"` + declared + "}" + end + `{"filename":"a"}` + end + "Xone" + end + "Xtwo" + last
				want := string(must(textar.Parse([]byte(text), 0)).Entries[0].Bytes())
				signed, err := sign(t, s, text, DraftOptions{})
				if declared == "" && end == "\r\r\n" {
					if err == nil || !strings.Contains(err.Error(), "converted twice") {
						t.Errorf("%q: got %v", text, err)
					}
				} else if got, n := asAgent(t, must(signed, err).Data, s); got != want || n != 1 {
					t.Errorf("%q: %q became %q, with %d signers", text, want, got, n)
				}
			}
		}
	}
}

func TestDetachedLeavesTheBytesAlone(t *testing.T) {
	alice, bob := newSigner(), newSigner()
	for form, text := range savedForms(plain) {
		signed, err := sign(t, alice, text, DraftOptions{Detached: true})
		if form != "clean" && form != "CRLF" {
			if err == nil || !strings.Contains(err.Error(), "was saved with") {
				t.Errorf("%s: got %v", form, err)
			}
			continue
		}
		if err != nil || !bytes.HasPrefix(signed.Data, []byte(text)) {
			t.Fatalf("%s: %v", form, err)
		}
		if _, n := asAgent(t, must(sign(t, bob, string(signed.Data), DraftOptions{})).Data, alice, bob); n != 2 {
			t.Errorf("%s: %d signers", form, n)
		}
	}
}

func TestDetachedAsSaved(t *testing.T) {
	binary, _ := newOpenPGPKey(t)
	d := must(NewDraft([]byte(plain), DraftOptions{Detached: true}))
	for _, s := range []Signer{newSigner(), must(ParseKey(binary, noPassphrase))} {
		made := must(s.Sign(t.Context(), d.Message, time.Time{}))
		for form, text := range savedForms(string(made.Text)) {
			if signed, err := d.Append(must(ParseDetached([]byte(text))), made.Keys, time.Now()); err != nil || !signed.Verified {
				t.Errorf("%s, %s: %v", made.Type, form, err)
			}
		}
	}
}

func TestOpenPGPMismatchShowsWithoutTheKey(t *testing.T) {
	binary, _ := newOpenPGPKey(t)
	s := must(ParseKey(binary, noPassphrase))
	edited := must(NewDraft([]byte(strings.Replace(plain, "hello", "bye", 1)), DraftOptions{Detached: true}))
	// One signature in 65,536 slips through, so a second gets its turn.
	for range 2 {
		sig := must(ParseDetached(must(s.Sign(t.Context(), []byte(plain), time.Time{})).Text))
		if _, err := edited.Append(sig, nil, time.Now()); err != nil && strings.Contains(err.Error(), "not over this bundle") {
			return
		}
	}
	t.Error("a signature of other bytes was attached")
}

func TestNestedSignaturesCostLittle(t *testing.T) {
	nested := []byte(testsign.NestedOpenPGP())
	bundle := plain + `{"filename":".","type":"signature/openpgp4","base64":true}` + "\n" + base64.StdEncoding.EncodeToString(nested) + "\n"

	var err error
	n := testenv.Allocated(func() {
		must(sign(t, newSigner(), bundle, DraftOptions{}))
		_, err = ParseDetached(nested)
	})
	if n > 16<<20 || !errors.Is(err, errNotSignature) {
		t.Errorf("allocated %d bytes, and got %v", n, err)
	}
}

func TestSeventeenthSignature(t *testing.T) {
	bundle := plain
	for range maxSignatures {
		bundle = string(must(sign(t, newSigner(), bundle, DraftOptions{})).Data)
	}
	_, err := sign(t, newSigner(), bundle, DraftOptions{})
	if _, ok := errors.AsType[*BundleError](err); !ok || !strings.Contains(err.Error(), "--replace") {
		t.Errorf("got %v", err)
	}
	if d := must(NewDraft([]byte(bundle), DraftOptions{Replace: true})); string(d.Message) != plain || d.Dropped != maxSignatures {
		t.Errorf("dropped %d, leaving %q", d.Dropped, d.Message)
	}
}

// Whatever sign accepts, it leaves the entries as the agent would have read them.
func FuzzSign(f *testing.F) {
	signer := newSigner()
	for _, text := range savedForms(string(must(sign(f, newSigner(), plain, DraftOptions{})).Data)) {
		f.Add(text, false)
		f.Add(text, true)
	}
	f.Add("{\"format\":\"textar/1\"}\r\n{\"filename\":\"a\"}\r\nXcut inside its line end\r", false)
	f.Fuzz(func(t *testing.T, bundle string, replace bool) {
		signed, err := sign(t, signer, bundle, DraftOptions{Replace: replace})
		if err != nil {
			return
		}
		if !signed.Verified {
			t.Error("not verified")
		}
		before, err := textar.Parse([]byte(bundle), 0)
		if err != nil {
			return
		}
		after := map[string]string{}
		for _, e := range must(textar.Parse(signed.Data, 0)).Entries {
			after[e.Name] = string(e.Bytes())
		}
		for _, e := range before.Entries {
			if got, ok := after[e.Name]; e.Name != "." && (!ok || got != string(e.Bytes())) {
				t.Errorf("%q went from %q to %q", e.Name, e.Bytes(), got)
			}
		}
	})
}

func FuzzParseDetached(f *testing.F) {
	binary, _ := newOpenPGPKey(f)
	d := must(NewDraft([]byte(plain), DraftOptions{Detached: true}))
	armored := must(must(ParseKey(binary, noPassphrase)).Sign(f.Context(), d.Message, time.Time{})).Text
	for _, seed := range [][]byte{armored, must(dearmor(armored)), must(newSigner().Sign(f.Context(), d.Message, time.Time{})).Text} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		sig, err := ParseDetached(data)
		if err != nil {
			return
		}
		if signed, err := d.Append(sig, nil, time.Now()); err == nil && len(must(textar.Parse(signed.Data, 0)).Entries) != 2 {
			t.Error("a signature file added more than one entry")
		}
	})
}
