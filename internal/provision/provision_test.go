//go:build linux

package provision_test

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestNewHostKey(t *testing.T) {
	text := func(f dispatch.File) []byte {
		data, err := io.ReadAll(f.Content.Open())
		must(t, err)
		return data
	}
	for kind, comment := range map[string]string{"ecdsa": "", "ed25519": "a:b", "rsa": "c"} {
		private, public, err := provision.NewHostKey(kind, "etc/key", comment)
		must(t, err)
		signer, err := ssh.ParsePrivateKey(text(private))
		must(t, err)
		half := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(signer.PublicKey())))
		if want := strings.TrimSpace(half+" "+comment) + "\n"; string(text(public)) != want || !strings.Contains(signer.PublicKey().Type(), kind) {
			t.Errorf("the %s key's public half is %q, want %q", kind, text(public), want)
		}
		if private.Mode != 0o600 || !private.Secret || private.Path != "etc/key" || public.Path != "etc/key.pub" {
			t.Errorf("the %s key is at %s (%v, secret %t) and %s", kind, private.Path, private.Mode, private.Secret, public.Path)
		}
	}
}

func TestHostnameByDistribution(t *testing.T) {
	long := "a." + strings.Repeat("b", provision.MaxHostname)
	for _, c := range []struct {
		family     provision.Family
		name, want string
	}{{provision.Debian, "a.example", "a"}, {provision.RedHat, "a.example", "a.example"}, {provision.RedHat, long, "a"}} {
		if got := (provision.Distro{Family: c.family}).Hostname(c.name); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

// The root's useradd is an empty file, so the run would fail if it started that.
func TestNewDefaultUserLeavesOneThatHasAppeared(t *testing.T) {
	testenv.NeedRoot(t)
	agent := agenttest.New(t)
	write := func(name, content string) {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(agent.Root, name)), 0o755))
		must(t, os.WriteFile(filepath.Join(agent.Root, name), []byte(content), 0o755))
	}
	write("usr/sbin/useradd", "")
	write("etc/default/useradd", "HOME=/srv\n")
	agent.Handlers.Register("text/x-user", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		account, effects := provision.NewDefaultUser(provision.NewRoot(req), "app")
		if account.Home != "/srv/app" {
			t.Errorf("the home is %s", account.Home)
		}
		return effects, nil
	}))
	agent.Accepted = func(*dispatch.Plan) error {
		write("etc/passwd", "app:x:1500:1500::/srv/app:/bin/false\n")
		return nil
	}
	plan, err := agent.Apply(t.Context(), "b", agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: "u", Type: "text/x-user"}}))
	must(t, err)
	if len(plan.Steps) != 1 || plan.Steps[0].ID != "users/app" || plan.Steps[0].Status != dispatch.Done {
		t.Errorf("the steps are %+v", plan.Steps)
	}
}
