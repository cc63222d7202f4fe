package archive

import (
	"bytes"
	"compress/flate"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
)

const cimaType = "application/x-cimabafiaw"

type cimaFile struct {
	name, metadata, content string
	split                   bool // starts a new stream
}

func deflated(data []byte) []byte {
	var b bytes.Buffer
	return through(must(flate.NewWriter(&b, 1)), &b, data)
}

func cimaOf(flags cimaFlags, metadata string, files ...cimaFile) []byte {
	le := binary.LittleEndian
	compress := bytes.Clone
	if flags&cimaDeflate != 0 {
		compress = deflated
	}
	sums := func(data []byte) (out []byte) {
		if flags&cimaCRC32 != 0 {
			out = le.AppendUint32(out, crc32.ChecksumIEEE(data))
		}
		if sum := sha256.Sum256(data); flags&cimaSHA256 != 0 {
			out = append(out, sum[:]...)
		}
		return out
	}
	streaming, indexed := flags&cimaStreaming != 0, flags&cimaIndex != 0
	index := append(le.AppendUint16(nil, uint16(len(metadata))), metadata...)
	var region, stream []byte
	if streaming {
		stream = bytes.Clone(index)
	}
	for _, f := range files {
		var previous []byte
		if indexed && (f.split || flags&cimaDeflate == 0) {
			previous, stream = compress(stream), nil
			region = append(region, previous...)
		}
		header := le.AppendUint64(le.AppendUint16(le.AppendUint16(nil, uint16(len(f.name))), uint16(len(f.metadata))), uint64(len(f.content)))
		header = append(header, f.name+f.metadata...)
		content := []byte(f.content)
		index = slices.Concat(index, sums(content), le.AppendUint64(nil, uint64(len(previous))), header)
		if streaming {
			content = slices.Concat([]byte(cimaItemMagic), header, content, sums(content))
		}
		stream = append(stream, content...)
	}
	if streaming {
		stream = append(stream, cimaSentinel...)
	}
	region = append(region, compress(stream)...)
	out := slices.Concat([]byte(cimaMagic), []byte{byte(flags)}, region)
	if indexed {
		out = slices.Concat(out, compress(index), sums(index), le.AppendUint64(nil, uint64(len(region))), []byte(cimaFooterMagic))
	}
	return out
}

func cimaFiles() []cimaFile {
	long := "\x48\x80\xfe" + strings.Repeat("c", 200) // a comment in the longer kind of field
	return []cimaFile{
		{name: "d", metadata: "\x80\x01\x02"}, {name: "d/one", content: "first"}, {name: "empty", split: true},
		{name: "run", metadata: "\x80\x01\x01\x90\x00" + long, content: "#!", split: true},
		{name: "l", metadata: "\x80\x01\x03", content: "d/one"}, {name: "other", metadata: "\x80\x01\xff"},
	}
}

func cimaCases() []readCase {
	const both = cimaStreaming | cimaIndex
	var cases []readCase
	for flags := range cimaFlags(0x40) {
		if flags&cimaReserved == 0 && flags&both != 0 {
			cases = append(cases, readCase{name: fmt.Sprintf("flags %#02x", byte(flags)), data: cimaOf(flags, "\xfe\x02hi", cimaFiles()...),
				want: "d/ d/one=first empty= run=#! l->d/one other!"})
		}
	}
	with := func(metadata string) []byte {
		return cimaOf(cimaStreaming, "", cimaFile{name: "a", metadata: metadata})
	}
	one := func(flags cimaFlags) []byte {
		return cimaOf(flags, "\xfe\x02hi", cimaFile{name: "name", content: "body"})
	}
	return append(cases, []readCase{
		{name: "empty", data: cimaOf(both|cimaDeflate, "")},
		{name: "reserved flag", data: cimaOf(both|0x40, ""), err: "reserved"},
		{name: "reserved compression", data: cimaOf(both|0x02, ""), err: "reserved"},
		{name: "no metadata anywhere", data: cimaOf(0, ""), err: "neither"},
		{name: "CRC32", data: flip(one(cimaStreaming|cimaCRC32), "body"), err: `member "name": the checksum`},
		{name: "SHA-256 in the index", data: flip(one(cimaIndex|cimaSHA256), "body"), err: `member "name": the checksum`},
		{name: "checksum of the index", data: flip(one(cimaIndex|cimaCRC32), "name"), err: "in the index: the checksum"},
		{name: "index has another name", data: flip(one(both), "name"), err: "does not agree"},
		{name: "index has other metadata", data: flip(one(both), "hi"), err: "does not agree"},
		{name: "index has another split", data: flip(one(both), "\x06\x00\x00\x00"), err: "does not agree"},
		{name: "data after the end", data: append(one(cimaStreaming|cimaDeflate), 0), err: "after the last item"},
		{name: "repeated name", data: cimaOf(both, "", cimaFile{name: "a"}, cimaFile{name: "a"}), err: "same path"},
		{name: "invalid tag", data: with("\x7f\x00"), err: `member "a": metadata tag 127 is invalid`},
		{name: "invalid tag of the archive", data: cimaOf(cimaIndex, "\x01\x00"), err: "tag 1 is invalid"},
		{name: "file type of the archive", data: cimaOf(cimaStreaming, "\x80\x01\x00"), err: "not allowed"},
		{name: "footer tag", data: with("\x83\x00"), err: "not allowed"},
		{name: "invalid file type", data: with("\x80\x01\x04"), err: "file type is invalid"},
		{name: "two file types", data: with("\x80\x01\x00\x80\x01\x01"), err: "repeated"},
		{name: "attributes with no type", data: with("\x81\x00"), err: "needs a file type"},
		{name: "unsorted", data: with("\xfe\x00\x80\x01\x00"), err: "not sorted"},
		{name: "overflow", data: with("\xfe\x05hi"), err: "past the end"},
		{name: "directory with content", data: cimaOf(both, "", cimaFile{name: "d", metadata: "\x80\x01\x02", content: "1"}), err: "has content"},
	}...)
}

func TestCimabafiaw(t *testing.T) { runCases(t, cimaType, cimaCases()) }
func FuzzCimabafiaw(f *testing.F) { fuzzFormat(f, cimaType, cimaCases()) }

func TestCimabafiawCutAnywhere(t *testing.T) {
	for _, flags := range []cimaFlags{cimaStreaming, cimaStreaming | cimaDeflate, cimaIndex, cimaStreaming | cimaIndex | cimaDeflate} {
		refusesEveryCut(t, cimaType, cimaOf(flags, "", cimaFiles()...))
	}
}

func TestCimabafiawModes(t *testing.T) {
	for _, m := range must(Read(cimaOf(cimaIndex, "", cimaFiles()...), roomy())).Members {
		if executable := m.Name == "run"; m.HasMode != executable || executable && m.Mode != 0o755 {
			t.Errorf("%s has mode %v", m.Name, m.Mode)
		}
	}
}
