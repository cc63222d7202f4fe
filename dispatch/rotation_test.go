//go:build linux

package dispatch_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
)

const (
	allowRotation = "signatures: {rotation: true}\n"
	rotationFile  = "etc/textar-agent/policy.yaml.rotation"
)

// keysOf returns a rotation whose items are keyItem's, and which has more settings.
func keysOf(settings string, items ...string) entry {
	return typed("keys.yaml", policy.RotationType, "keys:\n"+strings.Join(items, "")+settings+"\n")
}

func keyItem(name string, key *testsign.Signer, more ...string) string {
	return fmt.Sprintf("  - {name: %s, key: %s}\n", name, strings.Join(append([]string{key.Public()}, more...), ", "))
}

func signBy(bundle []byte, signers ...*testsign.Signer) []byte {
	for _, s := range signers {
		bundle = s.Sign(bundle)
	}
	return bundle
}

func keyOps(plan *dispatch.Plan) string {
	var ops []string
	for _, k := range plan.Keys {
		ops = append(ops, string(k.Op)+" "+k.Name)
	}
	return strings.Join(ops, ", ")
}

func TestRotation(t *testing.T) {
	// The rules for paths and types are about what a bundle chooses, and a plugin never gets the keys.
	r := newRig(t, allowRotation+"files: {allow: [a]}\nhandlers: {allow: [], plugins: [{types: ['*/*'], exec: [/bin/false]}]}")
	r.put("usr/etc/", "etc -> usr/etc")
	fresh := testsign.New(t)
	keys := keysOf("", keyItem("fresh", fresh), keyItem("sec", r.sec), keyItem("web", r.web, "paths: [a]"))
	bundle := signBy(r.unsignedOn(2, keys, file("a", "1\n")), r.ops, fresh)
	if plan := r.apply(bundle); keyOps(plan) != "remove ops, create fresh, unchanged sec, update web" || len(plan.Warnings) > 0 {
		t.Errorf("got %s, and %v", keyOps(plan), plan.Warnings)
	}
	if mode, _, _ := r.stat(rotationFile); mode != 0o644 {
		t.Errorf("the mode is %v", mode)
	}
	plan := r.apply(bundle)
	for _, f := range plan.Files {
		if f.Op != dispatch.Unchanged || len(plan.Warnings) > 0 {
			t.Errorf("a second run: %+v, and %v", f, plan.Warnings)
		}
	}

	// The agent's Policy was loaded before all this.
	later := r.unsignedOn(3, file("a", "2\n"))
	r.refuses(r.ops.Sign(later), "not trusted")
	r.refuses(fresh.Sign(r.unsignedOn(1, file("a", "0\n"))), "rollback")
	r.apply(fresh.Sign(later))

	r.put(rotationFile + "=keys: [")
	r.fails(r.ops.Sign(later), "the rotated keys are damaged")
	if _, err := r.Plan(t.Context(), "b", r.ops.Sign(later)); err == nil {
		t.Error("the dry run passes over the damage")
	}
}

func TestRotationIsOffByDefault(t *testing.T) {
	r := newRig(t, "")
	plan := r.apply(r.ops.Sign(r.unsignedOn(2, keysOf("", keyItem("ops", r.ops)))))
	contains(t, fmt.Sprint(plan.Warnings), "signatures.rotation is off")
	r.wantNo(rotationFile)
}

func TestRotationNeedsOldAndNewSignatures(t *testing.T) {
	r := newRig(t, "signatures: {rotation: true, require: entries}")
	r.Policy.Keys[2].Types = []string{policy.RotationType}
	fresh := testsign.New(t)
	keys := keysOf("", keyItem("fresh", fresh), keyItem("web", r.web, "paths: [a]"))
	body := r.unsignedOn(2, keys)
	const needsOld, needsNew = "by keys in force that have no paths or types", "the new keys must sign the whole bundle too"

	r.refuses(fresh.Sign(body), "no good signature")
	r.refuses(r.ops.Sign(body), needsNew)
	r.refuses(signBy(body, r.ops, r.web), needsNew)
	r.refuses(signBy(body, r.web, fresh), needsOld)
	r.refuses(signBy(r.unsignedOn(2, keysOf("threshold: 2", keyItem("a", fresh), keyItem("b", r.sec))), r.ops, fresh), needsNew, "1 of 2")
	r.refuses(fresh.Sign(r.extend(body, typed("keys.yaml.sig", "signature/signify", r.ops.Detached([]byte(keys.Content))))), "an entry signature does not count")

	// Each side has to cover the last entry too.
	page := file("srv/www/x", "")
	r.refuses(signBy(r.extend(r.ops.Sign(body), page), r.web, fresh), needsOld)
	r.refuses(signBy(r.extend(fresh.Sign(body), page), r.ops), needsNew)
	// A later boot would refuse this signature.
	r.refuses(r.extend(signBy(body, r.ops, fresh), typed(".", "signature/signify", fresh.Detached(nil))), "one of the new keys does not match")

	for _, v := range []struct {
		bundle []byte
		ok     bool
	}{{r.ops.Sign(body), false}, {signBy(body, fresh, r.ops), true}} {
		if _, err := dispatch.Verify(r.Policy, "b", v.bundle); (err == nil) != v.ok {
			t.Errorf("Verify says %v", err)
		}
	}
}

func TestBadRotations(t *testing.T) {
	r := newRig(t, allowRotation)
	ops := keyItem("ops", r.ops)
	keys := keysOf("", ops)
	second, template := keys, keys
	second.Name, template.Content = "more.yaml", "## template: jinja\n"+keys.Content
	for says, entries := range map[string][]entry{
		"b:4: keys.yaml: keys.file: a rotation cannot name a file": {keysOf("", "  - file: /etc/ops.pub\n")},

		"keys is missing":             {typed("keys.yaml", policy.RotationType, "threshold: 1\n")},
		"not valid YAML":              {keysOf("[", ops)},
		"the keys here are keys, not": {keysOf("audience: web", ops)},
		"no key may sign everything":  {keysOf("", keyItem("ops", r.ops, "paths: ['**']"))},
		"1 must sign and 0 have not":  {keysOf("", keyItem("ops", r.ops, "expires: 2026-01-01"))},
		"2 must sign and 1 have not":  {keysOf("threshold: 2", ops, ops, keyItem("web", r.web, "paths: [a]"))},
		"after the bundle's own date": {keysOf("not_before: 2026-02-02", ops)},
		"changes the keys too":        {keys, second},
		"cannot be a template":        {template},
		"from inside an archive":      {typed("inner", "application/x-textar", string(r.unsigned(keys)))},
	} {
		t.Run(says, func(t *testing.T) {
			r.t = t
			r.rejects(true, r.ops.Sign(r.unsignedOn(2, entries...)), says)
		})
	}
	r.t = t
	r.rejects(true, r.signed(keys), "needs a creation_date")

	start := r.unsignedOn(2, file("a", ""))
	r.refuses(r.ops.Sign(r.extend(r.ops.Sign(start), keysOf("revoked: ["+sha(start)+"]", ops))), "would refuse itself")
}

func TestNothingElseWritesTheRotation(t *testing.T) {
	r := newRig(t, allowRotation)
	keys := keysOf("", keyItem("ops", r.ops))
	r.refuses(r.ops.Sign(r.unsignedOn(2, file(rotationFile, ""))), "protect_agent")
	edit := func([]byte) ([]byte, error) { return nil, nil }
	for _, f := range []dispatch.File{
		{Path: rotationFile, Override: true},
		{Path: rotationFile, Edit: edit},
		{Path: rotationFile, Kind: dispatch.Metadata, Mode: 0o666, HasMode: true},
		{Path: "alias", Kind: dispatch.Hardlink, Target: rotationFile},
	} {
		files := []dispatch.File{f}
		deferred := dispatch.Action{ID: "later", Summary: "write it", Files: files}
		for _, effects := range []dispatch.Effects{{Files: files}, {Actions: []dispatch.Action{deferred}}} {
			r.rejects(true, r.ops.Sign(r.unsignedOn(2, keys, r.handle(effects))), "thing")
		}
	}
}

func TestOlderRotationIsNotReplayed(t *testing.T) {
	r := newRig(t, allowRotation)
	ops, sec := keyItem("ops", r.ops), keyItem("sec", r.sec)
	both := r.sec.Sign(r.unsignedOn(1, keysOf("", ops, sec)))
	r.apply(both)
	r.apply(r.sec.Sign(r.unsignedOn(3, keysOf("", sec))))
	stored, err := os.ReadFile(r.path(rotationFile))
	r.check(err)

	r.check(os.RemoveAll(r.StateDir))
	r.Force = true
	r.refuses(both, "only a later bundle may change them")
	r.refuses(r.sec.Sign(r.unsignedOn(3, keysOf("", ops, sec))), "only a later bundle may change them")
	r.apply(r.sec.Sign(r.unsignedOn(2, keysOf("", sec))))
	r.want(rotationFile, string(stored))

	// As the stored bundle, it runs without its keys.
	r.Boot = &dispatch.Boot{Accepted: time.Now()}
	r.apply(both)
	r.want(rotationFile, string(stored))
}

func TestKeyThatBecomesLimitedKeepsItsDate(t *testing.T) {
	r := newRig(t, allowRotation)
	r.apply(r.ops.Sign(r.unsignedOn(3, keysOf("", keyItem("ops", r.ops), keyItem("sec", r.sec, "paths: [a]")))))
	r.refuses(r.sec.Sign(r.unsignedOn(2, file("a", ""))), "rollback")
	r.apply(r.sec.Sign(r.unsignedOn(4, file("a", ""))))
}

func TestRotationByHandWarnsOfTheStoredBundle(t *testing.T) {
	r := newRig(t, allowRotation)
	r.Boot = &dispatch.Boot{}
	r.apply(r.ops.Sign(r.unsignedOn(1, file("a", ""))))
	r.Boot = nil
	plan := r.apply(r.sec.Sign(r.unsignedOn(2, keysOf("", keyItem("sec", r.sec)))))
	contains(t, fmt.Sprint(plan.Warnings), "boots go on with the stored bundle")
}

func TestRotationIsStoredBesideAPolicyInTheRoot(t *testing.T) {
	r := newRig(t, "")
	r.put("srv/site.yaml=version: 1\nkeys:\n" + keyItem("ops", r.ops) + allowRotation)
	var err error
	r.Policy, err = policy.Load(r.path("srv/site.yaml"))
	r.check(err)
	r.refuses(r.signed(file("srv/site.yaml.rotation", "")), "protect_agent")

	r.apply(signBy(r.unsignedOn(2, keysOf("", keyItem("sec", r.sec))), r.ops, r.sec))
	r.wantNo(rotationFile)
	if loaded, err := policy.Load(r.path("srv/site.yaml")); err != nil || loaded.Keys[0].Name != "sec" {
		t.Errorf("got %+v, %v", loaded, err)
	}
}
