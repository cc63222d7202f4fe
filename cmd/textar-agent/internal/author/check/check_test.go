package check

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

const firstLine = `{"format":"textar/1"}` + "\n"

// entry returns the text of an entry. fields is more JSON for its header.
func entry(name, fields string, lines ...string) string {
	text := fmt.Sprintf("{\"filename\":%q%s}\n", name, fields)
	for _, line := range lines {
		text += "X" + line + "\n"
	}
	return text + "\n"
}

const cloudConfig = `,"type":"text/cloud-config"`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantFindings compares findings with texts in which "…" stands for any wording.
func wantFindings(t *testing.T, found []Finding, want ...string) {
	t.Helper()
	if !slices.EqualFunc(found, want, func(f Finding, text string) bool {
		start, part, _ := strings.Cut(text, "…")
		rest, ok := strings.CutPrefix(f.String(), start)
		return ok && strings.Contains(rest, part)
	}) {
		t.Errorf("got %q, want %q", found, want)
	}
}

func gzipped(t *testing.T, text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write([]byte(text))
	must(t, errors.Join(err, w.Close()))
	return out.String()
}

func TestUserData(t *testing.T) {
	typo := firstLine + entry("c", cloudConfig, "#cloud-config", "runcmds: [a]")
	script := firstLine + entry("run", `,"aclunix":"0755"`, "#!/bin/sh", "true")
	windows := func(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") }
	for name, c := range map[string]struct {
		data string
		want []string
	}{
		"no mistake":       {script, nil},
		"a near miss":      {typo, []string{"b:4:2: c: …runcmd"}},
		"inside a wrapper": {base64.StdEncoding.EncodeToString([]byte(gzipped(t, typo))), []string{"b:4:2: c: …runcmd"}},
		"in base64": {
			firstLine + `{"filename":"c","base64":true` + cloudConfig + "}\n" + base64.StdEncoding.EncodeToString([]byte("#cloud-config\nruncmds: [a]\n")) + "\n\n",
			[]string{"b:2: c, line 2: …runcmd"},
		},
		"no bundle":        {"hello", []string{"b: …not a textar bundle"}},
		"a damaged header": {firstLine + "{\"filename\":\n", []string{"b:2…"}},
		"sealed":           {"age-encryption.org/v1\n", []string{"b: …--identity"}},
		"in order of place": {
			firstLine + entry("a", `,"type":"text/x-unheard-of"`) + entry("c", cloudConfig, "runcmds: [a]"),
			[]string{"b:2: warning: a: …", "b:5:2: c: …runcmd"},
		},
		"what some policy allows": {firstLine + entry("a", `,"aclunix":"4755"`), nil},
		"Windows line ends":       {firstLine + entry("run", `,"aclunix":"0755"`, "#!/bin/sh\r"), []string{"b:2: warning: run: …line ends"}},
		"converted after signing": {windows(string(testsign.New(t).Sign([]byte(script)))), nil},
	} {
		t.Run(name, func(t *testing.T) {
			found, err := New().UserData(t.Context(), "b", []byte(c.data))
			must(t, err)
			wantFindings(t, found, c.want...)
		})
	}
}

func TestAPolicysRulesCountButNotItsSigners(t *testing.T) {
	pol, err := policy.Parse("policy.yaml", fmt.Appendf(nil, `version: 1
keys: [{key: %s}]
signatures: {audience: web}
files: {deny: [etc/shadow]}
entries: {unhandled: reject}
handlers: {allow: [text/x-unheard-of]}
`, testsign.New(t).Public()))
	must(t, err)
	c := New()
	c.UseRules(pol)
	found, err := c.UserData(t.Context(), "b", []byte(firstLine+entry("etc/motd", "")+entry("etc/shadow", "")+entry("a", `,"aclunix":"4755"`)+
		entry("s", `,"type":"text/x-shellscript"`, "true")))
	must(t, err)
	wantFindings(t, found, "b:4: etc/shadow: …files.deny", "b:6: a: …files.setuid", "b:8: s: …handlers.allow")
}

func TestFindingsOfWhatWasPackedAreInItsFiles(t *testing.T) {
	for name, c := range map[string]struct{ content, want string }{
		"text":               {"#cloud-config\n\nusers:\n  - shel: a\n    name: a\n", "c.yaml:4:5: users…shell"},
		"stored with base64": {"#cloud-config\n\nruncmds: [a]", "c.yaml:3…runcmd"},
	} {
		t.Run(name, func(t *testing.T) {
			var p pack.Packer
			must(t, errors.Join(p.AddFile("first.sh", []byte("#!/bin/sh\ntrue\n"), nil), p.AddFile("c.yaml", []byte(c.content), nil)))
			bundle, err := p.Bundle(textar.Control{}, nil)
			must(t, err)
			found, err := New().Packed(t.Context(), bundle)
			must(t, err)
			wantFindings(t, found, c.want)
		})
	}
}

func TestCancellingIsAnErrorAndNoFinding(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if found, err := New().UserData(ctx, "b", []byte(firstLine+entry("c", cloudConfig, "{}"))); !errors.Is(err, context.Canceled) || found != nil {
		t.Errorf("got %q, %v", found, err)
	}
}

func TestFindingAsText(t *testing.T) {
	for want, f := range map[string]Finding{
		"f:1:2: e: m":                {File: "f", Line: 1, Column: 2, Entry: "e", Severity: Error, Message: "m"},
		"f: m":                       {File: "f", Column: 2, Severity: Error, Message: "m"},
		"warning: m":                 {Severity: Warning, Message: "m"},
		"f:1: warning: e, line 3: m": {File: "f", Line: 1, ContentLine: 3, Entry: "e", Severity: Warning, Message: "m"},
		`\x1b[2K: \a: m`:             {File: "\x1b[2K", Entry: "\a", Severity: Error, Message: "m"},
	} {
		if f.String() != want || f.Text() != strings.Replace(want, "warning: ", "", 1) {
			t.Errorf("got %s and %s, want %s", f, f.Text(), want)
		}
	}
	if errs, warnings := Count([]Finding{{Severity: Warning}, {Severity: Error}, {Severity: Warning}}); errs != 1 || warnings != 2 {
		t.Errorf("counted %d and %d", errs, warnings)
	}
}

func TestFromError(t *testing.T) {
	at := func(file string, line int, message string) Finding {
		return Finding{File: file, Line: line, Severity: Error, Message: message}
	}
	for _, c := range []struct {
		input, err string
		want       []Finding
	}{
		{"a", "a:3: b: c\na: d", []Finding{at("a", 3, "b: c"), at("a", 0, "d")}},
		{"dir", "dir/a: b", []Finding{at("dir/a", 0, "b")}},
		{"a: b:7", "a: b:7: c", []Finding{at("a: b:7", 0, "c")}},
		{"a", "no place", []Finding{at("a", 0, "no place")}},
	} {
		if got := FromError(c.input, errors.New(c.err)); !slices.Equal(got, c.want) {
			t.Errorf("%q gives %#v", c.err, got)
		}
	}
	wantFindings(t, FromError("a", fmt.Errorf("a: %w\nmore", pack.ErrUnknownType)), "a: cannot tell its type…#cloud-config")
}
