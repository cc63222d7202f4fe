package layout

import (
	"cmp"
	"errors"
	"io/fs"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

func TestLinkEnd(t *testing.T) {
	for _, c := range []struct{ link, target, want string }{
		{"a/b", "c", "a/c"}, {"a/b", "../c", "c"}, {"a/b", "..", "."}, {"a/b", "/c/", "c"}, {"a", "/../c", "c"}, {"a", "..c", "..c"},
		{"a", "..", "outside"}, {"a/b", "../../c", "outside"}, {"a", "b/../../a", "outside"},
	} {
		got, inside := LinkEnd(c.link, c.target)
		if !inside {
			got = "outside"
		}
		if got != c.want {
			t.Errorf("%s -> %s ends at %s, want %s", c.link, c.target, got, c.want)
		}
	}
}

func TestOutline(t *testing.T) {
	xattr := func(name, value string) []File { return []File{{Path: "a", Xattrs: map[string]string{name: value}}} }
	for name, c := range map[string]struct {
		rules     string
		files     []File
		want      string
		malformed bool
	}{
		"a path with ..":        {"", []File{file("a/../b", "")}, "beneath the root", true},
		"an absolute path":      {"", []File{file("/a", "")}, "beneath the root", true},
		"the root":              {"", []File{directory(".")}, "beneath the root", true},
		"a NUL":                 {"", []File{file("a\x00", "")}, "beneath the root", true},
		"no such kind":          {"", []File{{Path: "a", Kind: rootfs.Absent + 1}}, "wrong Kind", true},
		"an edit of a link":     {"", []File{{Path: "a", Kind: rootfs.Symlink, Edit: appending("", "").Edit}}, "wrong Kind", true},
		"a link to nothing":     {"", []File{symlink("a", "")}, "no usable target", true},
		"a link out":            {"", []File{symlink("a", "../b")}, "above the root", true},
		"an attribute":          {"", xattr("user.a", strings.Repeat("a", 64<<10)), "", false},
		"too long an attribute": {"", xattr("user.a", strings.Repeat("a", 64<<10+1)), "cannot hold", true},
		"a bare namespace":      {"", xattr("user.", ""), "cannot hold", true},
		"another namespace":     {"", xattr("security.capability", ""), "xattr_namespaces", false},
		"a link's ACL":          {"", []File{{Path: "a", Kind: rootfs.Symlink, Target: "b", ACLPosix: []string{"user:a:r--"}}}, "a link cannot", true},
		"a damaged ACL":         {"", []File{{Path: "a", ACLPosix: []string{"a"}}}, "aclposix1e", true},
		"a damaged NFSv4 ACL":   {"", []File{{Path: "a", ACLNFSv4: []string{"a"}}}, "aclnfsv4", true},
		"a file's default ACL":  {"", []File{{Path: "a", ACLPosix: []string{"default:user:a:r--"}}}, "only a directory", true},
		"setuid":                {"", []File{withMode(fs.ModeSetuid, file("a", ""))}, "files.setuid", false},
		"a setgid directory":    {"", []File{withMode(fs.ModeSetgid, directory("a"))}, "", false},
		"a denied path":         {"files: {deny: [etc]}", []File{file("etc/a", "")}, "files.deny", false},
		"inside a key's paths":  {limitedKey, []File{file("srv/www/a", "")}, "", false},
		"outside a key's paths": {limitedKey, []File{file("srv/a", "")}, "keys.paths", false},
		"a path twice":          {"", []File{file("a", ""), directory("a")}, "the entry earlier at line 2", true},
		"a directory twice":     {"", []File{directory("a"), directory("a"), file("a/b", "")}, "", false},
		"beneath a later file":  {"", []File{file("a/b/c", ""), file("a", "")}, "a, which this bundle writes as a file", false},
		"beneath a link":        {"", []File{symlink("a", "b"), file("a/c", "")}, "the link a", false},
		"a removal beneath":     {"", []File{file("a", ""), {Path: "a/b", Kind: rootfs.Absent}}, "", false},
	} {
		t.Run(name, func(t *testing.T) {
			pol, source := signedUnder(t, c.rules)
			o := NewOutline(pol)
			var malformed bool
			var problem error
			for i := range c.files {
				c.files[i].Source = source
				err := o.Add(&c.files[i])
				malformed, problem = malformed || IsMalformed(err), cmp.Or(problem, err)
			}
			for i := range c.files {
				if problem == nil {
					problem = o.CheckParents(&c.files[i])
				}
			}
			wantError(t, problem, c.want)
			if malformed != c.malformed {
				t.Errorf("malformed is %v", malformed)
			}
		})
	}
}

func TestOutlineShowsWhatItsFilesLeave(t *testing.T) {
	pol, source := signedUnder(t, "")
	o := NewOutline(pol)
	for _, f := range []File{
		file("a", "0"), overriding(file("a", "1")), appending("a", "2"), withMode(0o755, file("program", "")), symlink("link", "a"),
		file("gone", "1"), {Path: "gone", Kind: rootfs.Absent, Override: true},
	} {
		f.Source = source
		must(t, o.Add(&f))
	}
	if data, err := o.ReadFile("a"); string(data) != "12" {
		t.Errorf("got %q, %v", data, err)
	}
	for _, name := range []string{"link", "gone", "other"} {
		if _, err := o.ReadFile(name); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if !o.Executable("program") || o.Executable("a") {
		t.Error("only one file is a program")
	}
}
