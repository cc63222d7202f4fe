// Package packaging holds what goes into the deb and rpm packages. The tests
// that build and install them are in internal/test/vmtest.
package packaging

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
)

func TestExamplePolicyShowsTheDefaults(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "ops.pub"), []byte(testsign.New(t).Public()), 0o644); err != nil {
		t.Fatal(err)
	}
	example, err := os.ReadFile("policy.example.yaml")
	if err != nil {
		t.Fatal(err)
	}
	settings := func(text []byte) []any {
		p, err := policy.Parse(filepath.Join(dir, "policy.yaml"), text)
		if err != nil {
			t.Fatal(err)
		}
		if len(p.Files.Deny) == 0 {
			p.Files.Deny = nil
		}
		return []any{p.Signatures, p.Entries, p.Files, p.Handlers, len(p.Decrypt), p.Boot, p.Platform, p.Limits}
	}
	got, want := settings(example), settings([]byte("version: 1\nkeys: [{name: ops, file: ops.pub}]\n"))
	if !reflect.DeepEqual(got, want) {
		t.Errorf("the example has\n%+v\nand the defaults are\n%+v", got, want)
	}
}
