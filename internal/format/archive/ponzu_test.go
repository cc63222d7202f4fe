package archive

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"github.com/klauspost/compress/dict"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/crypto/blake2b"
)

const (
	ponzuType  = "application/x-ponzu"
	ponzuSumAt = 19
)

type ponzuMap map[any]any

func ponzuRecordOf(kind byte, flags uint16, fields ponzuMap, body []byte) []byte {
	blocks, start := (len(body)+ponzuBlock-1)/ponzuBlock, ponzuBlock
	if flags&ponzuHalf != 0 {
		blocks, start = 0, ponzuBlock/2
	}
	out := binary.BigEndian.AppendUint16(append([]byte(ponzuMagic), kind), flags)
	out = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(out, uint64(blocks)), uint16(len(body)%ponzuBlock))
	out = slices.Concat(out, make([]byte, blake2b.Size), must(cbor.Marshal(fields)))
	out = slices.Concat(out, make([]byte, start-len(out)), body)
	sum := blake2b.Sum512(out)
	copy(out[ponzuSumAt:], sum[:])
	return append(out, make([]byte, -len(out)&(ponzuBlock-1))...)
}

func ponzuText(name, content string) []byte {
	return ponzuRecordOf(ponzuFile, 0, ponzuMap{0: name}, []byte(content))
}

func ponzuOf(prefix string, records ...[]byte) []byte {
	return append(ponzuRecordOf(ponzuStart, 0, ponzuMap{0: 1, 1: "linux", 2: prefix}, nil), bytes.Join(records, nil)...)
}

// unsummed clears a record's checksum, and overwrites it from offset at.
func unsummed(record []byte, at int, with string) []byte {
	clear(record[ponzuSumAt:][:blake2b.Size])
	copy(record[at:], with)
	return record
}

func ponzuCases() []readCase {
	link := func(kind byte, name, target string) []byte {
		return ponzuRecordOf(kind, 0, ponzuMap{0: name, -1: target}, nil)
	}
	packed := func(method int, flags uint16, body []byte) []byte {
		return ponzuRecordOf(ponzuFile, flags, ponzuMap{0: "a", 5: method}, body)
	}
	more := func(flags uint16, body []byte) []byte { return ponzuRecordOf(ponzuContinuation, flags, nil, body) }
	dictionary := func(body []byte) []byte { return ponzuRecordOf(ponzuDictionary, 0, ponzuMap{}, body) }
	text, full := []byte("a line that the dictionary knows by heart"), strings.Repeat("x", ponzuBlock)
	var samples [][]byte
	for i := range 200 {
		samples = append(samples, fmt.Appendf(nil, "%d: %s, %x times", i, text, i*i*7919))
	}
	trained := must(dict.BuildZstdDict(samples, dict.Options{MaxDictSize: 1024, HashBytes: 6, ZstdDictID: 40000, ZstdLevel: zstd.SpeedFastest}))
	z, needsDict := zstded(text), packed(1, 0, zstdWith(text, zstd.WithEncoderDict(trained)))
	a := "a=" + string(text)
	return []readCase{
		{name: "kinds", want: "p/d/ p/d/a=1 p/l->../x p/h=>p/d/a p/null!", data: ponzuOf("/p", ponzuRecordOf(ponzuDirectory, 0, ponzuMap{0: "d/"}, nil),
			ponzuText("d/a", "1"), link(ponzuSymlink, "l", "../x"), link(ponzuHardlink, "h", "d/a"), link(ponzuSpecial, "null", "mknod"))},
		{name: "hard link first", data: ponzuOf("", link(ponzuHardlink, "h", "a"), ponzuText("a", "1")), want: "h=1 a=>h"},
		{name: "text keys", data: ponzuOf("", ponzuRecordOf(ponzuSymlink, 0, ponzuMap{"0": "l", "-1": "x"}, nil)), want: "l->x"},
		{name: "forward path", data: ponzuOf("p", ponzuText("pools/../a", "1")), want: "p/a=1"},
		{name: "strip the prefix", strip: 1, data: ponzuOf("p", ponzuText("a", "1")), want: "a=1"},
		{name: "full last block", data: ponzuOf("", ponzuText("a", full)), want: "a=" + full},
		{name: "half record", data: ponzuOf("", packed(0, ponzuHalf, text), ponzuText("b", "2")), want: a + " b=2"},
		{name: "continued", data: ponzuOf("", packed(0, ponzuContinues, text[:3]), more(ponzuContinues|ponzuHalf, text[3:9]), more(0, text[9:])), want: a},
		{name: "zstd, continued", data: ponzuOf("", packed(1, ponzuContinues, z[:9]), more(0, z[9:])), want: a},
		{name: "trained dictionary", data: ponzuOf("", dictionary(trained), needsDict), want: a},
		{name: "raw dictionary", data: ponzuOf("", dictionary(text), packed(1, 0, zstdWith(text, zstd.WithEncoderDictRaw(0, text)))), want: a},
		{name: "Brotli as 2", data: ponzuOf("", packed(2, 0, brotlied(text))), want: a},
		{name: "Brotli as 3", data: ponzuOf("", packed(3, 0, brotlied(text))), want: a},
		{name: "unverified", data: ponzuOf("", unsummed(ponzuText("a", "1"), ponzuBlock, "2")), want: "a=2"},
		{name: "joined", data: slices.Concat(ponzuOf("p", ponzuText("a", "1")), ponzuOf("q", ponzuText("a", "2"))), want: "p/a=1 q/a=2"},
		{name: "a writer's own record", data: ponzuOf("", ponzuRecordOf(200, 0, nil, text)), warn: "type 200"},
		{name: "capabilities", data: ponzuOf("", ponzuRecordOf(ponzuFile, 0, ponzuMap{0: "a", 6: ponzuMap{"caps": 1}}, nil)), want: "a=", warn: "capabilities"},

		{name: "checksum", data: flip(ponzuOf("", ponzuText("a", "body")), "body"), err: `member "a": the checksum`},
		{name: "checksum of the start", data: flip(ponzuOf("prefix"), "prefix"), err: "checksum"},
		{name: "no start", data: ponzuText("a", "1"), err: "Start of Archive"},
		{name: "later version", data: ponzuRecordOf(ponzuStart, 0, ponzuMap{0: 2}, nil), err: "version 2"},
		{name: "leaves the prefix", data: ponzuOf("p", ponzuText("k/../../a", "")), err: `".."`},
		{name: "prefix climbs", data: ponzuOf("../p"), err: "prefix"},
		{name: "absolute hard link", data: ponzuOf("", ponzuText("a", ""), link(ponzuHardlink, "h", "/a")), err: "hard link"},
		{name: "dictionary of the archive before", data: slices.Concat(ponzuOf("", dictionary(trained)), ponzuOf("", needsDict)), err: "dictionary"},
		{name: "continuation missing", data: ponzuOf("", packed(0, ponzuContinues, text)), err: `member "a": the archive is cut short`},
		{name: "stray continuation", data: ponzuOf("", more(0, text)), err: "continuation"},
		{name: "Brotli cut short", data: ponzuOf("", packed(2, 0, brotlied(text)[:20])), err: "cut short"},
		{name: "huge", data: ponzuOf("", unsummed(ponzuText("a", "1"), 9, "\xff")), err: "cut short"},
		{name: "unknown compression", data: ponzuOf("", packed(9, 0, text)), err: "compression type 9"},
		{name: "unknown record", data: ponzuOf("", ponzuRecordOf(6, 0, nil, nil)), err: "type 6"},
		{name: "wrong field type", data: ponzuOf("", ponzuRecordOf(ponzuFile, 0, ponzuMap{0: "a", 1: "rw"}, nil)), err: "field mode"},
		{name: "key in both spellings", data: ponzuOf("", ponzuRecordOf(ponzuFile, 0, ponzuMap{0: "a", "0": "b"}, nil)), err: "damaged"},
	}
}

func TestPonzu(t *testing.T) { runCases(t, ponzuType, ponzuCases()) }

func FuzzPonzu(f *testing.F) {
	// With their checksums on, changed records would never reach the decoders.
	cases := ponzuCases()
	for _, tc := range cases {
		for block := range slices.Chunk(tc.data, ponzuBlock) {
			if isPonzu(block) {
				unsummed(block, 0, "")
			}
		}
	}
	fuzzFormat(f, ponzuType, cases)
}

func TestPonzuAttributes(t *testing.T) {
	fields := ponzuMap{0: "a", 1: 0o2640, 2: "app", 3: "staff", 4: cbor.Tag{Number: 1, Content: 1700000000},
		6: ponzuMap{"xattr": ponzuMap{"user.text": "1", "user.bytes": []byte{0xff}}}}
	m := must(Read(ponzuOf("", ponzuRecordOf(ponzuFile, 0, fields, nil)), roomy())).Members[0]
	if m.Mode != 0o640|fs.ModeSetgid || m.Owner != "app" || m.Group != "staff" || m.ModTime.Unix() != 1700000000 ||
		m.Xattrs["user.text"] != "1" || m.Xattrs["user.bytes"] != "\xff" {
		t.Errorf("got %+v", m)
	}
}
