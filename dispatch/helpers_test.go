//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

type entry = agenttest.Entry

// A rig is an agent whose policy trusts the keys ops and sec with everything,
// and the key web with srv/www and tar archives.
type rig struct {
	*dispatch.Agent
	t             *testing.T
	ops, sec, web *testsign.Signer
}

func newRig(t *testing.T, morePolicy string) *rig {
	t.Helper()
	r := &rig{Agent: agenttest.New(t), t: t, ops: testsign.New(t), sec: testsign.New(t), web: testsign.New(t)}
	r.Handlers, r.StateDir = handlers.Builtin(), filepath.Join(t.TempDir(), "state")
	path := filepath.Join(t.TempDir(), "policy.yaml")
	r.check(os.WriteFile(path, fmt.Appendf(nil, `version: 1
keys:
  - {name: ops, key: %s}
  - {name: sec, key: %s}
  - {name: web, key: %s, paths: ["srv/www/**"], types: [application/x-textar]}
%s`, r.ops.Public(), r.sec.Public(), r.web.Public(), morePolicy), 0o600))
	var err error
	r.Policy, err = policy.Load(path)
	r.check(err)
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func file(name, content string) entry { return typed(name, textar.TypeFile, content) }

func typed(name string, t textar.Type, content string) entry {
	return entry{Header: textar.Header{Name: name, Type: t}, Content: content}
}

func script(name, content string) entry { return typed(name, "text/x-shellscript", content+"\n") }

func link(name, target string) entry {
	return entry{Header: textar.Header{Name: name, Type: textar.TypeSymlink, Target: target}}
}

func dir(name string) entry { return typed(name, textar.TypeDir, "") }

func mode(e entry, m fs.FileMode) entry {
	e.Mode, e.HasMode = m, true
	return e
}

func owned(e entry, owner, group string) entry {
	e.Owner, e.Group = owner, group
	return e
}

func (r *rig) unsigned(entries ...entry) []byte { return agenttest.Bundle(r.t, entries...) }
func (r *rig) signed(entries ...entry) []byte   { return r.ops.Sign(r.unsigned(entries...)) }

// extend appends entries to a bundle.
func (r *rig) extend(bundle []byte, entries ...entry) []byte {
	_, more, _ := strings.Cut(string(r.unsigned(entries...)), "\n")
	return []byte(string(bundle) + more)
}

// handle registers a handler of test/effects that returns the given effects.
func (r *rig) handle(effects dispatch.Effects) entry {
	r.Handlers.Register("test/effects", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
		return effects, nil
	}))
	return typed("thing", "test/effects", "")
}

func (r *rig) path(name string) string { return filepath.Join(r.Root, name) }

// put makes things in the root: "dir/", "link -> target" or "file=content".
func (r *rig) put(things ...string) {
	r.t.Helper()
	for _, thing := range things {
		name, content, _ := strings.Cut(thing, "=")
		name, target, isLink := strings.Cut(name, " -> ")
		r.check(os.MkdirAll(r.path(filepath.Dir(name)), 0o755))
		if isLink {
			r.check(os.Symlink(target, r.path(name)))
		} else if !strings.HasSuffix(name, "/") {
			r.check(os.WriteFile(r.path(name), []byte(content), 0o644))
			r.check(os.Chmod(r.path(name), 0o644))
		}
	}
}

func (r *rig) want(name, content string) {
	r.t.Helper()
	if got, err := os.ReadFile(r.path(name)); err != nil || string(got) != content {
		r.t.Errorf("%s holds %q (%v), want %q", name, got, err, content)
	}
}

func (r *rig) wantNo(name string) {
	r.t.Helper()
	if _, err := os.Lstat(r.path(name)); err == nil {
		r.t.Errorf("%s exists", name)
	}
}

func (r *rig) stat(name string) (fs.FileMode, uint32, uint32) {
	r.t.Helper()
	info, err := os.Lstat(r.path(name))
	r.check(err)
	st := info.Sys().(*syscall.Stat_t)
	return info.Mode(), st.Uid, st.Gid
}

func (r *rig) snapshot() string {
	var b strings.Builder
	for _, top := range []string{r.Root, filepath.Dir(r.StateDir)} {
		_ = filepath.Walk(top, func(name string, info fs.FileInfo, err error) error {
			if err == nil {
				fmt.Fprintln(&b, name, info.Mode(), info.Size(), info.Sys().(*syscall.Stat_t).Ctim)
			}
			return nil
		})
	}
	return b.String()
}

func (r *rig) try(bundle []byte) (*dispatch.Plan, error) { return r.Apply(r.t.Context(), "b", bundle) }

func (r *rig) apply(bundle []byte) *dispatch.Plan {
	r.t.Helper()
	plan, err := r.try(bundle)
	r.check(err)
	return plan
}

// rejects checks that a dry run and a run find the same problems, and leave no trace.
func (r *rig) rejects(malformed bool, bundle []byte, says ...string) {
	r.t.Helper()
	before := r.snapshot()
	_, planErr := r.Plan(r.t.Context(), "b", bundle)
	_, err := r.try(bundle)
	problems, ok := errors.AsType[dispatch.Problems](err)
	if !ok || problems.Malformed() != malformed {
		r.t.Fatalf("got %v, want problems with Malformed %v", err, malformed)
	}
	if fmt.Sprint(planErr) != err.Error() {
		r.t.Errorf("the dry run says\n%v\nand the run\n%v", planErr, err)
	}
	contains(r.t, err.Error(), says...)
	if after := r.snapshot(); after != before {
		r.t.Errorf("the tree went from\n%s\nto\n%s", before, after)
	}
}

func (r *rig) refuses(bundle []byte, says ...string) {
	r.t.Helper()
	r.rejects(false, bundle, says...)
}

// fails checks for an error that is not a refusal.
func (r *rig) fails(bundle []byte, says ...string) *dispatch.Plan {
	r.t.Helper()
	plan, err := r.try(bundle)
	if _, refused := errors.AsType[dispatch.Problems](err); err == nil || refused {
		r.t.Fatalf("got %v, want a failure", err)
	}
	contains(r.t, err.Error(), says...)
	return plan
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in\n%s", part, text)
		}
	}
}

func statuses(plan *dispatch.Plan) string {
	var list []string
	for _, s := range plan.Steps {
		list = append(list, string(s.Status))
	}
	return strings.Join(list, ",")
}
