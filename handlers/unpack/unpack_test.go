//go:build linux

package unpack_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/unpack"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newAgent(t *testing.T) *dispatch.Agent {
	a := agenttest.New(t)
	a.StateDir = t.TempDir()
	unpack.Register(a.Handlers)
	return a
}

func entry(name, kind, content string) agenttest.Entry {
	return agenttest.Entry{Header: textar.Header{Name: name, Type: textar.Type(kind)}, Content: content}
}

// tarEntry holds a tar.gz whose regular files are full of x.
func tarEntry(params string, members ...tar.Header) agenttest.Entry {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	w := tar.NewWriter(z)
	for _, h := range members {
		if h.Mode == 0 {
			h.Mode = 0o755
		}
		must(0, w.WriteHeader(&h))
		must(w.Write(bytes.Repeat([]byte("x"), int(h.Size))))
	}
	must(0, w.Close())
	must(0, z.Close())
	return entry("app.tgz", "application/x-tar"+params, b.String())
}

func nested(t *testing.T, params string, entries ...agenttest.Entry) agenttest.Entry {
	return entry("inner.textar", "application/x-textar"+params, string(agenttest.Bundle(t, entries...)))
}

func apply(t *testing.T, a *dispatch.Agent, entries ...agenttest.Entry) *dispatch.Plan {
	t.Helper()
	plan, err := a.Apply(t.Context(), "b.textar", agenttest.Bundle(t, entries...))
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func names(root string) string {
	return strings.Join(paths(root), " ")
}

func paths(root string) (list []string) {
	must(0, fs.WalkDir(os.DirFS(root), ".", func(name string, _ fs.DirEntry, err error) error {
		if name != "." {
			list = append(list, name)
		}
		return err
	}))
	return list
}

func TestDestAndStrip(t *testing.T) {
	for params, want := range map[string]string{
		"":                           "v1 v1/a",
		"; dest=/opt/app; strip=1":   "opt opt/app opt/app/a",
		`; DEST="my app/"; strip=1`:  "my app my app/a",
		"; dest=/; strip=0":          "v1 v1/a",
		"; dest=nothing; strip=2000": "",
	} {
		a := newAgent(t)
		apply(t, a, tarEntry(params, tar.Header{Name: "v1/a"}))
		if got := names(a.Root); got != want {
			t.Errorf("%q: unpacked %q, want %q", params, got, want)
		}
	}
}

func TestDotAppliesToDestButNotTheRoot(t *testing.T) {
	a := newAgent(t)
	before := must(os.Stat(a.Root)).Mode()
	dot := tar.Header{Name: "./", Typeflag: tar.TypeDir, Mode: 0o711}
	apply(t, a, tarEntry("", dot))
	apply(t, a, tarEntry("; dest=app", dot))
	if got := must(os.Stat(a.Root)).Mode(); got != before {
		t.Errorf("the root's mode went from %v to %v", before, got)
	}
	if got := must(os.Stat(filepath.Join(a.Root, "app"))).Mode().Perm(); got != 0o711 {
		t.Errorf("dest has mode %v", got)
	}
}

func TestRefusalIsTotal(t *testing.T) {
	file := tar.Header{Name: "a", Size: 1}
	cut := tarEntry("", file)
	cut.Content = cut.Content[:len(cut.Content)-4]
	big := tarEntry("; dest=one", tar.Header{Name: "big", Size: 600 << 10})
	bigToo := tarEntry("; dest=two", tar.Header{Name: "big", Size: 600 << 10})
	big.Name = "first.tgz"
	var many []tar.Header
	for i := range 60 {
		many = append(many, tar.Header{Name: fmt.Sprint("f", i)})
	}
	for name, tc := range map[string]struct {
		entries []agenttest.Entry
		want    []string
	}{
		"unknown parameter": {list(tarEntry("; dst=opt", file)), []string{`"dst"`}},
		"bad parameters":    {list(tarEntry("; strip=-1; owners=bob", file)), []string{"parameter strip", "parameter owners"}},
		"dest climbs":       {list(tarEntry("; dest=../x", file)), []string{"parameter dest"}},
		"member climbs":     {list(tarEntry("; dest=opt", tar.Header{Name: "../x"})), []string{`"../x"`}},
		"device":            {list(tarEntry("", tar.Header{Name: "null", Typeflag: tar.TypeChar})), []string{`"null"`, "device"}},
		"cut short":         {list(cut), []string{"cut short"}},
		"set-id":            {list(tarEntry("", tar.Header{Name: "sudo", Mode: 0o4755})), []string{"sudo", "files.setuid"}},
		"xattr": {list(tarEntry("", tar.Header{Name: "ping", PAXRecords: map[string]string{"SCHILY.xattr.security.capability": "x"}})),
			[]string{"ping", "files.xattr_namespaces"}},
		"clash":                  {list(tarEntry("", tar.Header{Name: "plain"})), []string{"plain"}},
		"hard link to the plain": {list(tarEntry("", tar.Header{Name: "h", Typeflag: tar.TypeLink, Linkname: "plain"})), []string{`"h"`, "hard link"}},
		"through its own link": {list(tarEntry("; dest=opt", tar.Header{Name: "l", Typeflag: tar.TypeSymlink, Linkname: "/etc"}, tar.Header{Name: "l/passwd"})),
			[]string{"l/passwd"}},
		"too large together": {list(big, bigToo), []string{`"big"`, "limits.bundle_size"}},
		"too many":           {list(tarEntry("", many...)), []string{"limits.entries"}},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAgent(t)
			a.Policy.Limits.BundleSize, a.Policy.Limits.Entries = 1<<20, 50
			refused(t, a, append(tc.want, "app.tgz"), append(list(entry("plain", "file", "1\n")), tc.entries...)...)
		})
	}
}

func list(entries ...agenttest.Entry) []agenttest.Entry { return entries }

func refused(t *testing.T, a *dispatch.Agent, want []string, entries ...agenttest.Entry) {
	t.Helper()
	_, err := a.Apply(t.Context(), "b.textar", agenttest.Bundle(t, entries...))
	for _, text := range want {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("error = %v, want one with %q", err, text)
		}
	}
	if got := names(a.Root); got != "" {
		t.Errorf("the root holds %q", got)
	}
}

func TestOwners(t *testing.T) {
	testenv.NeedRoot(t)
	owned := func(e agenttest.Entry, owner, group string) agenttest.Entry {
		e.Owner, e.Group = owner, group
		return e
	}
	member := tar.Header{Name: "a", Uid: 1000, Gid: 1001}
	inner := owned(entry("a", "file", ""), "1000", "1001")
	for name, tc := range map[string]struct {
		entry agenttest.Entry
		want  string
		warns bool
	}{
		"root":                   {tarEntry("", member), "0:0", false},
		"the entry's":            {owned(tarEntry("", member), "7", "8"), "7:8", false},
		"kept":                   {tarEntry("; owners=keep", member), "1000:1001", false},
		"textar's dropped":       {nested(t, "", inner), "0:0", true},
		"textar's kept":          {nested(t, "; owners=keep", inner), "1000:1001", false},
		"handed down":            {owned(nested(t, "", tarEntry("", member)), "7", "8"), "7:8", false},
		"inner entry's, dropped": {nested(t, "", owned(tarEntry("", member), "7", "8")), "0:0", true},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAgent(t)
			plan := apply(t, a, tc.entry)
			if got := ownerOf(must(os.Stat(filepath.Join(a.Root, "a")))); got != tc.want {
				t.Errorf("owner = %s, want %s", got, tc.want)
			}
			if got := fmt.Sprint(plan.Warnings); strings.Contains(got, "owners=keep") != tc.warns {
				t.Errorf("warnings = %s", got)
			}
		})
	}
}

func TestNestedEntriesAreDispatched(t *testing.T) {
	a := newAgent(t)
	var seen string
	a.Handlers.Register("text/x-probe", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		seen = req.Dir + " " + string(req.Entry.Bytes())
		return dispatch.Effects{}, nil
	}))
	apply(t, a, nested(t, "; dest=srv", entry("a", "file", "1\n"), entry("probe", "text/x-probe", "hello\n"), entry("note", "skip", ""),
		entry("a.sig", "signature/signify", "junk\n"), tarEntry("; dest=/app", tar.Header{Name: "b"})))
	if got, want := names(a.Root), "srv srv/a srv/app srv/app/b"; got != want || seen != "srv hello\n" {
		t.Errorf("unpacked %q, want %q; the handler saw %q", got, want, seen)
	}
}

func TestNestedEntriesMeetThePolicy(t *testing.T) {
	for kind, rule := range map[string]string{"skip": "entries.skip", "text/x-unknown": "entries.unhandled", "fifo": "entries.unhandled"} {
		a := newAgent(t)
		a.Policy.Entries.RejectSkip, a.Policy.Entries.RejectUnhandled = true, true
		refused(t, a, []string{rule, "culprit"}, nested(t, "", entry("a", "file", ""), entry("culprit", kind, "")))
	}
}

func TestNestingDepth(t *testing.T) {
	e := entry("a", "file", "1\n")
	for range 8 {
		e = nested(t, "", e)
	}
	a := newAgent(t)
	if apply(t, a, e); names(a.Root) != "a" {
		t.Errorf("8 deep unpacked %q", names(a.Root))
	}
	refused(t, newAgent(t), []string{"deep"}, nested(t, "", e))
}
