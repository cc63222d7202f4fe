//go:build linux

package torture

import (
	"archive/tar"
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/policy"
)

func binaryEntry(name, mediaType string, content []byte) string {
	return fmt.Sprintf(`{"filename":%q,"type":%q,"base64":true}`+"\n%s\n\n", name, mediaType, wrapped(base64.StdEncoding.EncodeToString(content)))
}

func wrapped(text string) string {
	var b strings.Builder
	for ; len(text) > 76; text = text[76:] {
		b.WriteString(text[:76] + "\n")
	}
	return b.String() + text
}

// A generator draws from few names, so that bundles and roots often meet.
type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) dir() string {
	return g.pick("a", "b", "a/c", "a/c/d", "b/c", "lib", "lib/c", "run", "etc")
}

func (g generator) file() string {
	if g.IntN(25) == 0 {
		return g.dir()
	}
	return g.dir() + "/" + g.pick("f", "g", "h")
}

func (g generator) content() string { return g.pick("", "one\n", "two\n", "three\n") }

func (g generator) root(t *testing.T, root string) {
	rootfstest.Make(t, root, "a/", "lib -> "+g.pick("a", "/a", "usr/lib"), "run -> "+g.pick("/b", "b/c"))
	for range g.IntN(14) {
		name := path.Join(root, g.pick("a", "b", "a/c", "b/c", "etc"), g.pick("f", "g", "h"))
		if _, err := os.Lstat(name); err == nil {
			continue
		}
		must(t, os.MkdirAll(path.Dir(name), 0o755))
		if g.IntN(5) == 0 {
			must(t, os.Symlink(g.pick("f", "/a/g", "nowhere"), name))
		} else {
			must(t, os.WriteFile(name, []byte(g.content()), []fs.FileMode{0o644, 0o600, 0o755}[g.IntN(3)]))
		}
	}
}

func (g generator) attributes(kind string, modes ...string) string {
	fields := []string{fmt.Sprintf(`"type":%q`, kind)}
	if g.IntN(2) == 0 {
		fields = append(fields, fmt.Sprintf(`"aclunix":%q`, g.pick(modes...)))
	}
	if g.IntN(4) == 0 && os.Geteuid() == 0 {
		fields = append(fields, `"owner":`+g.pick(`["61001","61001"]`, `["61002",null]`, `[null,"61002"]`))
	}
	if g.IntN(6) == 0 {
		fields = append(fields, `"aclposix1e":`+g.pick(`["u:61001:rw"]`, `["g:61002:rX"]`, `["u:61002:rwx","m::r"]`, `["u:61001:rX","g:61001:x"]`))
	}
	if g.IntN(6) == 0 {
		fields = append(fields, fmt.Sprintf(`"xattr":{"user.k":%q}`, g.pick("", "v")))
	}
	return strings.Join(fields, ",")
}

func (g generator) tar(t *testing.T) []byte {
	var b bytes.Buffer
	w, when, content := tar.NewWriter(&b), time.Unix(1e9, 0), g.content()
	must(t, w.WriteHeader(&tar.Header{Name: "c/", Typeflag: tar.TypeDir, Mode: 0o751, ModTime: when}))
	must(t, w.WriteHeader(&tar.Header{Name: "c/t", Mode: 0o640, Size: int64(len(content)), ModTime: when}))
	fmt.Fprint(w, content)
	must(t, w.WriteHeader(&tar.Header{Name: g.pick("f", "u"), Typeflag: tar.TypeLink, Linkname: "c/t"}))
	must(t, w.Close())
	return b.Bytes()
}

func (g generator) entries(t *testing.T) []string {
	var entries []string
	used := map[string]bool{}
	for i := range 1 + g.IntN(7) {
		var text string
		name := fmt.Sprint("entry", i)
		switch g.IntN(13) {
		case 0, 1:
			name = g.dir()
			text = entry(name, g.attributes("directory", "0755", "0700", "2750", "1777"), "")
		case 2:
			name = g.file()
			text = symlink(name, g.pick("f", "/a", "nowhere"))
		case 3:
			text = binaryEntry(name, "application/x-tar; dest=/"+g.dir(), g.tar(t))
		case 4:
			text = typed(name, "text/cloud-config", fmt.Sprintf("write_files: [{path: /%s, content: %q, append: %s, defer: %s}]",
				g.file(), g.content(), g.pick("true", "false"), g.pick("true", "false", "false")))
		case 5:
			text = typed(name+".service", "application/x-systemd-unit", "[Service]\nExecStart=/bin/true\n[Install]\nWantedBy=multi-user.target")
		case 6:
			text = typed(name, "text/x-metastore", "MeTaSt00r300000001\na\t0\t0\t40711\t2001-01-01T00:00:00.000000000Z")
		case 7:
			text = script(name, `echo "$TEXTAR_FILENAME" >> ../ran`)
		default:
			name = g.file()
			text = entry(name, g.attributes("file", "0644", "0600", "0755", "0440"), g.content())
		}
		if !used[name] {
			entries, used[name] = append(entries, text), true
		}
	}
	return entries
}

// TestProperties checks, for seeded roots and bundles, that the dry run's plan
// is what the run does, and that a second run changes no file.
func TestProperties(t *testing.T) {
	t.Parallel()
	ops, cases, refused := map[dispatch.Op]int{}, share(30, 2500), 0
	seeds := []int{88, 195, 331, 682, 1275, 1715, 2347, 2474} // where a late step's file meets the others
	for seed := 0; len(seeds) < cases; seed++ {
		if !slices.Contains(seeds, seed) {
			seeds = append(seeds, seed)
		}
	}
	for _, seed := range seeds {
		g, m := generator{seeded(seed)}, newMachine(t)
		g.root(t, m.root)
		pol, err := policy.Load(m.policy)
		must(t, err)
		agent := dispatch.Agent{Policy: pol, Handlers: handlers.Builtin(), Root: m.root, StateDir: m.dir + "/state", Scripts: dispatch.ScriptsHost}
		for range 2 { // the second bundle meets what the first has left
			agent.Force = true
			bundle := m.signed(g.entries(t)...)
			plan, err := checkProperties(m, agent, bundle)
			if err != nil {
				t.Errorf("seed %d: %v\n%s", seed, err, regexp.MustCompile(`(?m)^[\w+/=]*\n`).ReplaceAll(bundle, nil))
				break
			} else if plan == nil {
				refused++
				continue
			}
			for _, f := range plan.Files {
				ops[f.Op]++
			}
		}
		m.remove()
	}
	if t.Logf("%d bundles, %d of them refused; planned paths: %v", 2*cases, refused, ops); len(ops) < 4 || refused == 0 {
		t.Error("the cases are too much alike")
	}
}

// checkProperties returns the plan, or nil if the bundle is refused.
func checkProperties(m *machine, agent dispatch.Agent, bundle []byte) (*dispatch.Plan, error) {
	ctx, all := m.t.Context(), rootfstest.Take(m.t, m.dir)
	before, ranBefore := m.tree(), m.read("../ran")
	dry, dryErr := agent.Plan(ctx, "b", bundle)
	if diff := all.Diff(rootfstest.Take(m.t, m.dir)); diff != "" {
		return nil, errors.New("the dry run wrote: " + diff)
	}
	run, err := agent.Apply(ctx, "b", bundle)
	if fmt.Sprint(dryErr) != fmt.Sprint(err) || !reflect.DeepEqual(dry.Files, run.Files) {
		return nil, fmt.Errorf("the dry run gave %s and %v, and the run %s and %v", fmt.Sprint(dryErr), dry.Files, fmt.Sprint(err), run.Files)
	}
	if err != nil {
		if diff := all.Diff(rootfstest.Take(m.t, m.dir)); diff != "" {
			return nil, errors.New("a refused bundle wrote: " + diff)
		}
		return nil, nil
	}
	after, wantRan := m.tree(), ranBefore
	if err := explains(dry, before, after); err != nil {
		return nil, err
	}
	for _, s := range dry.Steps {
		if s.Type == "text/x-shellscript" && s.Status == dispatch.Pending {
			wantRan += s.Entry + "\n"
		}
	}

	agent.Force = false
	if _, err := agent.Apply(ctx, "b", bundle); err != nil {
		return nil, fmt.Errorf("the second run: %w", err)
	}
	again, written := m.tree(), map[string]bool{}
	for _, f := range dry.Files {
		// A path that a late step writes after another writer is written twice by
		// every run, and can only end up alike. The plan lists two late ones as one.
		name := cmp.Or(f.RealPath, f.Path)
		if written[name] || bytes.Count(bundle, []byte("defer: true")) > 1 {
			after, again = after.Alike(), again.Alike()
		}
		written[name] = true
		// A late step moves the time of the directory that it writes in, and
		// the next run puts back one that the bundle gives.
		if dir := path.Dir(name); f.Deferred && dir != "." {
			n := again[dir]
			n.Identity.Modified, n.Identity.Changed = after[dir].Identity.Modified, after[dir].Identity.Changed
			again[dir] = n
		}
	}
	if diff := after.Diff(again); diff != "" {
		return nil, errors.New("the second run wrote: " + diff)
	}
	if got := m.read("../ran"); got != wantRan {
		return nil, fmt.Errorf("the scripts that ran are %q, want %q", got, wantRan)
	}
	return dry, nil
}

// explains checks that a plan accounts for the difference between two trees.
func explains(plan *dispatch.Plan, before, after rootfstest.Snapshot) error {
	last, twice := map[string]dispatch.PlannedFile{}, map[string]bool{}
	for _, f := range plan.Files {
		name := cmp.Or(f.RealPath, f.Path)
		_, twice[name] = last[name] // by the transaction, and by a late step
		last[name] = f
	}
	for name := range before {
		if _, there := after[name]; !there && last[name].Op != dispatch.Remove {
			return fmt.Errorf("%s is gone", name)
		}
	}
	for name, is := range after {
		was, existed := before[name]
		op := dispatch.Unchanged
		if is.Type.IsDir() { // its times change with its content
			was.Identity.Changed, was.Identity.Modified = is.Identity.Changed, is.Identity.Modified
		}
		was.Identity.Changed = is.Identity.Changed // as when another of its names is replaced
		switch {
		case !existed:
			op = dispatch.Create
		case was.Identity.Inode != is.Identity.Inode:
			op = dispatch.Replace
		case was != is:
			op = dispatch.Update
		}
		f, planned := last[name]
		if !planned && op == dispatch.Unchanged {
			continue
		}
		if twice[name] || f.Op == dispatch.Update && is.Type.IsDir() && before[name].Identity.Modified != is.Identity.Modified {
			op = f.Op
		}
		got := dispatch.PlannedFile{Op: op, Type: "directory", Mode: fmt.Sprintf("%04o", is.Mode), Owner: account(is.UID, f.Owner), Group: account(is.GID, f.Group)}
		want := dispatch.PlannedFile{Op: f.Op, Type: f.Type, Mode: f.Mode, Owner: f.Owner, Group: f.Group, Size: f.Size, Target: f.Target}
		switch {
		case f.Type == "hardlink" && is.Type.IsRegular():
			got.Type, got.Target = f.Type, f.Target
		case is.Type.IsRegular():
			got.Type, got.Size = "file", int64(len(is.Content))
		case is.Type == fs.ModeSymlink:
			got.Type, got.Target = "symlink", is.Content
		}
		if !reflect.DeepEqual(got, want) {
			return fmt.Errorf("%s: the plan has %+v, and the run did %+v", name, want, got)
		}
	}
	for name, f := range last {
		if _, there := after[name]; !there && f.Op != dispatch.Remove && f.Op != dispatch.Unchanged {
			return fmt.Errorf("%s is missing", name)
		}
	}
	return nil
}

// account names an id as a plan does in a root with no user database.
func account(id uint32, planned string) string {
	if id == 0 && planned == "root" {
		return planned
	}
	return fmt.Sprint(id)
}
