package savedtext

import "testing"

func TestUTF8(t *testing.T) {
	for saved, want := range map[string]string{
		"":                                 "",
		"é\r\n":                            "é\r\n",
		"\xff\x00 not text":                "\xff\x00 not text",
		"\ufeffé\xff":                      "é\xff",
		"\xff\xfe":                         "",
		"\xff\xfe\xe9\x00\x3d\xd8\x00\xde": "é😀",
		"\xfe\xff\x00\xe9":                 "é",
		"\xff\xfe\xff\xfea\x00":            "a",
		"\xff\xfea\x00b":                   "a\ufffd",
	} {
		if got := UTF8([]byte(saved)); string(got) != want {
			t.Errorf("%q: got %q, want %q", saved, got, want)
		}
	}
}
