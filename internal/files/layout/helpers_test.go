package layout

import (
	"fmt"
	"io"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// A signedEntry is a [Source] with the authority of a real signature.
type signedEntry struct{ grant policy.Grant }

func (s signedEntry) Grant() policy.Grant { return s.grant }
func (signedEntry) Label() string         { return "earlier" }
func (signedEntry) Line() int             { return 2 }
func (signedEntry) IsJob() bool           { return false }

// limitedKey, as the start of a policy's rules, limits its only key.
const limitedKey = "    paths: [\"srv/www/**\"]\n"

// signedUnder returns a policy with one key and more rules, and an entry that the key has signed.
func signedUnder(t *testing.T, rules string) (*policy.Policy, Source) {
	t.Helper()
	signer := testsign.New(t)
	pol, err := policy.Parse("policy.yaml", fmt.Appendf(nil, "version: 1\nkeys:\n  - key: %s\n%s\n", signer.Public(), rules))
	must(t, err)
	bundle, err := textar.Parse(signer.Sign([]byte(`{"format":"textar/1"}`+"\n"+`{"filename":"a"}`+"\n\n")), 0)
	must(t, err)
	grant, err := pol.Authorize(verify.Check(bundle, pol.TrustedKeys(), time.Now()), bundle.Entries[0])
	must(t, err)
	return pol, signedEntry{grant}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError checks that an error holds a text, or that there is none if the text is empty.
func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || err != nil && !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want %q", err, text)
	}
}

type text string

func (s text) Size() int64     { return int64(len(s)) }
func (s text) Open() io.Reader { return strings.NewReader(string(s)) }

func file(name, content string) File   { return File{Path: name, Content: text(content)} }
func directory(name string) File       { return File{Path: name, Kind: rootfs.Directory} }
func symlink(name, target string) File { return File{Path: name, Kind: rootfs.Symlink, Target: target} }

func appending(name, more string) File {
	return File{Path: name, Edit: func(old []byte) ([]byte, error) { return append(old, more...), nil }}
}

func withMode(mode fs.FileMode, f File) File {
	f.Mode, f.HasMode = mode, true
	return f
}

func overriding(f File) File {
	f.Override = true
	return f
}
