//go:build linux

package cloudconfig

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

const (
	sshdMain   = sshd.MainFile
	sshdDropIn = provision.SSHDDropIn
	// sshdMark is in the files that releases wrote, so it must never change.
	sshdMark = "# Set by textar-agent. sshd keeps the first value that it reads."
)

// A machine is an agent with a root of its own.
type machine struct {
	t testing.TB
	*dispatch.Agent
	log bytes.Buffer
	// effects is what the handler last returned.
	effects dispatch.Effects
	// warnings are those of the last plan.
	warnings []dispatch.Note
	// plain entries go into every bundle.
	plain []agenttest.Entry
}

// newMachine makes a root that holds files. A content that starts with #! is a program.
func newMachine(t testing.TB, files map[string]string) *machine {
	t.Helper()
	m := &machine{t: t, Agent: agenttest.New(t)}
	m.Output, m.StateDir = &m.log, t.TempDir()
	Register(m.Handlers) // for the traits
	m.Handlers.Register("text/cloud-config", dispatch.HandlerFunc(func(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		var err error
		m.effects, err = plan(ctx, req)
		return m.watchAfterwards(m.effects), err
	}))
	for name, content := range files {
		m.write(name, content)
	}
	return m
}

// watchAfterwards adds to m.effects what the handler plans after the last entry.
func (m *machine) watchAfterwards(e dispatch.Effects) dispatch.Effects {
	if next := e.Afterwards; next != nil {
		e.Afterwards = dispatch.HandlerFunc(func(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
			more, err := next.Plan(ctx, req)
			m.effects.Files = slices.Concat(m.effects.Files, more.Files)
			return more, err
		})
	}
	return e
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (m *machine) path(name string) string { return filepath.Join(m.Root, name) }

func (m *machine) write(name, content string) {
	m.t.Helper()
	mode := fs.FileMode(0o644)
	if strings.HasPrefix(content, "#!") {
		mode = 0o755
	}
	must(m.t, os.MkdirAll(filepath.Dir(m.path(name)), 0o755))
	must(m.t, os.WriteFile(m.path(name), []byte(content), mode))
}

func (m *machine) read(name string) string {
	m.t.Helper()
	data, err := os.ReadFile(m.path(name))
	must(m.t, err)
	return string(data)
}

func (m *machine) exists(name string) bool {
	_, err := os.Lstat(m.path(name))
	return err == nil
}

func (m *machine) want(name, content string) {
	m.t.Helper()
	if got := m.read(name); got != content {
		m.t.Errorf("%s holds\n%s\nwant\n%s", name, got, content)
	}
}

func (m *machine) wantMode(name string, mode fs.FileMode) {
	m.t.Helper()
	info, err := os.Stat(m.path(name))
	must(m.t, err)
	if info.Mode() != mode {
		m.t.Errorf("%s has mode %v, want %v", name, info.Mode(), mode)
	}
}

func (m *machine) bundle(docs ...string) []byte {
	entries := append([]agenttest.Entry{}, m.plain...)
	for i, doc := range docs {
		entries = append(entries, agenttest.Entry{Header: textar.Header{Name: fmt.Sprint("config", i), Type: "text/cloud-config"}, Content: doc})
	}
	return agenttest.Bundle(m.t, entries...)
}

// plan overlooks the lack of privileges, so that any user can test planning.
func (m *machine) plan(docs ...string) (*dispatch.Plan, error) {
	plan, err := m.Plan(m.t.Context(), "b.textar", m.bundle(docs...))
	m.note(plan)
	problems, refused := errors.AsType[dispatch.Problems](err)
	other := func(p *dispatch.Problem) bool {
		return !strings.Contains(p.Message, "takes root") && !strings.Contains(p.Message, "run as root")
	}
	if refused && os.Geteuid() != 0 && !slices.ContainsFunc(problems, other) {
		err = nil
	}
	return plan, err
}

func (m *machine) note(plan *dispatch.Plan) {
	m.warnings = nil
	if plan != nil {
		m.warnings = plan.Warnings
	}
}

func (m *machine) tryPlan(docs ...string) error {
	_, err := m.plan(docs...)
	return err
}

func (m *machine) tryApply(docs ...string) error {
	plan, err := m.Apply(m.t.Context(), "b.textar", m.bundle(docs...))
	m.note(plan)
	return err
}

func (m *machine) apply(docs ...string) {
	m.t.Helper()
	if err := m.tryApply(docs...); err != nil {
		m.t.Fatalf("%v\n%s", err, &m.log)
	}
}

func (m *machine) loseState() { m.StateDir = m.t.TempDir() }

// applyTwice checks that a second run, with the state lost, changes nothing.
func (m *machine) applyTwice(docs ...string) {
	m.t.Helper()
	m.apply(docs...)
	before := m.snapshot()
	m.loseState()
	m.apply(docs...)
	after := m.snapshot()
	for name := range after {
		before[name] += ""
	}
	for name, was := range before {
		if after[name] != was {
			m.t.Errorf("the second run changed %s from\n%s\nto\n%s", name, was, after[name])
		}
	}
}

func (m *machine) snapshot() map[string]string {
	all := map[string]string{}
	for _, dir := range []string{"etc", "home", "root", "srv"} {
		_ = filepath.WalkDir(m.path(dir), func(name string, d fs.DirEntry, err error) error {
			// shadow's tools keep a backup under NAME-.
			if err == nil && d.Type().IsRegular() && !strings.HasSuffix(name, "-") {
				data, _ := os.ReadFile(name)
				info, _ := d.Info()
				all[name] = info.Mode().String() + " " + string(data)
			}
			return nil
		})
	}
	return all
}

func (m *machine) wantWarning(text string) {
	m.t.Helper()
	wantText(m.t, fmt.Sprint(m.warnings), text)
}

func wantText(t testing.TB, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("no %q in\n%s", part, got)
		}
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want %q", parts)
	}
	wantText(t, err.Error(), parts...)
}

func testCertificate(t *testing.T) string {
	t.Helper()
	key, template := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), &x509.Certificate{}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

// testKey returns the n-th of a fixed series of SSH keys.
func testKey(t testing.TB, n byte) (public, private string) {
	t.Helper()
	key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, ed25519.SeedSize))
	block, err := ssh.MarshalPrivateKey(key, "")
	must(t, err)
	pub, err := ssh.NewPublicKey(key.Public())
	must(t, err)
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(pub))), string(pem.EncodeToMemory(block))
}
