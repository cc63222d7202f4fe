package safetext

import "testing"

func TestEscape(t *testing.T) {
	for in, want := range map[string]string{
		"etc/café 日本":    "etc/café 日本",
		"a\nb\r\t":       `a\nb\r\t`,
		"\x1b[2K\u009b":  `\x1b[2K\u009b`,
		"a\u202etxt.exe": `a\u202etxt.exe`,
		"a\u2028\u200b":  `a\u2028\u200b`,
		"\xff\ufffd":     `\xff` + "\ufffd",
	} {
		if got := Escape(in); got != want {
			t.Errorf("Escape(%q) = %q, want %q", in, got, want)
		}
	}
}

func TestLines(t *testing.T) {
	if got, want := Lines("a\tb\r\n\x1b\n"), "a\tb\\r\n\\x1b\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestJSON(t *testing.T) {
	got := string(JSON([]byte("{\n\"é\u202e\u009b\x7f\U000e0001\": 1}")))
	if want := "{\n" + `"é\u202e\u009b\u007f\udb40\udc01": 1}`; got != want {
		t.Errorf("got %s", got)
	}
}
