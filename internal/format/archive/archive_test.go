package archive

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func roomy() Options { return Options{MaxBytes: 64 << 20, MaxEntries: 1000} }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func contentOf(m Member) string { return string(must(io.ReadAll(m.Content.Open()))) }

// listing describes members as "a=text dir/ link->a hard=>a".
func listing(a *Archive) string {
	var parts []string
	for _, m := range a.Members {
		switch m.Kind {
		case File:
			parts = append(parts, m.Name+"="+contentOf(m))
		case Dir:
			parts = append(parts, m.Name+"/")
		case Symlink:
			parts = append(parts, m.Name+"->"+m.Target)
		case Hardlink:
			parts = append(parts, m.Name+"=>"+m.Target)
		case Special:
			parts = append(parts, m.Name+"!")
		case Entry:
			parts = append(parts, m.Name+":"+string(m.Entry.Type))
		}
	}
	return strings.Join(parts, " ")
}

// A readCase expects a listing, or part of an error.
type readCase struct {
	name            string
	data            []byte
	strip           int
	want, warn, err string
}

func runCases(t *testing.T, mediaType string, cases []readCase) {
	t.Helper()
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			opt := roomy()
			opt.MediaType, opt.Strip = mediaType, tc.strip
			a, err := Read(tc.data, opt)
			if tc.err != "" {
				if err == nil || !strings.Contains(err.Error(), tc.err) {
					t.Fatalf("error = %v, want one with %q", err, tc.err)
				}
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			if got := listing(a); got != tc.want {
				t.Errorf("members = %.300q, want %.300q", got, tc.want)
			}
			if got := strings.Join(a.Warnings, "\n"); !strings.Contains(got, tc.warn) || tc.warn == "" && got != "" {
				t.Errorf("warnings = %q, want %q", got, tc.warn)
			}
			opt.MediaType = ""
			if a, err := Read(tc.data, opt); err != nil || a.MediaType != mediaType {
				t.Errorf("by content: type %q, error %v", a.MediaType, err)
			}
		})
	}
}

// refusesEveryCut checks that no proper prefix of data passes for a whole archive.
func refusesEveryCut(t *testing.T, mediaType string, data []byte) {
	t.Helper()
	opt := roomy()
	opt.MediaType = mediaType
	must(Read(data, opt))
	for n := range len(data) {
		a, err := Read(data[:n], opt)
		// A plain tar that ends between two members is read, with a warning.
		if err == nil && (!isTar(data) || n%tarBlock != 0 || !strings.Contains(strings.Join(a.Warnings, ""), "no end marker")) {
			t.Fatalf("accepted the first %d of %d bytes", n, len(data))
		}
	}
}

func flip(data []byte, at string) []byte {
	data = bytes.Clone(data)
	data[bytes.Index(data, []byte(at))] ^= 1
	return data
}

// fuzzFormat checks what Read promises of any archive that it accepts.
func fuzzFormat(f *testing.F, mediaType string, cases []readCase) {
	for _, tc := range cases {
		if len(tc.data) < 64<<10 {
			f.Add(tc.data, uint8(tc.strip))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, strip uint8) {
		opt := Options{MediaType: mediaType, Strip: int(strip % 3), MaxBytes: 1 << 20, MaxEntries: 100}
		a, _ := Read(data, opt)
		if a.Bytes > opt.MaxBytes || a.Entries > opt.MaxEntries || len(a.Members) > a.Entries {
			t.Fatalf("%d members took %d bytes and %d entries", len(a.Members), a.Bytes, a.Entries)
		}
		kinds := map[string]Kind{}
		var total int64
		for _, m := range a.Members {
			if m.Kind == Entry {
				continue
			}
			if _, repeated := kinds[m.Name]; repeated || !fs.ValidPath(m.Name) {
				t.Fatalf("bad or repeated name %q", m.Name)
			}
			if kind, ok := kinds[m.Target]; m.Kind == Hardlink && (!ok || kind != File) {
				t.Fatalf("%q is a hard link to no earlier file", m.Name)
			}
			kinds[m.Name] = m.Kind
			if m.Kind == File {
				if int64(len(contentOf(m))) != m.Content.Size() {
					t.Fatalf("%q is not of its stated size", m.Name)
				}
				total += m.Content.Size()
			}
		}
		if total > a.Bytes && mediaType != "application/x-textar" { // whose declared CRLFs are longer than stored
			t.Fatalf("%d bytes of content counted as %d", total, a.Bytes)
		}
	})
}

func TestSamples(t *testing.T) {
	const dir = "../../../../shared/samples"
	sums, err := os.ReadFile(filepath.Join(dir, "app.sha256"))
	if err != nil {
		t.Skip("the sample archives are not here")
	}
	want := slices.Sorted(strings.Lines(string(sums)))
	for _, name := range []string{"app.ponzu", "app-both.cimabafiaw", "app-no-index.cimabafiaw", "app-no-streaming.cimabafiaw"} {
		t.Run(name, func(t *testing.T) {
			a, err := Read(must(os.ReadFile(filepath.Join(dir, name))), roomy())
			if err != nil {
				t.Fatal(err)
			}
			var got []string
			for _, m := range a.Members {
				if m.Kind == File {
					got = append(got, fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(contentOf(m))), m.Name))
				}
			}
			if slices.Sort(got); !slices.Equal(got, want) {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}

func TestUnknownContent(t *testing.T) {
	for _, data := range [][]byte{nil, []byte("hello\n"), []byte("key: value\n\n"), gzipped([]byte("hello"))} {
		if _, err := Read(data, roomy()); !errors.Is(err, ErrFormat) {
			t.Errorf("Read(%q) = %v, want ErrFormat", data, err)
		}
	}
}

func TestLimitsHoldInEveryFormat(t *testing.T) {
	text := strings.Repeat("x", 5000) + "\n"
	for name, data := range map[string][]byte{
		"tar":    tarOf(tarFile("a", text), tarFile("b", text)),
		"zip":    zipOf(zipFile("a", text), zipFile("b", text)),
		"car":    slices.Concat(carFile("a", text), carFile("b", text)),
		"ponzu":  ponzuOf("", ponzuText("a", text), ponzuText("b", text)),
		"cima":   cimaOf(cimaStreaming|cimaDeflate, "", cimaFile{name: "a", content: text}, cimaFile{name: "b", content: text}),
		"textar": textarOf(`{"filename":"a"}`, "X"+text, `{"filename":"b"}`, "X"+text),
	} {
		t.Run(name, func(t *testing.T) {
			a := must(Read(data, roomy()))
			if a.Bytes < 2*int64(len(text)) || a.Entries != 2 {
				t.Fatalf("took %d bytes and %d entries", a.Bytes, a.Entries)
			}
			if _, err := Read(data, Options{MaxBytes: a.Bytes, MaxEntries: 2}); err != nil {
				t.Errorf("at the limits: %v", err)
			}
			if _, err := Read(data, Options{MaxBytes: a.Bytes - 1, MaxEntries: 2}); !errors.Is(err, ErrTooLarge) {
				t.Errorf("a byte over: %v", err)
			}
			if _, err := Read(data, Options{MaxBytes: a.Bytes, MaxEntries: 1}); err == nil || !strings.Contains(err.Error(), "limit") {
				t.Errorf("an entry over: %v", err)
			}
			if got := must(Read(gzipped(data), roomy())); listing(got) != listing(a) {
				t.Error("differs when compressed as a whole")
			}
		})
	}
}

func TestDest(t *testing.T) {
	for _, tc := range []struct{ dir, value, want string }{
		{".", "/", "."}, {".", "/opt/app/", "opt/app"}, {".", "./opt//app", "opt/app"}, {"srv", "/opt", "srv/opt"},
		{".", "", ""}, {"srv", "..", ""}, {"srv", "/a/../../b", ""}, {".", "a\x00", ""},
	} {
		if got, err := Dest(tc.dir, tc.value); got != tc.want || (err != nil) != (tc.want == "") {
			t.Errorf("Dest(%q, %q) = %q, %v; want %q", tc.dir, tc.value, got, err, tc.want)
		}
	}
}
