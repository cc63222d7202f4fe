package pack

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/textaragent/textar-agent/textar"
)

func packFile(name, content string) (*Bundle, error) {
	var p Packer
	if err := p.AddFile(name, []byte(content), nil); err != nil {
		return nil, err
	}
	return p.Bundle(textar.Control{}, nil)
}

// asSaved returns text as editors and shells may save it.
func asSaved(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)
	first, rest, _ := strings.Cut(crlf, "\r\n")
	return map[string]string{
		"plain": text, "BOM": "\ufeff" + text, "UTF-16LE": little, "UTF-16BE": big, "CRLF": crlf,
		"CRLF on later lines": first + "\n" + rest, "no last newline": strings.TrimSuffix(text, "\n"),
	}
}

func gzipped(text string) string {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	_, _ = w.Write([]byte(text))
	w.Close()
	return buf.String()
}

func TestTypeIsToldHoweverTheFileWasSaved(t *testing.T) {
	const jinja = "## template: jinja\n"
	for _, tt := range []struct {
		name, content string
		want          textar.Type
	}{
		{"a", "#cloud-config\nhostname: é\n", typeCloudConfig},
		{"a.sh", "\n#cloud-config \nhostname: a\n", typeCloudConfig},
		{"a.yaml", "---\n#cloud-config\nhostname: a\n", typeCloudConfig},
		{"user-data.yml", "hostname: a\n", typeCloudConfig},
		{"a", jinja + "#cloud-config\nhostname: {{ v1.local_hostname }}\n", typeCloudConfig},
		{"a", "##template:Jinja\n{% set a = 1 %}\n#!/bin/sh\n", typeScript},
		{"a", "#!/usr/bin/python3\nprint()\n", typeScript},
		{"a.sh", "echo a\necho b\n", typeScript},
		{"a.sh", "#include <stdio.h> is what we look for\ntrue\n", typeScript},
		{"a", jinja + "#cloud-boothook\n#!/bin/sh\n", typeBoothook},
		{"a@.service", "[Service]\nExecStart=/bin/true\n", typeUnit},
		{"a.timer", jinja + "[Timer]\n", typeUnit},
		{"ssh.service.d/a.conf", "[Service]\nNice=1\n", typeUnit},
		{"service.d/a.conf", "[Service]\nNice=1\n", typeUnit},
		{"network-config", "#cloud-config\nversion: 2\n", typeNetwork},
		{"50-lan.yaml", "# the LAN\nnetwork:\n  version: 2\n", typeNetwork},
		{"a.yaml", jinja + "version: 1\nconfig:\n- type: physical\n", typeNetwork},
		{"a", "MeTaSt00r300000001\n", typeMetastore},
	} {
		for how, content := range asSaved(tt.content) {
			b, err := packFile(tt.name, content)
			if err != nil {
				t.Errorf("%s, %q, %s: %v", tt.name, tt.content, how, err)
			} else if e := b.Entries[0]; e.Name != tt.name || e.Type != tt.want || string(e.Bytes()) != tt.content || e.Encoding != textar.Prefixed {
				t.Errorf("%s, %s: got %s of type %s with %q", tt.name, how, e.Name, e.Type, e.Bytes())
			}
		}
	}
}

func TestTypeThatCannotBeTold(t *testing.T) {
	for name, content := range map[string]string{
		"compose.yaml": "version: '3'\nservices: {}\n", "a.py": "print()\n", "a.conf": "[Service]\n", "conf.d/a.conf": "a\n",
		"a.j2": "## template: jinja\n", "user-data": "echo a\n", "a.bin": "\x00\x01", "b": "#cloud-configs\n",
	} {
		if _, err := packFile(name, content); !errors.Is(err, ErrUnknownType) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestScriptContent(t *testing.T) {
	for content, want := range map[string]string{
		"#!/bin/sh\nexit\n\x1f\x8b\r\n\x00": "#!/bin/sh\nexit\n\x1f\x8b\r\n\x00", // a payload is left alone
		"#!/bin/sh\r\necho \xe9\r\n":        "#!/bin/sh\necho \xe9\n",
		"#!/bin/sh\rtrue\r":                 "#!/bin/sh\ntrue\n",
		"\n  #!/bin/bash\ntrue\n":           "#!/bin/bash\n\ntrue\n",
		gzipped("#!/bin/sh\n"):              "#!/bin/sh\n",
	} {
		if b, err := packFile("a", content); err != nil || string(b.Entries[0].Bytes()) != want {
			t.Errorf("%q did not become %q: %v", content, want, err)
		}
	}
}

func TestZipWithAPrefix(t *testing.T) {
	var buf bytes.Buffer
	w := zip.NewWriter(&buf)
	for _, name := range []string{"etc/motd", "__MACOSX/etc/._motd"} {
		f, _ := w.Create(name)
		_, _ = f.Write([]byte("Welcome.\n"))
	}
	w.Close()
	for _, tt := range []struct{ name, prefix, want string }{
		{"setup.exe", "MZ\x90\x00", "etc/motd"},
		{"site.zip", "#!/bin/sh\n", "etc/motd"},
		{"app.pyz", "#!/usr/bin/python3\n", "app.pyz"},
	} {
		if b, err := packFile(tt.name, tt.prefix+buf.String()); err != nil || len(b.Entries) != 1 || b.Entries[0].Name != tt.want {
			t.Errorf("%s did not give just %s: %v", tt.name, tt.want, err)
		}
	}
}

func message(parts ...string) string {
	return "Content-Type: multipart/mixed; boundary=\"//\"\nMIME-Version: 1.0\n\n--//\n" + strings.Join(parts, "\n--//\n") + "\n--//--\n"
}

func TestMessageBecomesItsParts(t *testing.T) {
	encoded := func(s string) string {
		return "Content-Transfer-Encoding: base64\n\n" + base64.StdEncoding.EncodeToString([]byte(s))
	}
	text := message(
		"Content-Type: text/cloud-config; charset=\"us-ascii\"\nContent-Disposition: attachment; filename=\"a.txt\"\n\nhostname: a\nfqdn: b\n",
		"Content-Type: text/x-shellscript-per-boot\nContent-Disposition: attachment; filename=\"../a.txt\"\n"+encoded("echo a\r\n"),
		"Content-Type: text/plain\n\n#!/bin/sh",
		"Content-Type: text/plain\n\n",
		"Content-Type: text/x-shellscript\nContent-Transfer-Encoding: quoted-printable\n\n#cloud-config\na: b=3Dc\n",
		"Content-Type: application/x-gzip\n"+encoded(gzipped("#cloud-boothook\n")),
		"Content-Type: multipart/mixed; boundary=in\n\n--in\nContent-Type: text/jinja2\n\n## template: jinja\n#!/bin/sh\n--in--",
	)
	want := []string{
		"a.txt text/cloud-config hostname: a\nfqdn: b\n",
		"part-002-a.txt text/x-shellscript-per-boot echo a\n",
		"part-003 text/x-shellscript #!/bin/sh\n",
		"part-005 text/cloud-config #cloud-config\na: b=c\n",
		"part-006 text/cloud-boothook #cloud-boothook\n",
		"part-007 text/x-shellscript ## template: jinja\n#!/bin/sh\n",
	}
	forms := asSaved(text)
	forms["gzip"], forms["open last boundary"] = gzipped(text), strings.TrimSuffix(text, "--\n")
	forms["mixed line ends"] = strings.Replace(text, "--//\n", "--//\r\n", 1)
	for how, content := range forms {
		b, err := packFile("user-data", content)
		if err != nil {
			t.Errorf("%s: %v", how, err)
			continue
		}
		var got []string
		for _, e := range b.Entries {
			got = append(got, e.Name+" "+string(e.Type)+" "+string(e.Bytes()))
		}
		if !slices.Equal(got, want) {
			t.Fatalf("%s: got %q", how, got)
		}
		if place := b.SourceOfLine(b.Entries[0].ContentLine(2)); place != (Place{"user-data", 9}) && how != "gzip" {
			t.Errorf("%s: fqdn is at %v", how, place)
		}
		if place := b.Source(b.Entries[1], 1); place != (Place{"user-data (a.txt)", 1}) {
			t.Errorf("%s: the encoded script is at %v", how, place)
		}
	}
}

func TestBadUserData(t *testing.T) {
	for content, want := range map[string]string{
		strings.TrimSuffix(message("\n#!/bin/sh\n"), "--//--\n"):     "cut short",
		strings.ReplaceAll(message("\n#!/bin/sh\n"), `"//"`, "typo"): "boundary",
		message("Content-Type: text/x-include-url\n\nhttps://a"):     "user-data (part-001): an #include",
		message("Content-Type: text/plain\n\nhello"):                 "cannot tell the type of this part",
		message("Content-Type: signature/signify\n\nhello"):          "cannot be that of an entry",
		message("Content-Transfer-Encoding: base64\n\n!"):            "not valid base64",
		message(slices.Repeat([]string{"\n#!"}, maxParts+1)...):      "more than 1000 parts",
		"#\x00!\x00/\x00":                      "UTF-16 with no byte order mark",
		gzipped(message("\n#!/bin/sh\n"))[:30]: "cut short",
	} {
		if _, err := packFile("user-data", content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q: got %v, want %q", content, err, want)
		}
	}
}

func TestLint(t *testing.T) {
	for _, tt := range []struct {
		entryType     textar.Type
		content, want string
	}{
		{"text/x-shellscipt", "true\n", "mean text/x-shellscript?"},
		{"text/x-shellscript-perboot", "#!/bin/sh\n", "mean text/x-shellscript-per-boot?"},
		{"text/x-cloud-config", "a: b\n", "mean text/cloud-config?"},
		{"text/x-sh", "true\n", "mean text/x-shellscript?"},
		{"text/plain", "#cloud-config\n", "mean text/cloud-config?"},
		{"application/gzip", "\x1f\x8b", "mean application/x-tar?"},
		{typeScript, "#cloud-config\n", "looks like text/cloud-config"},
		{typeCloudConfig, "#!/bin/sh\n", "looks like text/x-shellscript"},
		{textar.TypeFile, "#!/bin/sh\nmkdir app\r\n", "CRLF"},
		{textar.TypeFile, "\ufeff#!/bin/sh\n", "byte order mark"},
		{textar.TypeFile, "#!/bin/sh\nexit\n\x00\r\n", ""},
		{textar.TypeFile, "text\r\n", ""},
		{typeBoothook, "#!/bin/sh\n", ""},
		{"text/x-sysctl", "vm.swappiness = 1\n", ""},
	} {
		p := Packer{pending: []pendingEntry{input{name: "a"}.entry(tt.entryType, "a", []byte(tt.content))}}
		b, err := p.Bundle(textar.Control{}, nil)
		if err != nil {
			t.Fatal(err)
		}
		if got := Lint(b.Bundle); (len(got) == 0) != (tt.want == "") || len(got) > 0 && !strings.Contains(got[0].Msg, tt.want) {
			t.Errorf("%s, %q: got %v", tt.entryType, tt.content, got)
		}
	}
}

func FuzzInput(f *testing.F) {
	f.Add("a", message("Content-Type: text/plain\n\n#!/bin/sh\r\n", "Content-Transfer-Encoding: base64\n\nIyE="))
	f.Add("a.service.d/b.conf", "## template: jinja\n[Unit]")
	f.Fuzz(func(t *testing.T, name, content string) {
		b, err := packFile(name, content)
		if err == nil && len(b.Entries) != len(b.pending) {
			t.Errorf("%d pending entries became %d entries", len(b.pending), len(b.Entries))
		}
	})
}
