package policy

import (
	"path/filepath"
	"reflect"
	"slices"
	"testing"
)

func TestKeySourcesAreReadAndGuarded(t *testing.T) {
	dir := filepath.Dir(policyIn(t, map[string]string{"script": ""}))
	t.Chdir(dir)
	command := []string{"/bin/sh", dir + "/script", dir, "script"}
	p := mustParse(t, minimal+"decrypt: [{credential: a.key}, {file: /k}, {command: [/bin/sh, "+dir+"/script, "+dir+", script]}]")
	if want := []KeySource{{Credential: "a.key"}, {Command: command}}; !reflect.DeepEqual(p.KeySources, want) || !slices.Equal(p.Decrypt, []string{"/k"}) {
		t.Errorf("got %+v and %q", p.KeySources, p.Decrypt)
	}
	for file, want := range map[string]bool{
		"/k": true, "/bin/sh": true, dir + "/script": true, "/etc/credstore/a.key": true, "/etc/credstore.encrypted/a.key": true,
		dir: false, "script": false,
	} {
		if slices.Contains(p.OwnFiles(), file) != want {
			t.Errorf("%s: guarded should be %v", file, want)
		}
	}
}
