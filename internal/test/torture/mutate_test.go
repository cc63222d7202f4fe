//go:build linux

package torture

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"aead.dev/minisign"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
)

// A key signs the text so far, and returns the entry to add.
type key struct {
	public string
	sign   func(text string) string
}

func signifyKey(t *testing.T) key {
	s := testsign.New(t)
	return key{s.Public(), func(text string) string { return typed(".", "signature/signify", s.Detached([]byte(text))) }}
}

func minisignKey(t *testing.T) key {
	public, secret, err := minisign.GenerateKey(nil)
	must(t, err)
	return key{public.String(), func(text string) string {
		return typed(".", "signature/signify", string(minisign.Sign(secret, []byte(text))))
	}}
}

func openPGPKey(t *testing.T) key {
	e, err := openpgp.NewEntity("test", "", "test@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	must(t, err)
	var public bytes.Buffer
	w, err := armor.Encode(&public, openpgp.PublicKeyType, nil)
	must(t, err)
	must(t, errors.Join(e.Serialize(w), w.Close()))
	return key{public.String(), func(text string) string {
		var sig bytes.Buffer
		must(t, openpgp.ArmoredDetachSign(&sig, []*openpgp.Entity{e}, strings.NewReader(text), nil))
		return typed(".", "signature/openpgp4", sig.String())
	}}
}

func sshEd25519Key(t *testing.T) key {
	_, secret, err := ed25519.GenerateKey(nil)
	must(t, err)
	return sshKey(t, secret)
}

func sshECDSAKey(t *testing.T) key {
	secret, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	return sshKey(t, secret)
}

func sshKey(t *testing.T, secret crypto.Signer) key {
	signer, err := ssh.NewSignerFromSigner(secret)
	must(t, err)
	return key{strings.TrimSpace(string(ssh.MarshalAuthorizedKey(signer.PublicKey()))), func(text string) string {
		sig, err := sshsig.Sign(strings.NewReader(text), signer, sshsig.HashSHA512, "textar")
		must(t, err)
		return typed(".", "signature/ssh", string(sshsig.Armor(sig)))
	}}
}

// A judge tells whether a changed bundle is refused or has the original's plan.
type judge struct {
	t                *testing.T
	agent            dispatch.Agent
	parts            []string // the first line, the entries, the signatures
	want             string
	refused, planned int
}

// newJudge signs a small bundle with each key, and requires them all.
func newJudge(t *testing.T, keys ...key) *judge {
	j := &judge{t: t, parts: []string{
		firstLine, entry("d", `"type":"directory","aclunix":"0755"`, ""), entry("d/f", "", "text"),
		`{"filename":"b","base64":true}` + "\nYmluCg==\n\n", symlink("l", "d"), entry("off", `"type":"skip"`, "x"), typed("s", "text/x-act", "act"),
	}}
	text := fmt.Sprintf("version: 1\nsignatures: {threshold: %d}\nkeys:\n", len(keys))
	for i, k := range keys {
		j.parts = append(j.parts, k.sign(strings.Join(j.parts, "")))
		text += fmt.Sprintf("- {name: k%d, key: %q}\n", i, k.public)
	}
	pol, err := policy.Parse("policy.yaml", []byte(text))
	must(t, err)
	// Diffs, and this handler's summary, bring every entry's content into the plan.
	j.agent = dispatch.Agent{Policy: pol, Handlers: &dispatch.Registry{}, Root: t.TempDir(), Diff: true}
	j.agent.Handlers.Register("text/x-act", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		run := func(context.Context, *dispatch.Runner) error { return os.ErrInvalid }
		return dispatch.Effects{Actions: []dispatch.Action{{ID: "act", Summary: string(req.Entry.Bytes()), Run: run}}}, nil
	}))
	if j.want = j.plan(strings.Join(j.parts, "")); !strings.Contains(j.want, "+text") || !strings.Contains(j.want, `"act\n"`) {
		t.Fatalf("the original has the plan %q", j.want)
	}
	return j
}

// plan returns what a bundle would do, without line numbers, or "" if it is refused.
func (j *judge) plan(bundle string) string {
	plan, err := j.agent.Plan(j.t.Context(), "b", []byte(bundle))
	if _, refused := errors.AsType[dispatch.Problems](err); refused {
		return ""
	}
	must(j.t, err)
	for i := range plan.Files {
		plan.Files[i].Line = 0
	}
	for i := range plan.Steps {
		plan.Steps[i].Line = 0
	}
	text, err := json.Marshal(dispatch.Plan{Verdict: dispatch.Verdict{Signers: plan.Signers}, Files: plan.Files, Steps: plan.Steps})
	must(j.t, err)
	return string(text)
}

func (j *judge) try(parts ...string) {
	switch bundle := strings.Join(parts, ""); j.plan(bundle) {
	case "":
		j.refused++
	case j.want:
		j.planned++
	default:
		j.t.Fatalf("this bundle has another plan:\n%q\n%s", bundle, j.plan(bundle))
	}
}

func (j *judge) report() {
	j.t.Logf("%d bytes, %d mutants: %d refused, %d with the same plan", len(strings.Join(j.parts, "")), j.refused+j.planned, j.refused, j.planned)
}

func TestEveryByteMutated(t *testing.T) {
	t.Parallel()
	for name, newKey := range map[string]func(*testing.T) key{
		"signify": signifyKey, "minisign": minisignKey, "openpgp": openPGPKey, "ssh-ed25519": sshEd25519Key, "ssh-ecdsa": sshECDSAKey,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			j, rng := newJudge(t, newKey(t)), seeded(5)
			b := strings.Join(j.parts, "")
			for i := range len(b) + 1 {
				for _, value := range rng.Perm(256)[:share(1, 256)] {
					c := string([]byte{byte(value)})
					j.try(b[:i], c, b[i:])
					if i < len(b) && b[i] != byte(value) {
						j.try(b[:i], c, b[i+1:])
					}
				}
				if i < len(b) {
					j.try(b[:i], b[i+1:])
					j.try(b[:i])
				}
			}
			j.report()
		})
	}
}

func TestEveryEntryMutated(t *testing.T) {
	t.Parallel()
	j := newJudge(t, signifyKey(t), minisignKey(t), openPGPKey(t), sshEd25519Key(t))
	for i, part := range j.parts {
		rest := slices.Delete(slices.Clone(j.parts), i, i+1)
		j.try(rest...)
		j.try(slices.Insert(slices.Clone(j.parts), i+1, entry("added", "", "x"))...)
		for k := range j.parts {
			j.try(slices.Insert(slices.Clone(j.parts), k+1, part)...)
			if k != i {
				j.try(slices.Insert(slices.Clone(rest), k, part)...)
			}
			if k > i {
				swapped := slices.Clone(j.parts)
				swapped[i], swapped[k] = swapped[k], swapped[i]
				j.try(swapped...)
			}
		}
	}
	j.report()
}

// This is the one known way to change a signed bundle's plan.
func TestCuttingBackToAnEarlierSignature(t *testing.T) {
	t.Parallel()
	k := signifyKey(t)
	j := newJudge(t, k)
	earlier := strings.Join(j.parts, "")
	longer := earlier + entry("added", "", "x")
	if j.plan(longer) != "" || !strings.Contains(j.plan(longer+k.sign(longer)), "added") || j.plan(earlier) != j.want {
		t.Error("each signature must stand for just the bytes before it")
	}
}
