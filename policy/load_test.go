package policy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	keyA = "RWQBAgMEBQYHCGFhYWFhYWFhYWFhYWFhYWFhYWFhYWFhYWFhYWFhYWFh"
	keyB = "RWQRAgMEBQYHCGJiYmFhYWFhYWFhYWFhYWFhYWFhYWFhYWFhYWFhYWFh"

	// minimal takes two lines, so what follows it starts at line 3.
	minimal = "version: 1\nkeys: [{key: " + keyA + "}]\n"

	complete = `version: 1
keys:
  - name: ops
    file: keys/ops.pub
  - name: web
    key: |
      untrusted comment: minisign public key
      ` + keyB + `
    paths: &web ["srv/www/**"]
    types: [Application/X-Tar]
signatures: {require: entries, threshold: 2, audience: prod}
entries: {skip: reject, unhandled: reject}
files:
  allow: *web
  deny: ["**/.git"]
  setuid: true
  xattr_namespaces: [user, security]
  protect_agent: false
handlers:
  allow: ["text/*"]
  timeout: 1h30m
  on_error: continue
  default_user: admin
  plugins:
    - types: [application/vnd.example.thing]
      exec: [/usr/bin/thing, load, -, 010, ""]
      check: [/usr/bin/thing, lint]
decrypt:
  - file: host.key
boot:
  sources: [nocloud, {file: /b.textar}, {url: "https://example.com/b"}, {name: ec2, endpoint: "http://127.0.0.1:1"}]
  timeout: 90
  updates: apply
  grow_root: true
  host_keys: keep
  retry_failed: false
platform: {network: platform, hostname: true, ssh_keys: true, facts: true, ntp: none}
limits: {bundle_size: 1.5GB, entries: 1_000}
`
)

// policyIn writes the files into a new directory, and returns its policy.yaml.
func policyIn(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return filepath.Join(dir, "policy.yaml")
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustParse(t testing.TB, text string) *Policy {
	t.Helper()
	p, err := Parse("policy.yaml", []byte(text))
	must(t, err)
	return p
}

// wantError checks that err holds the text, or for "" that it is nil.
func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

// settings drops what depends on where the policy is and on its keys.
func settings(p *Policy) Policy {
	s := *p
	s.Keys, s.sources, s.file, s.rotationFile, s.inMemory = nil, nil, "", "", false
	return s
}

func TestEverySetting(t *testing.T) {
	path := policyIn(t, map[string]string{"policy.yaml": complete, "keys/ops.pub": keyA})
	dir := filepath.Dir(path)
	t.Chdir(dir)
	p, err := Load("policy.yaml")
	must(t, err)

	want := Policy{
		Signatures: Signatures{Require: RequireEntries, Threshold: 2, Audience: "prod"},
		Entries:    Entries{true, true},
		Files:      Files{[]string{"srv/www/**"}, []string{"**/.git"}, true, []string{"user", "security"}, false},
		Handlers: Handlers{[]string{"text/*"}, 90 * time.Minute, true, "admin", []Plugin{{
			[]string{"application/vnd.example.thing"}, []string{"/usr/bin/thing", "load", "-", "010", ""}, []string{"/usr/bin/thing", "lint"},
		}}},
		Decrypt: []string{dir + "/host.key"},
		Boot: Boot{[]Source{{Name: "nocloud"}, {File: "/b.textar"}, {URL: "https://example.com/b"}, {Name: "ec2", Endpoint: "http://127.0.0.1:1"}},
			90 * time.Second, true, true, HostKeysKeep, true},
		Platform: Platform{NetworkPlatform, true, true, true, NTPNone},
		Limits:   Limits{1_500_000_000, 1000},
	}
	if got := settings(p); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	ops, web := p.Keys[0], p.Keys[1]
	if ops.Limited() || ops.Public[0].Text() != keyA || web.Public[0].Text() != keyB || web.Types[0] != "application/x-tar" || web.Paths[0] != "srv/www/**" {
		t.Errorf("keys are %+v", p.Keys)
	}
	if got, want := p.OwnFiles(), []string{dir + "/host.key", dir + "/keys/ops.pub", dir + "/policy.d", path, path + ".rotation"}; !slices.Equal(got, want) {
		t.Errorf("own files are %q, want %q", got, want)
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{"256MiB": 256 << 20, "1GB": 1e9, "4096": 4096, "64 KiB": 65536, "1.1kB": 1100, "8GiB": 8 << 30, "5B": 5} {
		if got := mustParse(t, minimal+"limits: {bundle_size: "+text+"}").Limits.BundleSize; got != want {
			t.Errorf("%s is %d, want %d", text, got, want)
		}
	}
}

func TestEmptyLimitsLimit(t *testing.T) {
	for _, limit := range []string{"paths: []", "paths: ", "paths: null", "paths: ~", "types: []", "types: "} {
		p := mustParse(t, "version: 1\nkeys:\n  - key: "+keyA+"\n    "+limit+"\n")
		if !p.Keys[0].Limited() || !p.Limited(p.TrustedKeys()[0]) {
			t.Errorf("%q leaves the key unlimited", limit)
		}
	}
}

func TestPolicyAsPeopleSaveIt(t *testing.T) {
	crlf := strings.ReplaceAll(complete, "\n", "\r\n")
	var little, big []byte
	for _, u := range utf16.Encode([]rune("\ufeff" + crlf)) {
		little, big = append(little, byte(u), byte(u>>8)), append(big, byte(u>>8), byte(u))
	}
	path := policyIn(t, map[string]string{"keys/ops.pub": "\ufeff" + keyA + " \r\n"})
	want, err := Parse(path, []byte(complete))
	must(t, err)
	for name, text := range map[string]string{
		"CRLF": crlf, "BOM": "\ufeff" + complete, "BOM and comment": "\ufeff# ours\n" + complete, "UTF-16LE": string(little), "UTF-16BE": string(big),
		"trailing spaces": strings.ReplaceAll(complete, "\n", "  \n"), "no last newline": strings.TrimSpace(complete),
	} {
		if got, err := Parse(path, []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestAllProblemsAreListedInOrder(t *testing.T) {
	path := policyIn(t, map[string]string{
		"policy.yaml":     "version: 1\nsignatures: {threshold: 2}\nkeys: [{key: " + keyA + "}]\nfiles: {setuid: 1}\nboot: {sources: [ec3]}\n",
		"policy.d/a.yaml": "limits: {}\n",
	})
	t.Chdir(filepath.Dir(path))
	_, err := Load("policy.yaml")
	var places []string
	for line := range strings.Lines(fmt.Sprint(err)) {
		places = append(places, strings.Fields(line)[0])
	}
	if got := strings.Join(places, " "); got != "policy.yaml:2: policy.yaml:4: policy.yaml:5: policy.d/a.yaml:1:" {
		t.Error(err)
	}

	_, err = Parse("p", []byte(minimal+"files:\n  deny:\n"+strings.Repeat("    - /a\n", 150)))
	wantError(t, err, "p: and 50 more problems")
}

func TestDropIns(t *testing.T) {
	const plugin = "handlers: {plugins: [{types: [a/b], exec: [/bin/cat]}]}\n"
	path := policyIn(t, map[string]string{
		"policy.yaml":             "version: 1\nsignatures: {threshold: 2}\n",
		"policy.d/20.yaml":        "version: 1\nkeys: [{name: b, file: b.pub}]\n" + plugin,
		"policy.d/b.pub":          keyB,
		"policy.d/10.yaml":        "keys: [{name: a, key: " + keyA + "}]\n",
		"policy.d/30.yaml":        "# nothing yet\n",
		"policy.d/.#10.yaml":      "[",
		"policy.d/10.yaml.rpmnew": "[",
	})
	p, err := Load(path)
	must(t, err)
	if len(p.Keys) != 2 || p.Keys[0].Name != "a" || p.Keys[1].Name != "b" || len(p.Handlers.Plugins) != 1 {
		t.Errorf("got %+v", p)
	}
	if own := p.OwnFiles(); len(own) != 7 || !slices.Contains(own, filepath.Join(filepath.Dir(path), "policy.d/b.pub")) {
		t.Errorf("own files are %q", own)
	}
	_, err = Parse(path, []byte("version: 1\n"))
	wantError(t, err, "no key is listed")

	for _, c := range []struct{ name, text, want string }{
		{"a.yaml", "signatures: {require: none}", "a.yaml:1: signatures: a file in policy.d may add keys and handlers.plugins"},
		{"a.yaml", "handlers:\n  allow: []", "a.yaml:2: handlers.allow: a file in policy.d may add"},
		{"a.yaml", "decrypt: [{file: k}]", "decrypt: a file in policy.d may add"},
		{"a.yaml", "plugins: []", "it belongs under handlers"},
		{"a.yaml", "version: 2", "version 1 only"},
		{"a.yaml", plugin, "has a plugin already, at "},
		{"a.yml", "", "rename the file"},
		{"a.yaml/x", "", "a.yaml: the file cannot be read"},
	} {
		_, err := Load(policyIn(t, map[string]string{"policy.yaml": minimal + plugin, "policy.d/" + c.name: c.text}))
		wantError(t, err, c.want)
	}
}

// A missing policy lets a dry run go on unverified, so nothing else may look like one.
func TestOnlyAMissingPolicyIsErrNotExist(t *testing.T) {
	path := policyIn(t, nil)
	if _, err := Load(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing policy: %v", err)
	}
	must(t, os.Symlink("gone", path))
	danglingDropIn := policyIn(t, map[string]string{"policy.yaml": minimal, "policy.d/README": ""})
	must(t, os.Symlink("gone", filepath.Join(filepath.Dir(danglingDropIn), "policy.d/a.yaml")))
	for _, path := range []string{path, danglingDropIn, t.TempDir(), policyIn(t, map[string]string{"policy.yaml": "version: 1\nkeys: [{file: gone.pub}]"})} {
		if _, err := Load(path); err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

// parseAlone is Parse with keyA in every key file, and counts the files read.
func parseAlone(text string) (p *Policy, reads int, err error) {
	l := newLoader("policy.yaml")
	l.readFile = func(string) ([]byte, error) {
		reads++
		return []byte(keyA), nil
	}
	l.read("policy.yaml", []byte(text))
	p, err = l.finish()
	return p, reads, err
}

func TestAKeyFileIsReadOnce(t *testing.T) {
	if p, reads, err := parseAlone("version: 1\nkeys: [&a {file: a.pub}, *a, {file: ./a.pub}]"); err != nil || reads != 1 || len(p.TrustedKeys()) != 3 {
		t.Errorf("%d reads, %v", reads, err)
	}
}

// FuzzParse checks that each message has a place and is safe to print, that an
// accepted policy is within its bounds, and that line ends change nothing.
func FuzzParse(f *testing.F) {
	for _, c := range slices.Concat(badPolicies(), goodPolicies(), beyondSchema()) {
		f.Add(c.text[:min(len(c.text), 4096)])
	}
	f.Add(complete)
	f.Fuzz(func(t *testing.T, text string) {
		p, _, err := parseAlone(text)
		if err != nil {
			for line := range strings.Lines(err.Error()) {
				if !strings.HasPrefix(line, "policy.yaml:") || strings.ContainsAny(line, "\x1b\r") {
					t.Errorf("badly formed message %q", line)
				}
			}
			return
		}
		if p.Signatures.Threshold < 1 || p.Limits.BundleSize < 1 || p.Limits.Entries < 1 || p.Handlers.Timeout <= 0 || p.Boot.Timeout <= 0 ||
			p.Signatures.Require != RequireNone && len(p.TrustedKeys()) < p.Signatures.Threshold {
			t.Errorf("accepted %+v", p)
		}
		if utf8.ValidString(text) && !strings.Contains(text, "\r") {
			if again, _, err := parseAlone(strings.ReplaceAll(text, "\n", "\r\n")); err != nil || !reflect.DeepEqual(again, p) {
				t.Errorf("with CRLF: %+v, %v", again, err)
			}
		}
	})
}
