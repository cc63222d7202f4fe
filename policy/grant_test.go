package policy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// team is a set of keys with different rights.
type team map[string]*testsign.Signer

func newTeam(t testing.TB) team {
	people := team{}
	for _, name := range []string{"ops", "sec", "web", "twice", "stranger"} {
		people[name] = testsign.New(t)
	}
	return people
}

func (m team) policy(t testing.TB, signatures string) *Policy {
	return mustParse(t, fmt.Sprintf(`version: 1
signatures: {%s}
keys:
  - {name: ops, key: %s}
  - {name: sec, key: %s}
  - {name: web, key: %s, paths: ["srv/www/**"], types: [application/x-tar]}
  - {name: twice, key: %s, paths: [a]}
  - {name: again, key: %[5]s, paths: [b], types: ["text/*"]}
`, signatures, m["ops"].Public(), m["sec"].Public(), m["web"].Public(), m["twice"].Public()))
}

// sign makes a bundle of one empty entry with the given header fields. Each
// step is a name for a bundle signature, "+name" for an entry signature, or
// "ENTRY" for the place of the entry if it is not first.
func (m team) sign(t testing.TB, p *Policy, name, fields, steps string) (*verify.Result, *textar.Entry) {
	t.Helper()
	if !strings.Contains(steps, "ENTRY") {
		steps = "ENTRY " + steps
	}
	data := []byte(`{"format":"textar/1"}` + "\n")
	extensions := []string{".sig", ".minisig"}
	for step := range strings.FieldsSeq(steps) {
		if step == "ENTRY" {
			data = fmt.Appendf(data, `{"filename":%q,%s}`+"\n", name, fields)
			if strings.Contains(fields, "symlink") {
				data = append(data, `{"target":"b"}`+"\n"...)
			}
		} else if signer, ok := strings.CutPrefix(step, "+"); ok {
			signature := strings.Replace(m[signer].Detached(nil), "\n", "\nX", 1)
			data = fmt.Appendf(data, `{"filename":%q,"type":"signature/signify"}`+"\nX%s\n", name+extensions[0], signature)
			extensions = extensions[1:]
		} else {
			data = m[step].Sign(data)
		}
	}
	b, err := textar.Parse(data, 0)
	must(t, err)
	for _, e := range b.Entries {
		if e.Name == name {
			return verify.Check(b, p.TrustedKeys(), time.Now()), e
		}
	}
	t.Fatal("the entry is missing")
	return nil, nil
}

func TestAuthorize(t *testing.T) {
	const (
		two, entries, entriesTwo = "threshold: 2", "require: entries", "require: entries, threshold: 2"

		script, tar    = `"type":"text/x-shellscript"`, `"type":"Application/X-Tar; dest=srv"`
		dir, link      = `"type":"directory"`, `"type":"symlink","jsonline":true`
		skip, unknown  = `"type":"skip"`, `"type":"fifo"`
		entryTooWeak   = "an entry signature does not count"
		outsideOfPaths = "outside the paths that the policy gives key web"
	)
	m := newTeam(t)
	for _, c := range []struct{ signatures, name, fields, steps, want string }{
		{"", "etc/a", "", "ops", ""},
		{"", "etc/a", script, "ops", ""},
		{"", "etc/a", "", "stranger ops", ""},
		{"", "etc/a", "", "", "the bundle is not signed"},
		{"", "etc/a", "", "stranger", "no good signature by a trusted key"},
		{"", "etc/a", "", "ops ENTRY", "added after the bundle was signed"},
		{"", "etc/a", skip, "ops ENTRY stranger", "added after the bundle was signed"},
		{"", "etc/a", "", "+ops", entryTooWeak + " under signatures.require: bundle"},

		{"", "srv/www/a/b", "", "web", ""},
		{"", "srv/www", dir, "web", ""},
		{"", "srv", dir, "web", outsideOfPaths},
		{"", "srv/www2", "", "web", outsideOfPaths},
		{"", "etc/a", "", "ops ENTRY web", outsideOfPaths},
		{"", "etc/a", "", "web ops", ""},
		{"", "etc/a", tar, "web", ""},
		{"", "srv/www/a", script, "web", "outside the types that the policy gives key web"},
		{"", "srv/www/a", skip, "web", ""},
		{"", "etc/a", skip, "web", outsideOfPaths},
		{"", "etc/a", unknown, "web", outsideOfPaths},
		{"", "a", "", "twice", ""},
		{"", "b", "", "twice", ""},
		{"", "c", script, "twice", ""},
		{"", "c", "", "twice", "gives key twice"},

		{two, "etc/a", "", "ops sec", ""},
		{two, "etc/a", "", "ops ops", "only 1 of 2 keys that signatures.threshold requires signed it (ops)"},
		{two, "a", "", "twice twice", "only 1 of 2"},
		{two, "etc/a", "", "ops stranger", "only 1 of 2"},
		{two, "etc/a", "", "ops sec ENTRY ops", "added after the bundle was signed (1 of 2"},
		{two, "srv/www/a", "", "ops web", ""},
		{two, "etc/a", "", "ops web", outsideOfPaths + " (1 of 2"},
		{two, "etc/a", script, "ops web", "gives key web (1 of 2"},
		{two, "etc/a", "", "+sec ops", entryTooWeak},

		{entries, "etc/a", `"aclunix":"0755"`, "+ops", ""},
		{entries, "etc/a", dir, "ops", ""},
		{entries, "etc/a", "", "", "not signed"},
		{entries, "etc/a", "", "+stranger", "no good signature"},
		{entries, "srv/www/a", "", "+web", ""},
		{entries, "etc/a", "", "+web", outsideOfPaths},
		{entries, "a", tar, "+web", ""},
		{entries, "a", tar, "+ops", entryTooWeak + " for the type"},
		{entries, "a", script, "+web", "outside the types"},
		{entries, "a", dir, "+ops", entryTooWeak},
		{entries, "a", link, "+ops", entryTooWeak},
		{entries, "a", skip, "+ops", entryTooWeak},
		{entries, "a", unknown, "+ops", entryTooWeak},
		{entries, "a", `"type":"signature/other"`, "+ops", entryTooWeak},
		{entries, "a", `"owner":["root"]`, "+ops", "with an owner"},
		{entries, "a", `"aclunix":"4755"`, "+ops", "set-id"},
		{entries, "a", `"aclunix":"2755"`, "+ops", "set-id"},
		{entries, "a", `"aclposix1e":["u:a:r"]`, "+ops", "ACL"},
		{entries, "a", `"aclnfsv4":["A::OWNER@:r"]`, "+ops", "ACL"},
		{entries, "a", `"xattr":{"user.a":"b"}`, "+ops", "extended attributes"},
		{entries + ", audience: prod", "a", "", "+ops", "signatures.audience"},
		{entries + ", audience: prod", "a", "", "ops", ""},
		{entriesTwo, "a", "", "+ops +sec", ""},
		{entriesTwo, "a", "", "+ops sec", ""},
		{entriesTwo, "a", "", "+ops ops", "only 1 of 2"},
		{entriesTwo, "a", "", "+ops +ops", "only 1 of 2"},
		{entriesTwo, "a", script, "+ops sec", entryTooWeak},

		{"require: none", "etc/a", script, "", ""},
		{"require: none, threshold: 2", "etc/a", "", "web", ""},
	} {
		t.Run(strings.Join([]string{c.signatures, c.name, c.fields, c.steps}, "|"), func(t *testing.T) {
			p := m.policy(t, c.signatures)
			if c.fields == "" {
				c.fields = `"type":"file"`
			}
			sigs, e := m.sign(t, p, c.name, c.fields, c.steps)
			grant, err := p.Authorize(sigs, e)
			if err != nil && grant.Path(c.name) == nil {
				t.Error("a refusal came with a grant")
			}
			if err == nil && (e.Type == textar.TypeFile || e.Type == textar.TypeDir || e.Type == textar.TypeSymlink) {
				err = grant.Path(c.name)
			}
			wantError(t, err, c.want)
		})
	}
}

func TestNarrowing(t *testing.T) {
	m := newTeam(t)
	p := m.policy(t, "require: entries")
	authorize := func(fields, steps string) Grant {
		g, err := p.Authorize(m.sign(t, p, "x", fields, steps))
		must(t, err)
		return g
	}

	// One key may sign archives and another may write "a": together they may not put "a" in an archive.
	g := authorize(`"type":"application/x-tar"`, "web twice")
	wantError(t, g.Path("srv/www/a"), "")
	wantError(t, g.Path("a"), "outside the paths")
	wantError(t, g.Path("srv/www/../../etc/passwd"), "outside the paths")
	_, err := g.Type("text/x-shellscript")
	wantError(t, err, "outside the types")

	g = authorize(`"type":"file"`, "+ops web")
	wantError(t, g.Path("etc/a"), "")
	narrow, err := g.Bundle()
	must(t, err)
	wantError(t, narrow.Path("etc/a"), "outside the paths")
	if all, left := p.names(g.Signers()), p.names(narrow.Signers()); all != "web, ops" || left != "web" {
		t.Errorf("signers are %q, then %q", all, left)
	}
	_, err = authorize(`"type":"application/x-tar"`, "+web").Bundle()
	wantError(t, err, "takes a bundle signature")
}

func TestZeroValuesAllowNothing(t *testing.T) {
	m := newTeam(t)
	sigs, e := m.sign(t, m.policy(t, ""), "a", `"type":"file"`, "+sec ops")
	var p Policy
	var g Grant
	_, signed := p.Authorize(sigs, e)
	_, unsigned := p.Authorize(nil, e)
	_, typeErr := g.Type("a/b")
	_, bundleErr := g.Bundle()
	for i, err := range []error{signed, unsigned, p.CheckPath("a"), p.CheckType("a/b"), p.CheckXattr("user.a"), g.Path("a"), typeErr, bundleErr} {
		if err == nil {
			t.Errorf("question %d was answered with yes", i)
		}
	}
	if !p.Limited(sigs.BundleSigners(e)[0]) || !p.Limited(nil) {
		t.Error("a key that is not listed is unlimited")
	}
}

// judge asks what a planner asks about each plain entry.
func judge(t testing.TB) func() {
	m := newTeam(t)
	p := m.policy(t, "")
	sigs, e := m.sign(t, p, "usr/share/doc/example/changelog.Debian.gz", `"type":"file"`, "ops")
	return func() {
		g, err := p.Authorize(sigs, e)
		if err != nil || g.Path(e.Name) != nil || p.CheckPath(e.Name) != nil || p.CheckMode(e.Mode) != nil {
			t.Fatal("refused")
		}
	}
}

func TestTheUsualEntryAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(10, judge(t)); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkAuthorize(b *testing.B) {
	one := judge(b)
	for b.Loop() {
		one()
	}
}
