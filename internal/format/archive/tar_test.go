package archive

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io/fs"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

type tarEntry struct {
	tar.Header
	content string
}

func tarFile(name, content string) tarEntry {
	return tarEntry{tar.Header{Name: name, Mode: 0o644, Size: int64(len(content))}, content}
}

func tarNode(kind byte, name, target string) tarEntry {
	return tarEntry{Header: tar.Header{Typeflag: kind, Name: name, Linkname: target, Mode: 0o755}}
}

func tarOf(entries ...tarEntry) []byte {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, e := range entries {
		must(0, w.WriteHeader(&e.Header))
		must(w.Write([]byte(e.content)))
	}
	must(0, w.Close())
	return b.Bytes()
}

func tarCases() []readCase {
	long := strings.Repeat("d/", 200) + "f"
	two := tarOf(tarFile("a", "1"), tarFile("b", "2"))
	hard := func(name, target string) tarEntry { return tarNode(tar.TypeLink, name, target) }
	global := tarEntry{Header: tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": "commit"}}}
	return []readCase{
		{name: "kinds", want: "./ d/ d/a=1 l->../x h=>d/a null!", data: tarOf(tarNode(tar.TypeDir, "./", ""), tarNode(tar.TypeDir, "./d/", ""),
			tarFile("./d/a", "1"), tarNode(tar.TypeSymlink, "./l", "../x"), hard("./h", "./d/a"), tarNode(tar.TypeChar, "null", ""))},
		{name: "empty", data: tarOf()},
		{name: "long name", data: tarOf(tarFile(long, "1")), want: long + "=1"},
		{name: "git's global header", data: tarOf(global, tarFile("a", "1")), want: "a=1"},
		{name: "name like a magic number", data: tarOf(tarFile("BZh9", "1")), want: "BZh9=1"},
		{name: "strip", strip: 1, data: tarOf(tarNode(tar.TypeDir, "v1/", ""), tarFile("top", "0"), tarFile("v1//a", "1"), hard("v1/h", "v1/a")), want: "a=1 h=>a"},
		{name: "strip counts a dot", strip: 1, data: tarOf(tarFile("./v1/a", "1")), want: "v1/a=1"},
		{name: "last wins", data: tarOf(tarFile("a", "1"), tarFile("./a", "2")), want: "a=2", warn: `"a" is repeated`},
		{name: "link outlives its target", data: tarOf(tarFile("a", "1"), hard("b", "a"), hard("c", "b"), tarFile("a", "2")), want: "b=1 c=>b a=2", warn: "repeated"},
		{name: "file named twice", data: tarOf(tarFile("a", "1"), hard("a", "a")), want: "a=1", warn: "repeated"},
		{name: "hard link to a symlink", data: tarOf(tarNode(tar.TypeSymlink, "l", "x"), hard("h", "l")), want: "l->x h->x"},
		{name: "joined by cat", data: slices.Concat(two, two), want: "a=1 b=2", warn: "after the end"},
		{name: "one end block", data: two[:len(two)-512], want: "a=1 b=2"},
		{name: "no end block", data: two[:2048], want: "a=1 b=2", warn: `no end marker after member "b"`},
		{name: "no end block after a long name", data: gzipped(tarOf(tarFile(long, "1"))[:2048]), want: long + "=1", warn: "no end marker"},
		{name: "gzip", data: gzipped(two), want: "a=1 b=2"},
		{name: "gzip in parts, padded", data: slices.Concat(gzipped(two[:700]), gzipped(two[700:]), make([]byte, 99)), want: "a=1 b=2"},
		{name: "zstd", data: zstded(two), want: "a=1 b=2"},
		{name: "zstd after a skippable frame", data: append([]byte("\x50\x2a\x4d\x18\x02\x00\x00\x00hi"), zstded(two)...), want: "a=1 b=2"},
		{name: "xz in parts", data: slices.Concat(xzed(two[:700]), make([]byte, 8), xzed(two[700:])), want: "a=1 b=2"},

		{name: "climbs", data: tarOf(tarFile("a/../../b", "")), err: `member "a/../../b": its name holds ".."`},
		{name: "climbs in the stripped part", strip: 1, data: tarOf(tarFile("../b", "")), err: `".."`},
		{name: "absolute", data: tarOf(tarFile("/etc/passwd", "")), err: "is absolute"},
		{name: "not UTF-8", data: tarOf(tarFile("caf\xe9", "")), err: `"caf\xe9": its name is not UTF-8`},
		{name: "file named dot", data: tarOf(tarFile(".", "1")), err: "only a directory"},
		{name: "link to nothing", data: tarOf(hard("h", "etc/shadow")), err: `member "h": it is a hard link`},
		{name: "link out", data: tarOf(hard("h", "/etc/shadow")), err: `member "h": it is a hard link`},
		{name: "link to itself", data: tarOf(hard("h", "h")), err: "hard link"},
		{name: "link to a directory", data: tarOf(tarNode(tar.TypeDir, "d", ""), hard("h", "d")), err: "hard link"},
		{name: "cut in the padding", data: two[:1000], err: `after member "a": the archive is cut short`},
		{name: "cut in a header", data: two[:1100], err: `after member "a": the archive is cut short`},
		{name: "cut after a long name", data: tarOf(tarFile("a", "1"), tarFile(long, "2"))[:2048], err: "cut short"},
		{name: "cut in a member", data: tarOf(tarFile("a", "12345"))[:514], err: `member "a": the archive is cut short`},
		{name: "damaged header", data: flip(two, "b\x00"), err: `after member "a": a header is damaged`},
		{name: "not tar", data: []byte(strings.Repeat("text\n", 200)), err: "not a tar archive"},
		{name: "wrong type", data: zipOf(zipFile("a", "1")), err: "give it the type application/zip"},
	}
}

func TestTar(t *testing.T) { runCases(t, "application/x-tar", tarCases()) }
func FuzzTar(f *testing.F) { fuzzFormat(f, "application/x-tar", tarCases()) }

func TestTarCutAnywhere(t *testing.T) {
	data := tarOf(tarFile("a", strings.Repeat("\x00", 512)), tarFile(strings.Repeat("é", 80), "2"))
	refusesEveryCut(t, "application/x-tar", data[:len(data)-512])
	for _, compress := range []func([]byte) []byte{gzipped, zstded, xzed} {
		refusesEveryCut(t, "application/x-tar", compress(data))
	}
}

func TestTarAttributes(t *testing.T) {
	e := tarFile("a", "1")
	e.Mode, e.Uname, e.Gid, e.ModTime, e.Format = 0o6750, "app", 70, time.Unix(1700000000, 5), tar.FormatPAX
	e.PAXRecords = map[string]string{
		"SCHILY.xattr.user.a%3Db": "\x00\xff", "SCHILY.xattr.com.apple.provenance": "x",
		"SCHILY.acl.access": "user::rwx\nuser:bob:r--:1001\n", "SCHILY.xattr.system.posix_acl_access": "x",
	}
	a := must(Read(tarOf(e), roomy()))
	want := Member{
		Name: "a", Content: pieces{[]byte("1")}, Mode: 0o750 | fs.ModeSetuid | fs.ModeSetgid, HasMode: true, Owner: "app", Group: "70",
		ModTime: e.ModTime, Xattrs: map[string]string{"user.a=b": "\x00\xff"}, ACLPosix: []string{"user::rwx", "user:bob:r--"},
	}
	if !reflect.DeepEqual(a.Members[0], want) || len(a.Warnings) != 1 {
		t.Errorf("got %+v with %q, want %+v", a.Members[0], a.Warnings, want)
	}
}

func TestWarningsAreCapped(t *testing.T) {
	a := must(Read(tarOf(slices.Repeat([]tarEntry{tarFile("a", "")}, 31)...), roomy()))
	if len(a.Warnings) != maxWarnings+1 || a.Warnings[maxWarnings] != "and 10 more warnings" {
		t.Errorf("warnings = %q", a.Warnings)
	}
}

func BenchmarkTar(b *testing.B) {
	for _, n := range []int{1000, 10000} {
		var entries []tarEntry
		for i := range n {
			entries = append(entries, tarFile(fmt.Sprint("app/", i), strings.Repeat("x", 1000)))
		}
		data := gzipped(tarOf(entries...))
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(Read(data, Options{MaxBytes: 256 << 20, MaxEntries: n}))
			}
		})
	}
}
