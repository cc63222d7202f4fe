package keysource

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/policy"
)

// A bench is a directory with a key in the file "key", and a bundle that is sealed to it.
type bench struct {
	t        *testing.T
	dir, key string
	sealed   []byte
}

func newBench(t *testing.T) *bench {
	id, err := age.GenerateX25519Identity()
	must(t, err)
	var sealed bytes.Buffer
	must(t, envelope.Seal(&sealed, []byte(`{"format":"textar/1"}`+"\n"), envelope.SealOptions{Recipients: [][]byte{[]byte(id.Recipient().String())}}))
	b := &bench{t, t.TempDir(), id.String(), sealed.Bytes()}
	b.write("key", b.key+"\n")
	return b
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (b *bench) write(name, content string) {
	name = filepath.Join(b.dir, name)
	must(b.t, os.MkdirAll(filepath.Dir(name), 0o700))
	must(b.t, os.WriteFile(name, []byte(content), 0o600))
}

// script returns a command that notes its name in the file "runs" each time.
func (b *bench) script(name, text string) policy.KeySource {
	return policy.KeySource{Command: []string{"/bin/sh", "-c", `cd "$1"; echo ` + name + " >>runs; " + text, "TOKEN", b.dir}}
}

func (b *bench) ran(want string) {
	b.t.Helper()
	data, _ := os.ReadFile(filepath.Join(b.dir, "runs"))
	if got := strings.Join(strings.Fields(string(data)), " "); got != want {
		b.t.Errorf("ran %q, want %q", got, want)
	}
}

func (b *bench) keys(opt Options, sources ...policy.KeySource) iter.Seq2[[]byte, error] {
	ctx, cancel := context.WithTimeout(b.t.Context(), time.Minute)
	b.t.Cleanup(cancel)
	opt.root = b.dir
	return Keys(ctx, sources, opt)
}

func (b *bench) open(keys iter.Seq2[[]byte, error]) error {
	_, err := envelope.Unwrap(b.sealed, envelope.Options{FetchedKeys: keys})
	return err
}

// fails checks why the bundle does not open, and that the error gives nothing away.
func (b *bench) fails(err error, unavailable bool, want string) {
	b.t.Helper()
	if !errors.Is(err, envelope.ErrNoKey) || errors.Is(err, envelope.ErrKeyUnavailable) != unavailable || !strings.Contains(err.Error(), want) {
		b.t.Fatalf("got %v; want %q, with unavailable %v", err, want, unavailable)
	}
	if strings.Contains(err.Error(), b.key[20:40]) || strings.Contains(err.Error(), "TOKEN") {
		b.t.Errorf("the error holds a secret: %v", err)
	}
}

func TestSourcesAreAskedOnceAndOnlyAsNeeded(t *testing.T) {
	b := newBench(t)
	b.write("other", newBench(t).key)
	keys := b.keys(Options{RetryFor: time.Minute},
		b.script("down", "exit 1"), b.script("other", "cat other"), b.script("right", "cat key"), b.script("spare", "cat key"))

	_, err := envelope.Unwrap([]byte("\n"+`{"format":"textar/1"}`), envelope.Options{FetchedKeys: keys})
	must(t, err)
	_, err = envelope.Unwrap(b.sealed, envelope.Options{KeyFiles: []string{b.dir + "/key"}, FetchedKeys: keys})
	must(t, err)
	b.ran("")

	must(t, b.open(keys))
	must(t, b.open(keys))
	b.ran("down other right")
}

func TestCommandsThatGiveNoKey(t *testing.T) {
	for _, c := range []struct {
		script      string
		unavailable bool
		want        string
	}{
		{"cat key; cat key >&2; exit 3", true, "from the command /bin/sh: exit status 3"},
		{"false | cat; echo", true, "it printed nothing"},
		{"echo Plaintext: $(cat key)", false, "the command /bin/sh: not an age identity"},
		{"yes $(cat key)", false, "over 1 MiB"},
		{"cat other", false, "no key opens it"},
	} {
		b := newBench(t)
		b.write("other", newBench(t).key)
		var opt Options
		if !c.unavailable {
			opt.RetryFor = time.Minute // which must go unused
		}
		keys := b.keys(opt, b.script("a", c.script))
		b.fails(b.open(keys), c.unavailable, c.want)
		b.fails(b.open(keys), c.unavailable, c.want)
		b.ran("a")
	}

	b := newBench(t)
	b.fails(b.open(b.keys(Options{}, policy.KeySource{Command: []string{b.dir + "/gone"}})), false, "gone: it cannot be started: no such file")
	b.fails(b.open(b.keys(Options{Timeout: 50 * time.Millisecond}, b.script("a", "cat key; sleep 30"))), true, "has not ended within 50ms")
}

func TestACommandIsTriedUntilItWorks(t *testing.T) {
	b := newBench(t)
	b.write("other", newBench(t).key)
	opt := Options{RetryFor: time.Minute, OnRetry: func(error) { b.write("online", "") }}
	must(t, b.open(b.keys(opt, b.script("kms", "test -e online && cat key"), b.script("other", "cat other"))))
	b.ran("kms other kms")
}

func TestAFailureStandsOnceTheRetriesAreOver(t *testing.T) {
	b := newBench(t)
	keys := b.keys(Options{RetryFor: 50 * time.Millisecond}, b.script("kms", "test -e online && cat key"))
	b.fails(b.open(keys), true, "exit status 1")
	b.write("online", "")
	b.fails(b.open(keys), true, "exit status 1")
}

func TestAStopEndsTheRetries(t *testing.T) {
	b := newBench(t)
	ctx, stop := context.WithCancel(t.Context())
	pauses := 0
	opt := Options{RetryFor: 2 * time.Second, OnRetry: func(error) { pauses++; stop() }}
	b.fails(b.open(Keys(ctx, []policy.KeySource{b.script("kms", "exit 1")}, opt)), true, "exit status 1")
	if pauses != 1 {
		t.Errorf("it paused %d times", pauses)
	}
}

func TestTheEnvironmentOfACommand(t *testing.T) {
	t.Setenv("HOME", "")
	t.Setenv("NOTIFY_SOCKET", "@socket")
	t.Setenv("AWS_PROFILE", "web")
	b := newBench(t)
	must(t, b.open(b.keys(Options{}, b.script("a", `test -n "$HOME" -a -z "$NOTIFY_SOCKET" -a "$AWS_PROFILE" = web && cat key`))))
}

func TestWhereCredentialsAreFound(t *testing.T) {
	source := policy.KeySource{Credential: "textar.key"}
	b := newBench(t)
	t.Setenv("CREDENTIALS_DIRECTORY", b.dir+"/unit")
	b.fails(b.open(b.keys(Options{}, source)), false, "the credential textar.key: systemd has none of that name")

	// Each directory wins over those before it here.
	for _, dir := range []string{"usr/lib/credstore.encrypted", "etc/credstore.encrypted", "run/credentials/@encrypted", "etc/credstore", "run/credentials/@system", "unit"} {
		b.write(dir+"/textar.key", b.key)
		must(t, b.open(b.keys(Options{}, source)))
		b.write(dir+"/textar.key", "")
	}
	b.fails(b.open(b.keys(Options{}, source)), false, "not an age identity")
}

func TestAnEncryptedCredential(t *testing.T) {
	tool := testenv.NeedTool(t, "systemd-creds")
	b := newBench(t)
	// This kind of encryption needs no TPM and no secret of the host's, which a test must not make.
	out, err := exec.Command(tool, "encrypt", "--with-key=tpm2-absent", "--name=textar.key", b.dir+"/key", "-").Output()
	if err != nil {
		testenv.Missing(t, "systemd-creds cannot encrypt without a key: "+err.Error())
	}
	b.write("etc/credstore.encrypted/textar.key", string(out))
	b.write("etc/credstore.encrypted/renamed", string(out))
	must(t, b.open(b.keys(Options{}, policy.KeySource{Credential: "textar.key"})))

	opt := Options{RetryFor: time.Second, OnRetry: func(error) { t.Error("a credential is tried again") }}
	b.fails(b.open(b.keys(opt, policy.KeySource{Credential: "renamed"})), true, "from the credential renamed: systemd-creds decrypt")
}
