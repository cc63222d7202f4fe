package policy

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func TestWarnsOfGlobsThatMatchMoreThanTheySeem(t *testing.T) {
	for glob, want := range map[string]string{
		"etc/*/**": "such as etc/shadow", "etc/*/**/**": "such as etc/shadow", "etc/s?adow/**": "such as etc/shadow",
		"{srv/**,etc/*/**}": "such as etc/shadow", "{srv,etc/*}/**": "such as etc/shadow", "etc/{a,p*}/**": "such as etc/passwd",
		"**/*/**": "such as etc/shadow", "home/*/**": `write "home/*/**/*"`, "etc[!.]*": "negated set", "srv/[^.]*": "negated set",
		"**": "", "etc/**": "", "etc/**/**": "", "etc/*": "", "etc/*/**/*": "", "home/*/www/**": "", "etc/{a,b}/**": "", `a/\*/**`: "", `a/\[!`: "",
	} {
		for _, text := range []string{minimal + "files: {allow: ['" + glob + "']}", "version: 1\nkeys: [{key: " + keyA + ", paths: ['" + glob + "']}]"} {
			warnings := slices.DeleteFunc(mustParse(t, text).Warnings(), func(w string) bool { return strings.Contains(w, "in effect root") })
			got := strings.Join(warnings, "\n")
			if (got == "") != (want == "") || !strings.Contains(got, want) {
				t.Errorf("%s: got %q, want %q", glob, got, want)
			}
		}
	}
	if !matchPath("etc/*/**", "etc/shadow") || matchPath("etc/*/**/*", "etc/shadow") || !matchPath("etc/*/**/*", "etc/a/b") {
		t.Error("the warning or its remedy is untrue")
	}
}

// wantWarning checks that a policy has just one warning and what it says, or for "" that it has none.
func wantWarning(t *testing.T, p *Policy, about, want string) {
	t.Helper()
	got := p.Warnings()
	if want == "" && len(got) > 0 || want != "" && (len(got) != 1 || !strings.Contains(got[0], want)) {
		t.Errorf("%s: got %q, want %q", about, got, want)
	}
}

func TestWarnsOfLimitedKeysThatAreRoot(t *testing.T) {
	for rest, want := range map[string]string{
		"types: [text/cloud-config]}]":       "key web is limited, but is in effect root, since it may sign the type text/cloud-config",
		"types: ['application/*']}]":         "application/x-systemd-unit",
		"paths: ['etc/**']}]":                "paths in etc/cron.d",
		"paths: [etc/cron.d/backup]}]":       "paths in etc/cron.d",
		"paths: ['{srv,root/.ssh}/*keys']}]": "paths in root/.ssh",
		"paths: ['**/*.service']}]":          "paths in etc/cron.d",
		"paths: [etc/sudoers]}]":             "paths in etc/sudoers",

		"paths: ['srv/**', etc/motd], types: [application/x-tar]}]":       "",
		"paths: ['etc/cron.d/*']}]\nfiles: {deny: [etc/cron.d]}":          "",
		"types: ['text/*']}]\nhandlers: {allow: [text/x-network-config]}": "",
		"types: [text/cloud-config]}, {name: web, key: " + keyA + "}]":    "",
	} {
		wantWarning(t, mustParse(t, "version: 1\nkeys: [{name: web, key: "+keyA+", "+rest), rest, want)
	}
}

func TestWarnsOfUndatedUpdates(t *testing.T) {
	for rest, want := range map[string]string{
		"boot: {updates: apply}": "nothing guards against an old undated bundle replacing a new one",
		"boot: {updates: apply}\nsignatures: {not_before: 2026-12-01}": "",
		"boot: {updates: ignore}":                                      "",
	} {
		wantWarning(t, mustParse(t, minimal+rest), rest, want)
	}
}

func TestWarnsOfOpenAndMissingFiles(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("it has no modes")
	}
	const gone = 0
	for _, c := range []struct {
		name string
		mode fs.FileMode
		want string
	}{
		{"policy.yaml", 0o664, ""},
		{"policy.yaml", 0o666, "policy.yaml, and so change the policy"},
		{"policy.d", 0o777, "policy.d, and so change"},
		{"policy.d", 0o777 | fs.ModeSticky, "policy.d, and so change"},
		{"policy.d/a.yaml", 0o666, "a.yaml, and so change"},
		{".", 0o777, "every user may write"},
		{"keys", 0o777, "keys, and so change"},
		{"keys", 0o777 | fs.ModeSticky, ""},
		{"host.key", 0o640, ""},
		{"host.key", 0o644, "every user may read the secret key"},
		{"host.key", gone, "host.key is not on this machine"},
		{"get-key", 0o777, "get-key, and so change"},
		{"get-key", gone, "get-key is not on this machine"},
	} {
		path := policyIn(t, map[string]string{"policy.d/a.yaml": "", "keys/ops.pub": keyA, "host.key": "", "get-key": ""})
		dir := filepath.Dir(path)
		must(t, os.Symlink("keys/ops.pub", dir+"/ops.pub"))
		must(t, os.WriteFile(path, []byte("version: 1\nkeys: [{file: ops.pub}]\ndecrypt: [{file: host.key}, {command: ["+dir+"/get-key]}]"), 0o600))
		must(t, os.Chmod(filepath.Join(dir, c.name), c.mode))
		if c.mode == gone {
			must(t, os.Remove(filepath.Join(dir, c.name)))
		}
		p, err := Load(path)
		must(t, err)
		wantWarning(t, p, c.name+" "+c.mode.String(), c.want)
	}
}

func TestFreshHostKeysCannotOpenBundles(t *testing.T) {
	path := policyIn(t, map[string]string{"etc/ssh/ssh_host_rsa_key": "", "copy/ssh_host_rsa_key": ""})
	if err := os.Symlink("etc/ssh/ssh_host_rsa_key", filepath.Join(filepath.Dir(path), "link")); err != nil {
		t.Skip(err)
	}
	for file, want := range map[string]string{"link": "fresh replaces", "copy/../etc/ssh/ssh_host_rsa_key": "fresh replaces", "copy/ssh_host_rsa_key": ""} {
		_, err := Parse(path, []byte(minimal+"boot: {host_keys: fresh}\ndecrypt: [{file: "+file+"}]"))
		wantError(t, err, want)
		_, err = Parse(path, []byte(minimal+"decrypt: [{file: "+file+"}]"))
		wantError(t, err, "")
	}
}
