package policy

import (
	"strings"
	"testing"
)

func TestAPolicyThatCannotBeMeantIsRefused(t *testing.T) {
	for says, text := range map[string]string{
		"larger than 1 MiB": "#" + strings.Repeat("-", maxFileSize) + "\nfiles: {deny: [etc]}",
		"a glob is empty":   `files: {deny: ["{,etc/ssh}"]}`,
		"NUL character":     `files: {deny: ["etc\0"]}`,
	} {
		_, err := Load(policyIn(t, map[string]string{"policy.yaml": "version: 1\nsignatures: {require: none}\n" + text + "\n"}))
		wantError(t, err, says)
	}
}

func TestTemplateRefusesANilKey(t *testing.T) {
	_, err := Template(TemplateKey{Name: "ops"})
	wantError(t, err, `the key "ops" is nil`)
}
