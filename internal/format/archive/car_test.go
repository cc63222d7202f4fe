package archive

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"
)

const carType = "application/x-core-archive"

func carRaw(header string, data []byte) []byte {
	return fmt.Appendf(nil, "%ssize: %d\n\n%s", header, len(data), data)
}

func carFile(name, content string, lines ...string) []byte {
	return carRaw(strings.Join(append(lines, "file-name: "+name), "\n")+"\n", []byte(content))
}

// carAligned writes an archive of names and contents, in turn.
func carAligned(align int, files ...string) (out []byte) {
	pad := func(b byte) {
		for len(out)%align != 0 {
			out = append(out, b)
		}
	}
	for ; len(files) > 0; files = files[2:] {
		out = fmt.Appendf(out, "file-name: %s\nalign: %d\nsize: %d\n\n", files[0], align, len(files[1]))
		pad('\n')
		out = append(out, files[1]...)
		pad(0)
	}
	return out
}

func carCases() []readCase {
	const gzip = "file-name: a\ndata-compression-algorithm: application/gzip\n"
	hash := fmt.Sprintf("data-hash-algorithm: SHA-256\ndata-hash: %X\n", sha256.Sum256([]byte("abc")))
	abc := gzipped([]byte("abc"))
	return []readCase{
		{name: "kinds", want: "d/ d/a=1 l->d/a p!", data: slices.Concat(carFile("d", "", "posix-file-mode: drwxr-xr-x"), carFile("d/a", "1", "x-mine: 1"),
			carFile("l", "d/a", "posix-file-mode: lrwxrwxrwx"), carFile("p", "", "posix-file-mode: prw-------"))},
		{name: "aligned", data: carAligned(64, "a", "\n\n1\x00", "empty", "", "b", "2"), want: "a=\n\n1\x00 empty= b=2"},
		{name: "aligned, then joined", data: slices.Concat(carFile("a", "1"), carAligned(512, "b", "\n2", "c", "3")), want: "a=1 b=\n2 c=3"},
		{name: "gzip", data: carRaw(gzip+hash+"data-size: 3\n", abc), want: "a=abc"},
		{name: "gzip of no stated size", data: carRaw(gzip, abc), want: "a=abc"},
		{name: "data-size is for compression", data: carFile("a", "1", "data-size: 9"), want: "a=1"},
		{name: "first of a repeated key", data: carFile("b", "1", "file-name: a"), want: "a=1"},
		{name: "highest version by number", want: "a=ten", data: slices.Concat(carFile("a", "none"),
			carFile("a", "nine", "file-version: 9"), carFile("a", "ten", "file-version: 10"), carFile("./a", "two", "file-version: 2"))},
		{name: "unversioned twins", data: slices.Concat(carFile("a", "1"), carFile("a", "2")), want: "a=1", warn: "the first one"},
		{name: "binary metadata", data: slices.Concat(carRaw("binary-metadata: true\nfor-file-name: a\n", []byte{0, 1}), carFile("a", "1")), want: "a=1"},
		{name: "nameless", data: carRaw("", []byte("1")), warn: "no file-name"},

		{name: "lite", data: carFile("a", "", "is-lite: true"), err: `member "a": it is a lite member`},
		{name: "hash", data: carRaw("file-name: a\n"+hash, []byte("abd")), err: `member "a": the checksum`},
		{name: "unknown hash", data: carFile("a", "", "data-hash-algorithm: CRC", "data-hash: 0"), err: "use SHA-256"},
		{name: "data-size", data: carRaw(gzip+"data-size: 2\n", abc), err: "its size"},
		{name: "unknown compression", data: carFile("a", "", "data-compression-algorithm: application/lz4"), err: "not supported"},
		{name: "no size", data: []byte("file-name: a\n\n"), err: "no size"},
		{name: "negative size", data: []byte("size: -1\n\n"), err: "size is not a valid number"},
		{name: "huge size", data: []byte("size: 9223372036854775807\n\n"), err: "cut short"},
		{name: "huge alignment", data: carFile("a", "1", "align: 9223372036854775807"), err: "padding"},
		{name: "zero alignment", data: carFile("a", "1", "align: 0"), err: "align is not"},
		{name: "no space", data: []byte("size:0\n\n"), err: "key: value"},
		{name: "CRLF", data: []byte("size: 0\r\n\r\n"), err: "CRLF"},
		{name: "mode", data: carFile("a", "", "posix-file-mode: 644"), err: "posix-file-mode"},
		{name: "time", data: carFile("a", "", "posix-modification-time: noon"), err: "posix-modification-time"},
		{name: "climbs", data: carFile("../a", ""), err: `".."`},
		{name: "same path after strip", strip: 1, data: slices.Concat(carFile("x/a", ""), carFile("y/a", "")), err: "same path"},
	}
}

func TestCar(t *testing.T) { runCases(t, carType, carCases()) }
func FuzzCar(f *testing.F) { fuzzFormat(f, carType, carCases()) }

func TestCarCutAnywhere(t *testing.T) { refusesEveryCut(t, carType, carFile("a", "content")) }

func TestCarJoinedAtEveryOffset(t *testing.T) {
	for n := range 70 {
		for _, content := range []string{"", "text", "\n\ntext", "text\n", "text\x00\x00", "\ntext\x00", strings.Repeat("x", 64)} {
			first := strings.Repeat("x", n)
			a, err := Read(slices.Concat(carFile("a", first), carAligned(64, "b", content, "c", content)), roomy())
			if want := "a=" + first + " b=" + content + " c=" + content; err != nil || listing(a) != want {
				t.Errorf("got %q, %v; want %q", listing(a), err, want)
			}
		}
	}
}

func TestCarAttributes(t *testing.T) {
	m := must(Read(carFile("a", "", "posix-file-mode: -rwsr-S--t", "posix-owner-name: app", "posix-owner-id: 9", "posix-group-id: 70",
		"posix-modification-time: 2022-10-25 18:37:43.962000000"), roomy())).Members[0]
	if m.Mode != 0o741|fs.ModeSetuid|fs.ModeSetgid|fs.ModeSticky || m.Owner != "app" || m.Group != "70" ||
		!m.ModTime.Equal(time.Date(2022, 10, 25, 18, 37, 43, 962e6, time.UTC)) {
		t.Errorf("got %+v", m)
	}
}
