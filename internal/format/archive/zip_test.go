package archive

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"slices"
	"testing"
)

type zipEntry struct {
	zip.FileHeader
	content string
	raw     bool // the header says it all, and content is stored as it is
}

func zipFile(name, content string) zipEntry {
	return zipEntry{FileHeader: zip.FileHeader{Name: name, Method: zip.Deflate}, content: content}
}

func zipUnix(name string, mode fs.FileMode, content string) zipEntry {
	e := zipFile(name, content)
	e.SetMode(mode)
	return e
}

func zipRaw(method, flags uint16, stored []byte, size uint64, content string) []byte {
	return zipOf(zipEntry{raw: true, content: string(stored), FileHeader: zip.FileHeader{Name: "a", Method: method, Flags: flags,
		CompressedSize64: uint64(len(stored)), UncompressedSize64: size, CRC32: crc32.ChecksumIEEE([]byte(content))}})
}

func zipOf(entries ...zipEntry) []byte {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, e := range entries {
		create := w.CreateHeader
		if e.raw {
			create = w.CreateRaw
		}
		must(must(create(&e.FileHeader)).Write([]byte(e.content)))
	}
	must(0, w.Close())
	return b.Bytes()
}

func zipCases() []readCase {
	renamed := zipFile("x", "1")
	renamed.Extra = append(binary.LittleEndian.AppendUint32([]byte("up\x07\x00\x01"), crc32.ChecksumIEEE([]byte("x"))), "é"...)
	abc := []byte("abc")
	return []readCase{
		{name: "kinds", want: "d/ d/a=1 e= l->d/a dev!", data: zipOf(zipFile("d/", ""), zipFile("d/a", "1"), zipFile("e", ""),
			zipUnix("l", fs.ModeSymlink|0o777, "d/a"), zipUnix("dev", fs.ModeDevice|0o600, ""))},
		{name: "empty", data: zipOf()},
		{name: "from Windows", data: zipOf(zipFile("d\\caf\x82", "1")), want: "d/café=1"},
		{name: "backslash from Unix", data: zipOf(zipUnix(`a\b`, 0o644, "1")), want: `a\b=1`},
		{name: "Unicode path", data: zipOf(renamed), want: "é=1"},
		{name: "set-id", data: zipOf(zipUnix("a", fs.ModeSetuid|0o755, "1")), want: "a=1", warn: "set-id"},
		{name: "zstd", data: zipRaw(93, 0, zstded(abc), 3, "abc"), want: "a=abc"},
		{name: "xz", data: zipRaw(95, 0, xzed(abc), 3, "abc"), want: "a=abc"},

		{name: "climbs from Windows", data: zipOf(zipFile(`..\a`, "")), err: `".."`},
		{name: "checksum", data: zipRaw(zip.Store, 0, abc, 3, "abd"), err: `member "a": the checksum`},
		{name: "longer than stated", data: zipRaw(zip.Deflate, 0, deflated(abc), 2, "ab"), err: "its size"},
		{name: "shorter than stated", data: zipRaw(zip.Deflate, 0, deflated(abc), 4, "abc"), err: "its size"},
		{name: "huge", data: zipRaw(zip.Deflate, 0, deflated(abc), 1<<63, "abc"), err: `member "a": unpacks to more`},
		{name: "encrypted", data: zipRaw(zip.Store, 1, abc, 3, "abc"), err: "encrypted"},
		{name: "unknown method", data: zipRaw(14, 0, abc, 3, "abc"), err: "method 14"},
	}
}

func TestZip(t *testing.T) { runCases(t, "application/zip", zipCases()) }
func FuzzZip(f *testing.F) { fuzzFormat(f, "application/zip", zipCases()) }

func TestZipCutAnywhere(t *testing.T) {
	refusesEveryCut(t, "application/zip", zipOf(zipFile("a", "1"), zipFile("b", "2")))
}

func TestZipDirectoryIsNotLoadedPastTheLimit(t *testing.T) {
	data := zipOf(slices.Repeat([]zipEntry{zipFile("d/", "")}, 40000)...)
	if a, err := Read(data, roomy()); !errors.Is(err, ErrTooManyEntries) || a.Entries != 0 {
		t.Errorf("error %v after %d members", err, a.Entries)
	}
}
