package policy

import (
	"os"
	"path/filepath"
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
			got := strings.Join(mustParse(t, text).Warnings(), "\n")
			if (got == "") != (want == "") || !strings.Contains(got, want) {
				t.Errorf("%s: got %q, want %q", glob, got, want)
			}
		}
	}
	if !matchPath("etc/*/**", "etc/shadow") || matchPath("etc/*/**/*", "etc/shadow") || !matchPath("etc/*/**/*", "etc/a/b") {
		t.Error("the warning or its remedy is untrue")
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
