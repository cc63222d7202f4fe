//go:build linux

package dispatch_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
)

// A large bundle's closing signatures are checked while it is parsed. The verdict
// has to be the one that a small bundle gets.
func TestSizeDoesNotChangeTheVerdict(t *testing.T) {
	r := newRig(t, "signatures: {threshold: 2}")
	for name, spoil := range map[string]func(body []byte) []byte{
		"two signatures":       func(b []byte) []byte { return r.sec.Sign(r.ops.Sign(b)) },
		"one signature":        r.ops.Sign,
		"none":                 func(b []byte) []byte { return b },
		"a changed byte":       func(b []byte) []byte { return bytes.Replace(r.sec.Sign(r.ops.Sign(b)), []byte("Xa"), []byte("Xb"), 1) },
		"an entry added after": func(b []byte) []byte { return r.extend(r.sec.Sign(r.ops.Sign(b)), file("late", "")) },
		"a bad signature far from the end": func(b []byte) []byte {
			start := bytes.Replace(r.signed(file("first", "1\n")), []byte("X1\n"), []byte("X2\n"), 1)
			_, rest, _ := bytes.Cut(b, []byte("\n"))
			return r.sec.Sign(r.ops.Sign(append(start, rest...)))
		},
	} {
		var verdicts []string
		for _, size := range []int{1, 100_000} {
			v, err := dispatch.Verify(r.Policy, "b", spoil(r.unsigned(file("large", strings.Repeat("a", size)+"\n"))))
			if (err == nil) != (name == "two signatures") {
				t.Errorf("%s, size %d: %v", name, size, err)
			}
			verdicts = append(verdicts, fmt.Sprint(v.Signers, v.Signatures, err))
		}
		if verdicts[0] != verdicts[1] {
			t.Errorf("%s: small gives %s\nand large %s", name, verdicts[0], verdicts[1])
		}
	}
}
