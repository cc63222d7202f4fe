package envelope

import (
	"errors"
	"strings"
	"testing"
)

func TestValuesBesideTheBundle(t *testing.T) {
	const small = magic + "}\n"
	message := func(parts ...string) []byte {
		return []byte("Content-Type: multipart/mixed; boundary=b\n\n--b\n" + strings.Join(parts, "\n--b\n") + "\n--b--\n")
	}
	values := func(rest string) string { return "Content-Type: text/x-textar-values\n" + rest }
	bundle, good := "Content-Type: application/x-textar\n\n"+small, values("\nrole: server")
	for name, data := range map[string][]byte{
		"before": message(good, bundle), "after": message(bundle, good), "beside a bundle with no type": message(good, "\n"+small),
		"in base64":            message(bundle, values("Content-Transfer-Encoding: BASE64\n\ncm9sZTogc2Vy\ndmVyCg==")),
		"after a large bundle": message(bundle+strings.Repeat("X\n", onePassSize), good),
	} {
		if got, err := Unwrap(data, Options{}); err != nil || got.Values["role"] != "server" || !strings.HasPrefix(string(got.Data), small) {
			t.Errorf("%s: %v", name, err)
		}
	}
	for want, part := range map[string]string{
		"more than one part": good + "\n--b\n" + good, "line 1: role: is a list": values("\nrole: [a]"),
		"64 KiB": values("\n" + strings.Repeat("#", 70_000)), "base64": values("Content-Transfer-Encoding: base64\n\n!"),
	} {
		if _, err := Unwrap(message(bundle, part), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if _, err := Unwrap(message(part), Options{}); !errors.Is(err, ErrNotBundle) {
			t.Errorf("with no bundle, got %v", err)
		}
	}
}
