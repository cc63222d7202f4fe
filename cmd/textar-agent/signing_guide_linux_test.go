package main

import "testing"

func TestPoliciesInTheSigningGuide(t *testing.T) {
	dir := t.TempDir()
	inShell(t, dir, "for name in ops ci alice bob carol; do textar-agent keygen --no-passphrase -o $name; done")
	for _, policy := range codeBlocks(t, "docs/signing.md", "yaml") {
		inShell(t, dir, "cat >policy.yaml <<'END'\n"+policy+"END\ntextar-agent policy check policy.yaml")
	}
}
