package facts

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"gopkg.in/yaml.v3"
)

type set = map[string]string

func TestValid(t *testing.T) {
	for _, value := range []string{"a", "0", "i-0abc", "web_1.example.org", "2001:db8::10", "a.", "a-", strings.Repeat("a", 255)} {
		if !Valid(value) {
			t.Errorf("%q is refused", value)
		}
	}
	for _, value := range []string{
		"", ".", "..", ".a", "-rf", "_a", "::1", "a:", "a..b", "a/b", "a b", "a\n", "a\x00", "é", "a\xff", "ａ", strings.Repeat("a", 256),
	} {
		if Valid(value) {
			t.Errorf("%q is accepted", value)
		}
	}
}

func TestOnlyTheListedBytesAreAllowed(t *testing.T) {
	var allowed []byte
	for c := range 256 {
		if OnlyFactCharacters(string([]byte{byte(c)})) {
			allowed = append(allowed, byte(c))
		}
	}
	if want := "-.0123456789:ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz"; string(allowed) != want {
		t.Errorf("got %s", allowed)
	}
}

// Every valid value of up to five characters stays one scalar in YAML, and one segment of a path.
func TestAValidValueAddsNoStructure(t *testing.T) {
	values, checked := []string{""}, 0
	for i := 0; i < len(values); i++ {
		value := values[i]
		for _, c := range "a1._:-" {
			if len(value) < 5 {
				values = append(values, value+string(c))
			}
		}
		if !Valid(value) {
			continue
		}
		checked++
		var doc struct{ Block, Flow []string }
		err := yaml.Unmarshal([]byte("block:\n- "+value+"\nflow: ["+value+", b]\n"), &doc)
		if err != nil || !slices.Equal(doc.Block, []string{value}) || !slices.Equal(doc.Flow, []string{value, "b"}) {
			t.Errorf("%q reads as %q: %v", value, doc, err)
		}
		if !fs.ValidPath("srv/" + value) {
			t.Errorf("%q is no segment of a path", value)
		}
	}
	if checked == 0 {
		t.Error("no value is valid")
	}
}

func TestEachFactHasAValidExample(t *testing.T) {
	examples := Examples()
	if !slices.Equal(slices.Sorted(maps.Keys(examples)), slices.Sorted(slices.Values(Names()))) {
		t.Errorf("the examples are %v, and the names %v", examples, Names())
	}
	for name, value := range examples {
		if !Known(name) || !Valid(value) {
			t.Errorf("%s is %q", name, value)
		}
	}
}

func TestMerge(t *testing.T) {
	for name, c := range map[string]struct {
		sets []set
		want set
	}{
		"nothing":                     {nil, set{}},
		"the later wins":              {[]set{{Region: "a", Zone: "z"}, {Region: "b"}}, set{Region: "b", Zone: "z"}},
		"an empty value says nothing": {[]set{{Region: "a"}, {Region: "", Hostname: ""}, nil}, set{Region: "a"}},
		"an unknown name is dropped":  {[]set{{"password": "a", "Region": "b"}}, set{}},
		"the short name is derived":   {[]set{{Hostname: "web.example.org"}}, set{Hostname: "web.example.org", LocalHostname: "web"}},
		"the long name is derived":    {[]set{{LocalHostname: "web"}}, set{Hostname: "web", LocalHostname: "web"}},
		"both names are kept":         {[]set{{Hostname: "a.org", LocalHostname: "b"}}, set{Hostname: "a.org", LocalHostname: "b"}},
		"one later name replaces both": {
			[]set{{Hostname: "a.org", LocalHostname: "a"}, {LocalHostname: "b"}}, set{Hostname: "b", LocalHostname: "b"},
		},
	} {
		if got := Merge(c.sets...); !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestOfRoot(t *testing.T) {
	const etc, lib = "etc/os-release", "usr/lib/os-release"
	for name, c := range map[string]struct {
		files set
		want  string
	}{
		"Debian":               {set{etc: "NAME=\"Debian GNU/Linux\"\nVERSION_ID=\"13\"\nVERSION_CODENAME=trixie\nID=debian\n"}, "debian,trixie,13"},
		"single quotes, CRLF":  {set{etc: "ID='rocky'\r\nID_LIKE=rhel\r\nVERSION_ID='9.4'"}, "rocky,,9.4"},
		"a comment":            {set{etc: "ID=arch\n\n#ID=other\n"}, "arch,,"},
		"the vendor's file":    {set{lib: "ID=b"}, "b,,"},
		"/etc wins as a whole": {set{etc: "ID=a", lib: "ID=b\nVERSION_ID=1"}, "a,,"},
		"/etc's is empty":      {set{etc: "", lib: "ID=b"}, "b,,"},
		"neither":              {nil, ",,"},
	} {
		root := fstest.MapFS{}
		for file, text := range c.files {
			root[file] = &fstest.MapFile{Data: []byte(text)}
		}
		f := OfRoot(root)
		if got := f[Distro] + "," + f[DistroRelease] + "," + f[DistroVersion]; got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
	if _, err := OSRelease(fstest.MapFS{}.ReadFile); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with no file: %v", err)
	}
}

func TestEnvironment(t *testing.T) {
	got := Environment(set{Zone: "z", Region: "", InstanceID: "i-1", "path": "a"})
	if want := []string{"TEXTAR_FACT_INSTANCE_ID=i-1", "TEXTAR_FACT_AVAILABILITY_ZONE=z"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
