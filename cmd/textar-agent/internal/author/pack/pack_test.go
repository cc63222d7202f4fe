package pack

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

func written(t *testing.T, p *Packer) map[string]*textar.Entry {
	t.Helper()
	b, err := p.Bundle(textar.Control{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	entries := map[string]*textar.Entry{}
	for _, e := range b.Entries {
		entries[e.Name] = e
	}
	return entries
}

func TestContentRoundTrips(t *testing.T) {
	files := map[string]struct {
		content string
		asText  bool
	}{
		"text":       {"one\n\n  two \n", true},
		"empty":      {"", true},
		"header":     {"{\"filename\":\"x\"}\n", true},
		"long":       {strings.Repeat("x", 5000) + "\n", true},
		"naïve name": {"é\n", true},
		"longer":     {strings.Repeat("x", 2<<20) + "\n", false},
		"no newline": {"one", false},
		"crlf":       {"one\r\ntwo\r\n", false},
		"binary":     {"\x00\xff\n", false},
	}
	dir := t.TempDir()
	for name, f := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(f.content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	var p Packer
	if err := p.AddDir(dir); err != nil {
		t.Fatal(err)
	}
	entries := written(t, &p)
	for name, f := range files {
		e := entries[name]
		if e == nil || string(e.Bytes()) != f.content || (e.Encoding != textar.Base64) != f.asText {
			t.Errorf("%s did not come back as it went in", name)
		}
	}
}

func TestFileThatCannotBeRead(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "a")
	if err := os.WriteFile(file, nil, 0o644); err != nil {
		t.Fatal(err)
	}
	var p Packer
	if err := p.AddDir(dir); err != nil {
		t.Fatal(err)
	}
	// Root reads a file of any mode, so take it away instead.
	if err := os.Remove(file); err != nil {
		t.Fatal(err)
	}
	if _, err := p.Bundle(textar.Control{}, nil); err == nil || !strings.Contains(err.Error(), "a: cannot read it") {
		t.Errorf("got %v", err)
	}
}

func tarOf(t *testing.T, headers ...tar.Header) []byte {
	t.Helper()
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	for _, h := range headers {
		if err := w.WriteHeader(&h); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func TestArchiveAttributes(t *testing.T) {
	data := tarOf(t,
		tar.Header{Name: "home/", Typeflag: tar.TypeDir, Mode: 0o755, Uname: "root"},
		tar.Header{Name: "home/www/", Typeflag: tar.TypeDir, Mode: 0o755, Uname: "www"},
		tar.Header{Name: "home/www/a", Mode: 0o640, Uname: "www", PAXRecords: map[string]string{
			"SCHILY.xattr.user.text": "kept", "SCHILY.xattr.user.binary": "\xff",
		}},
		tar.Header{Name: "big", Mode: 0o644, PAXRecords: map[string]string{"SCHILY.xattr.user.big": strings.Repeat("x", 5000)}},
	)
	for _, owners := range []bool{false, true} {
		p := Packer{Owners: owners}
		if err := p.AddFile("a.tar", data, nil); err != nil {
			t.Fatal(err)
		}
		entries := written(t, &p)
		a := entries["home/www/a"]
		if entries["home"] != nil || (entries["home/www"] != nil) != owners || (a.Owner == "www") != owners {
			t.Errorf("owners=%v: wrong directories or owner in %v", owners, entries)
		}
		if a.Mode != 0o640 || len(a.Xattrs) != 1 || a.Xattrs["user.text"] != "kept" {
			t.Errorf("got %+v", a.Header)
		}
		warnings := strings.Join(p.Warnings(), "\n")
		if !strings.Contains(warnings, "not text") || !strings.Contains(warnings, "too large") || strings.Contains(warnings, "--owners") == owners {
			t.Errorf("owners=%v: warnings:\n%s", owners, warnings)
		}
	}
}

func TestArchiveMemberBeneathLink(t *testing.T) {
	err := new(Packer).AddFile("a.tar", tarOf(t,
		tar.Header{Name: "lib", Typeflag: tar.TypeSymlink, Linkname: "usr/lib"},
		tar.Header{Name: "lib/a"},
	), nil)
	if err == nil || !strings.Contains(err.Error(), "a.tar (lib): other members lie beneath it") {
		t.Errorf("got %v", err)
	}
}

func TestFreshness(t *testing.T) {
	now := time.Date(2030, 1, 1, 12, 0, 0, 5, time.UTC)
	for _, tt := range []struct {
		in            Freshness
		date, expires string
		warnings      int
	}{
		{Freshness{}, "", "", 0},
		{Freshness{Date: "now", SourceDateEpoch: "1"}, "2030-01-01T12:00:00Z", "", 0},
		{Freshness{Date: "2029-06-01T02:00:00+02:00"}, "2029-06-01T00:00:00Z", "", 0},
		{Freshness{Date: "2040-01-01"}, "2040-01-01T00:00:00Z", "", 1},
		{Freshness{Expires: "1d12h"}, "", "2030-01-03T00:00:00Z", 0},
		{Freshness{Expires: "2031-01-01"}, "", "2031-01-01T00:00:00Z", 0},
		{Freshness{SourceDateEpoch: "0", Expires: "90m"}, "1970-01-01T00:00:00Z", "1970-01-01T01:30:00Z", 1},
	} {
		c, warnings, err := tt.in.Control(now)
		text := func(t time.Time) string {
			if t.IsZero() {
				return ""
			}
			return t.Format(time.RFC3339Nano)
		}
		if err != nil || text(c.CreationDate) != tt.date || text(c.Expires) != tt.expires || len(warnings) != tt.warnings {
			t.Errorf("%+v: got %+v, %q, %v", tt.in, c, warnings, err)
		}
	}
	for _, bad := range []Freshness{{Date: "0001-01-01"}, {Expires: "30"}, {Expires: "d"}, {Expires: "999999999d"}, {SourceDateEpoch: "-1"}} {
		if _, _, err := bad.Control(now); err == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
}

func FuzzFlags(f *testing.F) {
	for _, seed := range []string{"text/x-shellscript=a.sh", `application/x-tar; dest="/a;b"=a.tar`, "1d12h", "2030-01-31"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, arg string) {
		if e, err := ParseEntry(arg); err == nil && (!e.Type.IsMIME() || !strings.HasSuffix(arg, "="+e.File)) {
			t.Errorf("got %+v", e)
		}
		if c, _, err := (Freshness{Expires: arg}).Control(time.Unix(1e9, 0)); err == nil && c.Expires.IsZero() != (arg == "") {
			t.Error("the expiry was lost")
		}
	})
}

func TestSamples(t *testing.T) {
	const dir = "../../../../../../shared/samples"
	sums, err := os.ReadFile(filepath.Join(dir, "app.sha256"))
	if err != nil {
		t.Skip("the sample archives are not beside the repository")
	}
	for _, sample := range []string{"app.ponzu", "app-both.cimabafiaw", "app-no-index.cimabafiaw", "app-no-streaming.cimabafiaw"} {
		data, err := os.ReadFile(filepath.Join(dir, sample))
		if err != nil {
			t.Fatal(err)
		}
		var p Packer
		if err := p.AddFile("a.tar", data, nil); err != nil {
			t.Fatalf("%s: %v", sample, err)
		}
		entries := written(t, &p)
		for line := range strings.Lines(string(sums)) {
			sum, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
			if e := entries[strings.TrimPrefix(name, "./")]; e == nil || fmt.Sprintf("%x", sha256.Sum256(e.Bytes())) != sum {
				t.Errorf("%s: %s is missing or differs", sample, name)
			}
		}
	}
}
