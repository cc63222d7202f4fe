//go:build linux

package metastore

import (
	"io/fs"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/textaragent/textar-agent/dispatch"
)

const (
	header = "MeTaSt00r300000001\n"
	stamp  = "2024-05-01T12:00:00.123456789Z"
	sample = header + "./a%20é+\tapp\tstaff\t102750\t" + stamp + "\tuser.a\t%00%25\tuser.empty\t\n"
)

func parse(text string) (files []dispatch.File, err error) {
	records, err := readRecords([]byte(text))
	if err != nil {
		return nil, err
	}
	for f, err := range records {
		if err != nil {
			return nil, err
		}
		f.Line = 0
		files = append(files, f)
	}
	return files, nil
}

func TestParseAsPeopleSaveIt(t *testing.T) {
	want := []dispatch.File{{
		Path: "./a é+", Kind: dispatch.Metadata, Owner: "app", Group: "staff", Mode: 0o750 | fs.ModeSetgid, HasMode: true,
		ModTime: time.Date(2024, 5, 1, 12, 0, 0, 123456789, time.UTC), Xattrs: map[string]string{"user.a": "\x00%", "user.empty": ""},
	}}
	wide, err := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(sample)
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{
		sample, "\ufeff" + sample, wide, strings.TrimSuffix(sample, "\n"),
		strings.ReplaceAll(sample, "\n", "\r\n"), strings.ReplaceAll(sample, "\n", "  \n\n"),
	} {
		if got, err := parse(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestParseErrors(t *testing.T) {
	change := func(old, to string) string { return strings.Replace(sample, old, to, 1) }
	for text, want := range map[string]string{
		"":                                    "not a metastore file",
		signature + "\x00\x00\x00\x00\x00.\n": "cut short or damaged",
		signature + "00000002\n":              "unknown metastore version",
		header + "a app app 100644\n":         "tabs",
		change("%20", " "):                    "not encoded",
		change("%25", "%2"):                   "not encoded",
		change("%20", "%00"):                  "the path",
		change("102750", "644"):               "the mode",
		change("102750", "-100644"):           "the mode",
		change("102750", "1100644"):           "the mode",
		change(stamp, "yesterday"):            "the time",
		change("empty\t", "empty"):            "no value",
		change("user.empty", "user.a"):        "repeated",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error = %v, want one with %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add(binarySample)
	f.Add(header + "/srv/l\t\t\t120777\t" + stamp)
	f.Fuzz(func(t *testing.T, text string) {
		files, _ := parse(text)
		for _, file := range files {
			name, err := locate(".", "srv", file.Path)
			if err == nil && (!fs.ValidPath(name) || !strings.HasPrefix(name+"/", "srv/")) {
				t.Fatalf("%q lands at %q", file.Path, name)
			}
		}
	})
}
