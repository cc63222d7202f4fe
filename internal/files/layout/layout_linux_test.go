package layout

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// A scene is a root, a policy, and files to lay out there.
type scene struct {
	// root is as for [rootfstest.Make], with spaces between the parts. The agent's state is in its data/state.
	root, rules string
	mounts      []string
	// later holds the files of a second transaction.
	files, later []File
}

// layOut returns the finished layout, the root's directory, and the entry that the files are from.
func (s scene) layOut(t *testing.T) (*Layout, string, Source) {
	t.Helper()
	dir := t.TempDir()
	for spec := range strings.FieldsSeq(s.root) {
		rootfstest.Make(t, dir, strings.Replace(spec, "->", " -> ", 1))
	}
	root, err := rootfs.Open(dir)
	must(t, err)
	t.Cleanup(func() { root.Close() })
	pol, source := signedUnder(t, s.rules)
	l := New(Options{Root: root, Policy: pol, Mounts: s.mounts, DefaultStateDir: "var/lib/textar-agent", StateDirs: []string{filepath.Join(dir, "data/state")}})
	t.Cleanup(l.Close)
	for _, transaction := range [][]File{s.files, s.later} {
		for _, f := range transaction {
			f.Source = source
			l.Add(&f)
		}
		l.NextTransaction()
	}
	l.Finish(func(name string, _ bool) bool { return name == "coming" })
	return l, dir, source
}

func firstError(found []Finding) error {
	if len(found) == 0 {
		return nil
	}
	return found[0].Err
}

func metadata(name string, expect, mode fs.FileMode) File {
	return withMode(mode, File{Path: name, Kind: rootfs.Metadata, Expect: expect})
}

func TestWhereFilesLand(t *testing.T) {
	for name, c := range map[string]struct {
		scene
		// want gives the mode and the content of paths after the commit.
		want map[string]string
	}{
		"through a link": {scene{root: "usr/lib/ lib->usr/lib", files: []File{withMode(0o640, file("lib/a", "1"))}}, map[string]string{"usr/lib/a": "640 1"}},
		"an absolute link stays in the root": {
			scene{root: "srv/ a->/srv", files: []File{withMode(0o640, file("a/b", "1"))}}, map[string]string{"srv/b": "640 1"},
		},
		"a file replaces a link":   {scene{root: "b=0 a->b", files: []File{withMode(0o600, file("a", "1"))}}, map[string]string{"a": "600 1", "b": "644 0"}},
		"an edit follows a link":   {scene{root: "b=0 a->b", files: []File{appending("a", "1")}}, map[string]string{"a": "777 b", "b": "644 01"}},
		"a directory keeps a link": {scene{root: "b/ a->b", files: []File{directory("a")}}, map[string]string{"a": "777 b"}},
		"edits add up, and keep the mode": {
			scene{files: []File{withMode(0o600, file("a", "1")), appending("a", "2"), appending("a", "3")}}, map[string]string{"a": "600 123"},
		},
		"an override wins": {
			scene{files: []File{file("a", "1"), withMode(0o600, overriding(file("a", "2")))}}, map[string]string{"a": "600 2"},
		},
		"metadata before its file": {
			scene{files: []File{metadata("d/a", 0, 0o600), metadata("d", fs.ModeDir, 0o700), file("d/a", "1")}},
			map[string]string{"d": "700 ", "d/a": "600 1"},
		},
		"metadata by a hard link's name": {
			scene{files: []File{file("a", "1"), {Path: "b", Kind: rootfs.Hardlink, Target: "a"}, metadata("b", 0, 0o600)}},
			map[string]string{"a": "600 1", "b": "600 1"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			l, dir, _ := c.layOut(t)
			problems, _ := l.Findings()
			must(t, firstError(problems))
			_, err := l.Commit(t.Context(), rootfs.Hooks{})
			must(t, err)
			for path, want := range c.want {
				n := rootfstest.Look(t, filepath.Join(dir, path))
				if got := fmt.Sprintf("%o %s", n.Mode, n.Content); got != want {
					t.Errorf("%s is %q, want %q", path, got, want)
				}
			}
		})
	}
}

func TestProblems(t *testing.T) {
	const deny, own, way = "files: {deny: [etc/shadow]}", "change the agent's own", "open the way"
	one := func(f File) []File { return []File{f} }
	for name, c := range map[string]struct {
		scene
		want string
	}{
		"two names for one place":     {scene{root: "b/ a->b", files: []File{file("a/f", ""), file("b/f", "")}}, "both land at b/f"},
		"through a link that goes":    {scene{root: "b/ a->b", files: []File{file("a/f", ""), symlink("a", "c")}}, "through the link a"},
		"an edit of the root":         {scene{root: "a->/", files: one(appending("a", ""))}, "the root itself"},
		"a link that lands higher":    {scene{root: "d/a->/", files: one(symlink("d/a/l", "../x"))}, "lands at l: the link's target lies above"},
		"a hard link to the root's":   {scene{root: "a=", files: one(File{Path: "b", Kind: rootfs.Hardlink, Target: "a"})}, "not a file that this bundle writes"},
		"metadata of another type":    {scene{root: "a/", files: one(metadata("a", 0, 0o600))}, "as the entry says"},
		"a later file on a directory": {scene{files: one(directory("a")), later: one(overriding(file("a", "")))}, "makes it a directory"},
		"an unknown owner":            {scene{files: one(File{Path: "a", Owner: "nobody-here"})}, "nobody-here"},
		"an owner to come":            {scene{files: one(File{Path: "a", Owner: "coming", Group: ":"})}, ""},
		"far too many directories":    {scene{rules: "limits: {entries: 1}", files: deepFiles()}, "limits.entries"},

		"a denied path by a link":     {scene{root: "etc/ a->etc", rules: deny, files: one(file("a/shadow", ""))}, "it lands at etc/shadow"},
		"a link above a denied path":  {scene{rules: deny, files: one(symlink("etc", "a"))}, "files.deny"},
		"opening a denied path's way": {scene{root: "srv/", rules: "files: {deny: [srv/a]}", files: one(withMode(0o777, directory("srv")))}, "another user write"},
		"closing a denied path's way": {scene{root: "srv/", rules: "files: {deny: [srv/a]}", files: one(withMode(0o700, directory("srv")))}, ""},

		"a limited key, by a link":       {scene{root: "etc/ srv/www/a->/etc", rules: limitedKey, files: one(file("srv/www/a/b", ""))}, "it lands at etc/b"},
		"a limited key's link":           {scene{rules: limitedKey, files: one(symlink("srv/www/a/b", "../c"))}, ""},
		"a limited key's link out":       {scene{rules: limitedKey, files: one(symlink("srv/www/a", "/etc"))}, "the link's target"},
		"a limited key's link to a link": {scene{root: "etc/ srv/www/b->/etc", rules: limitedKey, files: one(symlink("srv/www/a", "b"))}, "the link's target"},
		"a limited key's link with ..":   {scene{rules: limitedKey, files: one(symlink("srv/www/a", "b/../c"))}, ".. after a name"},

		"the policy":              {scene{files: one(file("etc/textar-agent/policy.d/a", ""))}, own},
		"a key that it links to":  {scene{root: "srv/key= etc/textar-agent/key->/srv/key", files: one(file("srv/key", "1"))}, own},
		"the state":               {scene{root: "data/state/a=", files: one(File{Path: "data/state/a", Kind: rootfs.Absent})}, own},
		"a link above the state":  {scene{files: one(symlink("data", "b"))}, way},
		"opening the state's way": {scene{root: "data/", files: one(withMode(0o777, directory("data")))}, way},
		"beside the state":        {scene{files: []File{directory("data"), file("data/state2", "")}}, ""},
		"with the protection off": {scene{rules: "files: {protect_agent: false}", files: one(file("etc/textar-agent/a", ""))}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			l, _, _ := c.layOut(t)
			problems, _ := l.Findings()
			wantError(t, firstError(problems), c.want)
		})
	}
}

func deepFiles() (files []File) {
	for i := range 20 {
		files = append(files, file(fmt.Sprint(i, strings.Repeat("/a", 60)), ""))
	}
	return files
}

func TestWarnings(t *testing.T) {
	for want, s := range map[string]scene{
		"a is opened to more users (0755 becomes 0775)": {root: "a/", files: []File{withMode(0o775, directory("a"))}},
		"name b to set them":                            {root: "b/ a->b", files: []File{withMode(0o700, directory("a"))}},
		"":                                              {root: "a/", files: []File{withMode(0o700, directory("a"))}},
	} {
		l, _, _ := s.layOut(t)
		_, warnings := l.Findings()
		wantError(t, firstError(warnings), want)
	}
}

func TestPathsThatAnActionMakes(t *testing.T) {
	l, _, source := scene{root: "etc/ data/state/ a->etc", rules: "files: {deny: [etc/shadow]}", files: []File{symlink("new", "etc")}}.layOut(t)
	for _, c := range []struct {
		name  string
		mount bool
		want  string
	}{
		{"swap", false, ""}, {"../a", false, "beneath the root"}, {"a/shadow", false, "it lands at etc/shadow"},
		{"new/a", false, "through the link new"}, {"data/state", false, "the agent's own"},
		// The state follows a mount, and the policy does not.
		{"data", true, ""}, {"data/state", true, ""}, {"data/state/a", true, "the agent's own"}, {"etc", true, "open the way"},
	} {
		wantError(t, l.CheckCreate(source, c.name, c.mount), c.want)
	}
}

func TestALayoutShowsTheRootAsItWillBe(t *testing.T) {
	l, dir, _ := scene{
		root: "kept=0 gone=0 mnt/hidden=0 old->program", mounts: []string{"mnt"},
		files: []File{withMode(0o755, file("program", "1")), symlink("d/new", "../kept"), {Path: "gone", Kind: rootfs.Absent}, symlink("loop", "loop")},
		later: []File{appending("program", "2")},
	}.layOut(t)
	for name, want := range map[string]string{"kept": "0", "d/new": "0", "old": "12", "gone": "error", "mnt/hidden": "error", "loop": "error"} {
		data, err := l.ReadFile(name)
		if err != nil {
			data = []byte("error")
		}
		if string(data) != want {
			t.Errorf("%s holds %q, want %q", name, data, want)
		}
	}
	if !l.Executable("old") || l.Executable("kept") {
		t.Error("only one file is a program")
	}
	if _, err := os.Lstat(filepath.Join(dir, "program")); err == nil {
		t.Error("a file was written with no commit")
	}
}

func TestOwnersComeFromTheLayoutsOwnAccounts(t *testing.T) {
	testenv.NeedRoot(t)
	l, dir, _ := scene{
		root: "etc/passwd=app:x:1:1::/:", files: []File{{Path: "a", Owner: "app", Group: ":"}, file("etc/passwd", "app:x:7:8::/:\n")},
	}.layOut(t)
	_, err := l.Commit(t.Context(), rootfs.Hooks{})
	must(t, err)
	if n := rootfstest.Look(t, filepath.Join(dir, "a")); n.UID != 7 || n.GID != 8 {
		t.Errorf("got %v", n)
	}
}

func TestDiff(t *testing.T) {
	const private = "not everyone may read it"
	secret := file("d/a", "new")
	secret.Secret = true
	for _, c := range []struct {
		files  []File
		sealed bool
		want   string
	}{
		{[]File{file("d/a", "new")}, false, "+new"},
		{[]File{{Path: "d/a", Kind: rootfs.Absent}}, false, "-old"},
		{[]File{file("d/a", "new")}, true, "the bundle is sealed"},
		{[]File{secret}, false, private},
		{[]File{secret, overriding(file("d/a", "new"))}, false, private},
		{[]File{withMode(0o640, file("d/a", "new"))}, false, private},
		{[]File{file("d/a", "new"), withMode(0o750, directory("d"))}, false, private},
		{[]File{file("d/a", "new\x00")}, false, "it is binary"},
		{[]File{file("d/a", strings.Repeat("a", maxDiffSize+1))}, false, "it is too large to compare"},
	} {
		l, _, _ := scene{root: "d/a=old", files: c.files}.layOut(t)
		var lines []string
		for change := range l.Changes() {
			diff, whyNot := l.Diff(change, c.sealed)
			lines = append(lines, strings.Split(diff+whyNot, "\n")...)
		}
		if !slices.Contains(lines, c.want) || c.want != "+new" && slices.Contains(lines, "+new") {
			t.Errorf("got %q, want %q", lines, c.want)
		}
	}
}
