package pack

import (
	"archive/tar"
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/textar"
)

func TestGlob(t *testing.T) {
	for _, tt := range []struct {
		glob, name  string
		isDir, want bool
	}{
		{"*.log", "var/a.log", false, true},
		{"/*.log", "var/a.log", false, false},
		{"./a.log", "a.log", false, true},
		{"./a.log", "var/a.log", false, false},
		{"etc/*", "etc/a/b", false, false},
		{"etc/*", "srv/etc/a", false, false},
		{"etc/**", "etc/a/b", false, true},
		{"etc/**", "etc", true, false},
		{"build/", "src/build", true, true},
		{"build/", "src/build", false, false},
	} {
		if g, err := ParseGlob(tt.glob); err != nil || g.matches(tt.name, tt.isDir) != tt.want {
			t.Errorf("%+v: %v", tt, err)
		}
	}
}

// packCheckout packs a tar such as git archive makes, and describes each entry.
func packCheckout(t *testing.T, rules string, names ...string) (entries []string) {
	t.Helper()
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	_ = w.WriteHeader(&tar.Header{Name: attributesFile, Mode: 0o664, Size: int64(len(rules))})
	_, _ = w.Write([]byte(rules))
	for _, name := range names {
		h := tar.Header{Name: name, Mode: 0o664}
		if strings.HasSuffix(name, "/") {
			h.Mode = 0o775
		}
		_ = w.WriteHeader(&h)
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	b, err := packFile("site.tar", buf.String())
	if err != nil {
		t.Fatalf("%q: %v", rules, err)
	}
	for _, e := range b.Entries {
		entries = append(entries, strings.TrimSuffix(fmt.Sprintf("%s %o %s:%s %s", e.Name, e.Mode.Perm(), e.Owner, e.Group, e.Type), " "+string(textar.TypeFile)))
	}
	return entries
}

func TestRules(t *testing.T) {
	for _, tt := range []struct {
		rules       string
		names, want []string
	}{
		// A later line wins, one attribute at a time.
		{"* mode=0640 owner=a:b\ny mode=600 owner=c # why\n", []string{"x", "y"}, []string{"x 640 a:b", "y 600 c:b"}},
		// A wildcard gives no directory a file's mode, and no standard directory anything.
		{"** mode=0600 owner=a\n", []string{"tmp/", "srv/", "srv/a/", "srv/a/x"}, []string{"tmp 0 : directory", "srv/a 0 a: directory", "srv/a/x 600 a:"}},
		{"*/ mode=0750\n", []string{"srv/", "srv/a/", "srv/a/x"}, []string{"srv/a 750 : directory", "srv/a/x 644 :"}},
		{"/opt mode=0755\n", []string{"opt/", "opt/x"}, []string{"opt 755 : directory", "opt/x 644 :"}},
		{"doc ignore\n*.md ignore\nkeep.md mode=0644\nx~ mode=0644\n", []string{"doc/a/b", "a.md", "keep.md", "x~", "y~"}, []string{"keep.md 644 :", "x~ 644 :"}},
		{"\"é b\" type=\"application/x-tar; dest=/opt\" owner=a\n", []string{"é b"}, []string{"é b 0 a: application/x-tar; dest=/opt"}},
		{"* owner=a mode=0600\nbin/* type=text/x-shellscript\nbin/y type=file\n", []string{"bin/x", "bin/y"}, []string{"bin/y 600 a:", "bin/x 0 : text/x-shellscript"}},
		{"units/** type=application/x-systemd-unit\n", []string{"units/", "units/a.service.d/", "units/a.service.d/b.conf"}, []string{"a.service.d/b.conf 0 : application/x-systemd-unit"}},
	} {
		for how, rules := range asSaved(tt.rules) {
			if got := packCheckout(t, rules, tt.names...); !slices.Equal(got, tt.want) {
				t.Errorf("%q, %s: got %q", tt.rules, how, got)
			}
		}
	}
}

func TestBadRules(t *testing.T) {
	for _, line := range []string{
		"a", "a mode=8", "a mode=17777", "a mode=7", "a mode", "a owner=", "a owner=b:", "a owner=a:b:c", "a type=script", "a type=signature/signify",
		"a ignore mode=0600", "!a ignore", "[ ignore", "/ ignore", `"a ignore`, "a b ignore", "caf\xe9 ignore",
	} {
		if _, err := parseRules("rules", []byte("# fine\n"+line)); err == nil || !strings.HasPrefix(err.Error(), "rules:2: ") {
			t.Errorf("%q: got %v", line, err)
		}
	}
}

func FuzzRules(f *testing.F) {
	f.Add("\"a b\" mode=0600 owner=a:b type=a/b # c\n**/x ignore", "a b")
	f.Fuzz(func(t *testing.T, text, name string) {
		rules, _ := parseRules("rules", []byte(text))
		entry := pendingEntry{Header: textar.Header{Name: name}}
		for _, r := range rules {
			r.apply(&entry)
		}
		if entry.Mode&^modeBits != 0 {
			t.Errorf("got the mode %v", entry.Mode)
		}
	})
}
