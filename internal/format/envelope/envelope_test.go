package envelope

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"mime/quotedprintable"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/klauspost/compress/zstd"
)

const (
	signature = `{"filename":".","type":"signature/signify"}` + "\nXsig\n\n"
	bundle    = magic + "}\n" + `{"filename":"a"}` + "\nXSECRET é😀 \n\n" + signature
)

func written(s string, wrap func(io.Writer) io.WriteCloser) string {
	var b strings.Builder
	w := wrap(&b)
	_, _ = io.WriteString(w, s)
	w.Close()
	return b.String()
}

func gz(s string) string {
	return written(s, func(w io.Writer) io.WriteCloser {
		z, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
		return z
	})
}

func zst(s string) string {
	return written(s, func(w io.Writer) io.WriteCloser {
		z, _ := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20))
		return z
	})
}

// zstdRun returns a frame that repeats one byte for so many blocks of 128 KiB.
func zstdRun(windowLog byte, c byte, blocks int) string {
	return zstdMagic + string([]byte{0, (windowLog - 10) << 3}) + strings.Repeat("\x02\x00\x10"+string(c), blocks) + "\x01\x00\x00"
}

func b64(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }

func folded(s string, width int) string {
	return string(bytes.Join(slices.Collect(slices.Chunk([]byte(s), width)), []byte("\r\n "))) + "\n"
}

func wide(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func powerShell(s string) string { return wide(binary.LittleEndian, bom+s) }
func naive(s string) string      { return strings.ReplaceAll(s, "\n", "\r\n") }
func unix2dos(s string) string   { return naive(strings.ReplaceAll(s, "\r\n", "\n")) }

func part(kind, body string) string { return "Content-Type: " + kind + "\n\n" + body }

func multi(boundary string, parts ...string) string {
	s := "MIME-Version: 1.0\nContent-Type: multipart/mixed;\n boundary=\"" + boundary + "\"\n"
	for _, p := range parts {
		s += "\n--" + boundary + "\n" + p
	}
	return s + "\n--" + boundary + "--\n"
}

func repeat(n int, wrap func(string) string, s string) string {
	for range n {
		s = wrap(s)
	}
	return s
}

func unwrap(s string, keyFiles ...string) (*Result, error) {
	return Unwrap([]byte(s), Options{MaxSize: 8 << 20, KeyFiles: keyFiles})
}

func wrapped() map[string]string {
	script := part("text/x-shellscript", "#!/bin/sh\n")
	quoted := written(bundle, func(w io.Writer) io.WriteCloser {
		q := quotedprintable.NewWriter(w)
		q.Binary = true
		return q
	})
	return map[string]string{
		"plain":                   bundle,
		"padded":                  bundle + "\x00\x00 \x00\n",
		"BOM and blank lines":     bom + "\r\n \n" + bundle,
		"gzip":                    gz(bundle),
		"gzip padded":             gz(bundle) + "\n\x00\x00",
		"gzip members":            gz(bundle[:5]) + gz("") + gz(bundle[5:]),
		"zstd":                    zst(bundle),
		"zstd padded":             zst(bundle) + "\n",
		"zstd frames":             "\x50\x2a\x4d\x18\x01\x00\x00\x00." + zst(bundle[:5]) + zst(bundle[5:]) + "\x00\x00\x00\x00\x00",
		"base64 twice":            b64(b64(bundle) + "\n"),
		"base64 folded":           folded(b64(gz(bundle)), 7) + "\x00",
		"base64 for URLs":         base64.RawURLEncoding.EncodeToString([]byte(gz(bundle))),
		"base64 in pieces":        b64(bundle[:31]) + b64(bundle[31:]),
		"UTF-16":                  powerShell(bundle),
		"UTF-16 big-endian":       wide(binary.BigEndian, bom+bundle),
		"UTF-16 with no BOM":      wide(binary.LittleEndian, bundle),
		"UTF-16 less its NUL":     strings.TrimSuffix(powerShell(bundle), "\x00"),
		"UTF-16 padded":           powerShell(bundle) + "\r\n\x00",
		"UTF-16 of base64":        powerShell(naive(b64(gz(bundle)) + "\n")),
		"MIME":                    "From nobody Thu Jan  1 00:00:00 1970\n" + multi("b", script, part("Application/X-Textar; charset=utf-8", bundle), script),
		"MIME nested":             gz(multi("b", multi("c", script), multi("d", part(mediaType, bundle)))),
		"MIME base64":             naive(multi("b", "Content-Transfer-Encoding: base64\n"+part(mediaType, b64(gz(bundle))))),
		"MIME quoted":             multi("b", "Content-Transfer-Encoding: quoted-printable\n"+part(mediaType, quoted)),
		"MIME text/plain":         multi("b", script, part("text/plain", "hello\n"), part("text/plain", bundle)),
		"MIME of a wrong type":    gz(multi("b", part("text/cloud-config", "\n"+bundle), script)),
		"MIME type beats content": multi("b", part("text/plain", "-----BEGIN PGP MESSAGE-----\n"), part(mediaType, bundle)),
		"MIME of no type":         multi("b", "\n"+bundle),
		"MIME text, armored":      multi("b", "Content-Transfer-Encoding: base64\n"+part("text/x-shellscript", folded(b64(b64(gz(bundle))), 76))),
		"MIME text, quoted":       multi("b", "Content-Transfer-Encoding: quoted-printable\n"+part("text/plain", quoted)),
		"MIME of one part":        part(mediaType, bundle),
		"MIME with no newline":    strings.TrimSpace(multi("b", part(mediaType, bundle))),
		"eight layers":            repeat(8, gz, bundle),
	}
}

func TestUnwrap(t *testing.T) {
	for name, input := range wrapped() {
		if res, err := unwrap(input); err != nil || string(res.Data) != bundle || res.Sealed {
			t.Errorf("%s: got %+v, %v", name, res, err)
		}
	}
	if res, _ := unwrap(b64(gz(bundle))); !slices.Equal(res.Layers, []string{"base64", "gzip"}) {
		t.Errorf("layers = %q", res.Layers)
	}
}

func TestLargeBundle(t *testing.T) {
	large := magic + "}\n" + strings.Repeat("Xé😀\n", onePassSize/8+999)
	for _, input := range []string{b64(gz(zst(large))), powerShell(large), folded(b64(large), 77)} {
		if res, err := unwrap(input); err != nil || string(res.Data) != large || cap(res.Data) != len(large) {
			t.Errorf("%.8q: wrong content or capacity; error %v", input, err)
		}
	}
}

func TestPlainIsNotCopied(t *testing.T) {
	for _, start := range []string{"", bom + "\n"} {
		data := []byte(start + bundle)
		if res, err := Unwrap(data, Options{}); err != nil || &res.Data[0] != &data[len(start)] {
			t.Errorf("after %q: copied, or %v", start, err)
		}
	}
}

func TestTrimmedThenPadded(t *testing.T) {
	trimmed := strings.TrimSpace(bundle)
	for input, want := range map[string]string{
		trimmed + "\x00\x00":                           trimmed,
		trimmed + "\x00\n":                             trimmed + "\x00\n", // a NUL within a line is content
		strings.TrimRight(powerShell(bundle), padding): trimmed,
	} {
		if res, err := unwrap(input); err != nil || string(res.Data) != want {
			t.Errorf("%q: got %+v, %v", input, res, err)
		}
	}
}

func TestNotBundle(t *testing.T) {
	script := "#!/bin/sh\ncat <<EOF\n" + bundle + "EOF\n"
	for _, input := range []string{
		"", " \n", "\x00\x00\x00", bom, "{", "{}", script, "#cloud-config\nruncmd: [ls]\n", "key: value\n", "<powershell>dir</powershell>",
		`{"ignition":{"version":"3.4.0"},"x":"{\"format\":\"textar/1\"}"}`, `{"filename":"settings.json"}`,
		"plain words that happen to be base64 digits", "abcdefghijklmnopqrstu=x=!",
		multi("b", part("text/cloud-config", "#cloud-config\n")), "Content-Type: multipart/mixed\n\nbroken",
		multi("b", part("text/plain", script), part("text/plain", b64(gz(script))), part("image/png", bundle)),
		strings.TrimSuffix(multi("b", part("text/plain", script)), "--b--\n"),
	} {
		for _, form := range []string{input, gz(input), zst(input), b64(gz(input)), powerShell(input)} {
			if _, err := unwrap(form); !errors.Is(err, ErrNotBundle) {
				t.Errorf("%q as %.8q: got %v", input, form, err)
			}
		}
	}
	r := rand.NewChaCha8([32]byte{})
	for range 500 {
		noise := make([]byte, 90)
		_, _ = r.Read(noise)
		if _, err := unwrap(b64(string(noise))); !errors.Is(err, ErrNotBundle) {
			t.Errorf("base64 of %x: got %v", noise, err)
		}
	}
}

func TestPoorAttemptsReachTheParser(t *testing.T) {
	for _, input := range []string{
		`{"format": "textar/1"}`, `{"format":"textar/2"}`, "{\n  \"Format\" : \"textar/1\"\n}", `{“format”:“textar/1”}`,
		`{"encoding":"UTF-8","format":"textar/1"}`, `{"format":"tex`, bundle[len(magic)+2:],
	} {
		if res, err := unwrap(gz(input)); err != nil || string(res.Data) != input {
			t.Errorf("%q: got %v", input, err)
		}
	}
}

func wantDamaged(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || errors.Is(err, ErrNotBundle) || errors.Is(err, ErrTooLarge) || errors.Is(err, ErrNoKey) ||
		!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
		t.Errorf("got %v, want damage that says %q", err, want)
	}
}

func flipped(s string, i int) string { return s[:i] + string([]byte{s[i] ^ 1}) + s[i+1:] }

func TestDamaged(t *testing.T) {
	mixed := multi("b", part(mediaType, bundle))
	for _, c := range [][2]string{
		{flipped(gz(bundle), len(gz(bundle))-6), "gzip around the bundle is damaged"},
		{flipped(gz(mixed), len(gz(mixed))-6), "gzip around the bundle is damaged"},
		{flipped(zst(bundle), len(zst(bundle))-1), "zstd around the bundle is damaged"},
		{zst(bundle) + zstdMagic, "zstd around the bundle is cut short"},
		{gz(bundle) + "SECRET", "followed by other data"},
		{zst(bundle) + "SECRET", "followed by other data"},
		{gz(bundle) + strings.Repeat(gz(""), maxMembers), "too many parts"},
		{b64(bundle)[:60] + "!", "not base64"},
		{b64(bundle)[:61], "base64 around the bundle is cut short"},
		{powerShell(bundle) + "\x00\xd8a\x00", "half of a character"},
		{mixed[:len(mixed)-20], "MIME around the bundle is cut short"},
		{multi("b", part(mediaType, bundle), part(mediaType, bundle)), "more than one"},
		{multi("b", part("text/plain", bundle), part("text/plain", bundle)), "more than one"},
		{strings.TrimSuffix(multi("b", part("text/plain", bundle)), "--b--\n"), "MIME around the bundle is cut short"},
		{multi("b", part(mediaType, "SECRET")), "holds no bundle"},
		{multi("b", "SECRET\n"+part(mediaType, bundle)), "MIME around the bundle is damaged"},
		{repeat(9, gz, bundle), "more than 8 layers"},
	} {
		_, err := unwrap(c[0])
		wantDamaged(t, err, c[1])
	}
	for _, whole := range []string{gz(bundle), zst(bundle)} {
		for n := 4; n < len(whole); n++ {
			_, err := unwrap(whole[:n])
			wantDamaged(t, err, "cut short")
		}
	}
}

func TestTooLarge(t *testing.T) {
	const limit = 1 << 20
	fits := bundle + strings.Repeat("\n", limit-len(bundle))
	if _, err := Unwrap([]byte(gz(fits)), Options{MaxSize: limit}); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	for name, input := range map[string]string{
		"plain":       fits + "\n",
		"gzip":        gz(fits + "\n"),
		"NULs":        gz(strings.Repeat("\x00", 2*limit)),
		"blank lines": gz(strings.Repeat("\n", 2*limit)),
		"zstd":        zst(bundle) + zstdRun(20, 'X', 24<<10),
		"zstd window": zstdRun(30, 'X', 1),
	} {
		if _, err := Unwrap([]byte(input), Options{MaxSize: limit}); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestRepairs(t *testing.T) {
	const entry = `{"filename":"a"}` + "\nXa\r\n\n"
	withCR := magic + "}\n" + entry + signature
	declared := magic + `,"newlines":"\r\n"}` + "\n"
	allCRLF := unix2dos(declared+entry) + signature + signature
	for name, c := range map[string][2]string{
		"web form":              {naive(bundle), bundle},
		"twice":                 {naive(naive(bundle)), bundle},
		"CR in content":         {naive(withCR), withCR},
		"PowerShell":            {powerShell(unix2dos(bundle)), bundle},
		"MIME":                  {naive(multi("b", part(mediaType, bundle))), bundle},
		"declared":              {unix2dos(declared + entry + signature), declared + entry + signature},
		"CRLF, signed in shell": {unix2dos(allCRLF), allCRLF},
		"CRLF, converted again": {naive(allCRLF), allCRLF},
		"signed with its BOM":   {bom + bundle, bom + bundle},
	} {
		res, err := unwrap(c[0])
		if err != nil || !slices.ContainsFunc(slices.Collect(res.Repairs()), func(form []byte) bool { return string(form) == c[1] }) {
			t.Errorf("%s: the signed form is not among the repairs; error %v", name, err)
		}
	}
	res, _ := unwrap(withCR)
	if forms := slices.Collect(res.Repairs()); forms != nil {
		t.Errorf("a clean bundle has the repairs %q", forms)
	}
}

// FuzzUnwrap checks the limits, that one more layer changes nothing, and that a
// repair touches only CRs and the byte order mark.
func FuzzUnwrap(f *testing.F) {
	for _, input := range wrapped() {
		f.Add([]byte(input))
	}
	for _, input := range []string{naive(bundle), bom + naive(naive(bundle)), "#!/bin/sh\n", gz("#cloud-config\n")} {
		f.Add([]byte(input))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		const limit = 1 << 16
		res, err := Unwrap(data, Options{MaxSize: limit})
		if foreign := Foreign(data, Options{MaxSize: limit}); foreign != errors.Is(err, ErrNotBundle) {
			t.Fatalf("Foreign is %v, and the error %v", foreign, err)
		}
		if err != nil {
			return
		}
		if len(res.Data) > limit || len(res.Layers) > maxLayers || !bytes.HasPrefix(res.Data, []byte("{")) {
			t.Fatalf("got %d bytes from %q: %.20q", len(res.Data), res.Layers, res.Data)
		}
		if len(res.Layers) < maxLayers && len(data) >= 12 {
			if again, err := Unwrap([]byte(b64(string(data))), Options{}); err != nil || !bytes.Equal(again.Data, res.Data) {
				t.Fatalf("in base64 it gives %+v, %v", again, err)
			}
		}
		bare := func(b []byte) string { return strings.ReplaceAll(strings.TrimPrefix(string(b), bom), "\r", "") }
		for form := range res.Repairs() {
			if bytes.Equal(form, res.Data) || bare(form) != bare(res.Data) {
				t.Fatalf("%q is repaired to %q", res.Data, form)
			}
		}
	})
}

func BenchmarkUnwrap(b *testing.B) {
	noise := make([]byte, 75e6)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	large := magic + "}\n" + b64(string(noise))
	for _, c := range []struct {
		name  string
		input func() string
		want  error
	}{
		{"gzip-100MB", func() string { return gz(large) }, nil},
		{"base64-100MB", func() string { return b64(large) }, nil},
		{"gzip-bomb", func() string { return gz(bundle) + strings.Repeat(gz(strings.Repeat("X", 16<<20)), 192) }, ErrTooLarge},
		{"zstd-bomb", func() string { return zst(bundle) + zstdRun(27, 'X', 24<<10) }, ErrTooLarge},
		{"zstd-bomb-of-base64", func() string { return zstdRun(27, 'A', 24<<10) }, ErrTooLarge},
		{"zstd-bomb-of-blanks", func() string { return zstdRun(27, '\n', 24<<10) }, ErrTooLarge},
	} {
		b.Run(c.name, func(b *testing.B) {
			input := []byte(c.input())
			b.ReportAllocs()
			for b.Loop() {
				if _, err := Unwrap(input, Options{MaxSize: 256 << 20}); !errors.Is(err, c.want) {
					b.Fatal(err)
				}
			}
		})
	}
}
