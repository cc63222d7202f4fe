package policy

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

const rotating = minimal + "signatures: {rotation: true}\n"

var (
	digest1, digest2, digest3 = strings.Repeat("1", 64), strings.Repeat("2", 64), strings.Repeat("a", 64)

	// everyField is a rotation that uses all that one can hold.
	everyField = `keys:
  - {name: "n\u00e9: \"#x\\", key: ` + keyA + `, expires: 2030-01-01T10:00:00.5+02:00}
  - {name: web, key: ` + keyB + `, paths: ["srv/{a,b}/**"]}
threshold: 1
not_before: 2026-01-01
revoked: [` + digest2 + `]
`
)

func inMonth(m time.Month) time.Time { return time.Date(2026, m, 1, 0, 0, 0, 0, time.UTC) }

// rotate carries a rotation out, as a run would.
func rotate(t *testing.T, p *Policy, text string, date time.Time) *Policy {
	t.Helper()
	next, err := p.Rotate([]byte(text), date, digest1)
	must(t, err)
	must(t, os.MkdirAll(filepath.Dir(next.Rotation.File), 0o700))
	must(t, os.WriteFile(next.Rotation.File, next.Rotation.Text(), 0o600))
	return next
}

func mustLoad(t *testing.T, path string) *Policy {
	t.Helper()
	p, err := Load(path)
	must(t, err)
	return p
}

func TestKeyExpiresAtItsTime(t *testing.T) {
	p := mustParse(t, "version: 1\nkeys: [{key: "+keyA+", expires: 2026-02-01}, {key: "+keyB+"}]")
	if before, at := p.At(inMonth(2).Add(-time.Second)), p.At(inMonth(2)); len(before.Keys) != 2 || len(at.Keys) != 1 || at.Keys[0].Public[0].Text() != keyB {
		t.Errorf("before it there are %+v, and at it %+v", before.Keys, at.Keys)
	}
}

func TestRotationReplacesKeysAndLoosensNothing(t *testing.T) {
	path := policyIn(t, map[string]string{
		"policy.yaml":     minimal + "signatures: {threshold: 2, not_before: 2026-02-01, revoked: [" + strings.ToUpper(digest3) + "]}",
		"policy.d/b.yaml": "keys: [{name: extra, key: " + keyB + "}]",
	})
	if kept, err := mustLoad(t, path).Rotate([]byte(minimal), inMonth(3), digest1); err != nil || kept.Signatures.Threshold != 2 {
		t.Errorf("with no threshold: %+v, %v", kept, err)
	}

	rotate(t, mustLoad(t, path), everyField, inMonth(3))
	p := mustLoad(t, path)
	if len(p.Keys) != 2 || p.Keys[0].Name != `né: "#x\` || p.Keys[0].Expires.Hour() != 8 || p.Keys[0].Limited() || p.Keys[1].Paths[0] != "srv/{a,b}/**" {
		t.Errorf("keys are %+v", p.Keys)
	}
	if s := p.Signatures; s.Threshold != 1 || !s.NotBefore.Equal(inMonth(2)) || !slices.Equal(p.Revoked, []string{digest2, digest3}) {
		t.Errorf("got %+v and %q", s, p.Revoked)
	}

	rotate(t, p, minimal+"not_before: 2026-04-01", inMonth(4))
	rotate(t, mustLoad(t, path), minimal, inMonth(5))
	if p = mustLoad(t, path); len(p.Keys) != 1 || !p.Signatures.NotBefore.Equal(inMonth(4)) || len(p.Revoked) != 2 {
		t.Errorf("got %+v", p)
	}

	// A policy that was loaded earlier sees the file go.
	must(t, os.Remove(p.Rotation.File))
	p, err := p.InRoot(t.TempDir(), nil)
	if err != nil || p.Rotation != nil || len(p.Keys) != 2 || p.Signatures.Threshold != 2 || len(p.Revoked) != 1 {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestDamagedRotationIsAnError(t *testing.T) {
	path := policyIn(t, map[string]string{"policy.yaml": rotating})
	p := mustLoad(t, path)
	stored := rotate(t, p, everyField, inMonth(3)).Rotation
	text := stored.Text()
	for n := range len(text) - 1 {
		must(t, os.WriteFile(stored.File, text[:n], 0o600))
		_, err := Load(path)
		wantError(t, err, "the rotated keys are damaged")
	}
	_, err := p.InRoot(t.TempDir(), nil)
	wantError(t, err, "the rotated keys are damaged")

	must(t, os.Remove(stored.File))
	must(t, os.Symlink("gone", stored.File))
	_, err = Load(path)
	wantError(t, err, "the rotated keys cannot be read")
}

func TestRotationForAPolicyOutsideTheRoot(t *testing.T) {
	path := policyIn(t, map[string]string{"policy.yaml": rotating, "off.yaml": minimal})
	dir, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	inRoot := func(path string) *Policy {
		t.Helper()
		p, err := mustLoad(t, path).InRoot(dir, os.DirFS(dir))
		must(t, err)
		return p
	}
	named := func(name string) string { return "keys: [{name: " + name + ", key: " + keyB + "}]\n" }

	file := rotate(t, inRoot(path), named("root")+"revoked: ["+digest2+"]", inMonth(2)).Rotation.File
	if p := inRoot(path); file != filepath.Join(dir, rotationInRoot) || p.Keys[0].Name != "root" || !slices.Contains(p.OwnFiles(), file) {
		t.Errorf("stored in %s, and got %+v", file, p)
	}
	if mustLoad(t, path).Rotation != nil || inRoot(filepath.Join(filepath.Dir(path), "off.yaml")).Rotation != nil {
		t.Error("the root's keys are in force where they should not be")
	}

	// Of the host's rotation and the root's, the later one counts.
	rotate(t, mustLoad(t, path), named("host"), inMonth(1))
	if p := inRoot(path); p.Keys[0].Name != "root" {
		t.Errorf("got %+v", p.Keys)
	}
	rotate(t, mustLoad(t, path), named("host"), inMonth(3))
	if p := inRoot(path); p.Keys[0].Name != "host" || len(p.Revoked) != 1 {
		t.Errorf("got %+v", p)
	}

	must(t, os.WriteFile(file, nil, 0o600))
	_, err = mustLoad(t, path).InRoot(dir, os.DirFS(dir))
	wantError(t, err, "damaged")
}

func TestAPolicyInMemoryTakesRotatedKeysOnlyIfItSaysSo(t *testing.T) {
	path := policyIn(t, map[string]string{"policy.yaml": rotating})
	rotate(t, mustLoad(t, path), "keys: [{key: "+keyB+"}]", inMonth(1))
	for text, want := range map[string]string{minimal: keyA, rotating: keyB} {
		p, err := Parse(path, []byte(text))
		must(t, err)
		root := t.TempDir()
		p, err = p.InRoot(root, os.DirFS(root))
		must(t, err)
		if got := p.Keys[0].Public[0].Text(); got != want {
			t.Errorf("%q trusts %s", text, got)
		}
	}
}

func TestRotationTooLargeToStore(t *testing.T) {
	p := mustParse(t, rotating)
	// A name grows when it is stored, since each backslash is doubled.
	text := strings.Replace(minimal, "{key:", "{name: 'a"+strings.Repeat(`\`, maxFileSize*2/3)+"', key:", 1)
	_, err := p.Rotate([]byte(text), inMonth(1), digest1)
	wantError(t, err, "the keys cannot be stored")
}

// Whatever is accepted is stored in a form that loads, and that means the same.
func FuzzRotate(f *testing.F) {
	for _, text := range []string{everyField, minimal, "", "keys: [{file: a.pub}]", "keys: [{key: " + keyA + ", types: }]", minimal + "date: 2026-01-01"} {
		f.Add(text)
	}
	p := mustParse(f, rotating)
	f.Fuzz(func(t *testing.T, text string) {
		next, err := p.Rotate([]byte(text), inMonth(6), digest1)
		if err != nil {
			return
		}
		again, err := next.Rotate([]byte(text), inMonth(6), digest1)
		if err != nil || !bytes.Equal(again.Rotation.Text(), next.Rotation.Text()) {
			t.Errorf("a second time: %v", err)
		}
	})
}
