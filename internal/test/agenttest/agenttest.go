//go:build linux

// Package agenttest builds agents and bundles for tests.
package agenttest

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// New returns an agent with an empty temporary root, no handlers, and the
// default policy except that it asks for no signature. Scripts run on the host.
func New(t testing.TB) *dispatch.Agent {
	t.Helper()
	return &dispatch.Agent{Policy: policy.Unverified(), Handlers: &dispatch.Registry{}, Root: t.TempDir(), Scripts: dispatch.ScriptsHost}
}

// An Entry is a header and its content.
type Entry struct {
	textar.Header
	Content string
}

// Bundle returns an unsigned bundle of the entries.
func Bundle(t testing.TB, entries ...Entry) []byte {
	t.Helper()
	return BundleWith(t, textar.Control{}, entries...)
}

// BundleWith is [Bundle] with a control line, as for a date.
func BundleWith(t testing.TB, control textar.Control, entries ...Entry) []byte {
	t.Helper()
	var b bytes.Buffer
	w := textar.NewWriter(&b, control)
	for _, e := range entries {
		if err := w.WriteEntry(&e.Header, []byte(e.Content)); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

// WithValues returns user-data that has a bundle, and a MIME part with values after it.
func WithValues(bundle []byte, values string) []byte {
	return fmt.Appendf(nil, "Content-Type: multipart/mixed; boundary=next\n\n--next\nContent-Type: application/x-textar\n\n%s\n"+
		"--next\nContent-Type: text/x-textar-values\n\n%s\n--next--\n", bundle, values)
}
