//go:build linux

package provider

import "testing"

func TestAMistypedFieldIsNamedOnlyIfThatIsSafe(t *testing.T) {
	for text, want := range map[string]string{
		`{"keys": {"ops": 7}}`:        "doc: keys.ops has the wrong type",
		`{"keys": {"a\u001bb c": 7}}`: "doc: a field has the wrong type",
		`["secret"]`:                  "doc is not the JSON document that it should be",
	} {
		var doc struct{ Keys map[string]string }
		if err := DecodeJSON("doc", []byte(text), &doc); err == nil || err.Error() != want {
			t.Errorf("%s: got %v", text, err)
		}
	}
}
