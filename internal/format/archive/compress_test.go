package archive

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func through(w io.WriteCloser, out *bytes.Buffer, data []byte) []byte {
	must(w.Write(data))
	must(0, w.Close())
	return out.Bytes()
}

func gzipped(data []byte) []byte {
	var b bytes.Buffer
	return through(gzip.NewWriter(&b), &b, data)
}

func brotlied(data []byte) []byte {
	var b bytes.Buffer
	return through(brotli.NewWriterLevel(&b, 1), &b, data)
}

func xzed(data []byte) []byte {
	var b bytes.Buffer
	return through(must(xz.WriterConfig{DictCap: 1 << 16}.NewWriter(&b)), &b, data)
}

func zstded(data []byte) []byte { return zstdWith(data) }

func zstdWith(data []byte, options ...zstd.EOption) []byte {
	options = append(options, zstd.WithEncoderConcurrency(1), zstd.WithSingleSegment(false), zstd.WithWindowSize(1<<17))
	return must(zstd.NewWriter(nil, options...)).EncodeAll(data, nil)
}

func TestWindowsAreCutToTheContent(t *testing.T) {
	plain := tarOf(tarFile("a", "1"))
	x := xzed(plain)
	x[16] = 40 // 4 GiB
	binary.LittleEndian.PutUint32(x[20:], crc32.ChecksumIEEE(x[12:20]))
	z := zstded(plain)
	z[5] = 0xf8 // 2 TiB
	for name, data := range map[string][]byte{"xz": x, "zstd": z} {
		if a, err := Read(data, Options{MaxBytes: 1 << 20, MaxEntries: 1}); err != nil || listing(a) != "a=1" {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestLargeWindowCountsWhileInUse(t *testing.T) {
	const size = 20 << 20
	plain := tarOf(tarFile("a", string(make([]byte, size))))
	z := zstded(plain)
	z[5] = (25 - 10) << 3
	if _, err := Read(z, Options{MaxBytes: size + 1<<20, MaxEntries: 1}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("with no room for the window: %v", err)
	}
	if a := must(Read(z, roomy())); a.Bytes != int64(len(plain)) {
		t.Errorf("took %d bytes, want %d", a.Bytes, len(plain))
	}
}

func TestWhatIsThrownAwayCounts(t *testing.T) {
	big := string(make([]byte, 2<<20))
	for name, data := range map[string][]byte{
		"after the end": gzipped(append(tarOf(), big...)),
		"stripped":      gzipped(tarOf(tarFile("a", big))),
		"old version": slices.Concat(carRaw("file-name: d/a\ndata-compression-algorithm: application/gzip\n", gzipped([]byte(big))),
			carFile("d/a", "", "file-version: 2")),
		"dictionary": ponzuOf("", ponzuRecordOf(ponzuDictionary, 0, ponzuMap{}, []byte(big))),
		"brotli":     ponzuOf("", ponzuRecordOf(ponzuFile, 0, ponzuMap{0: "a", 5: 2}, brotlied([]byte(big)))),
	} {
		if _, err := Read(data, Options{Strip: 1, MaxBytes: 1 << 20, MaxEntries: 9}); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestXzPastTheLimitIsHardlyDecoded(t *testing.T) {
	member := tarOf(tarFile("a", string(make([]byte, 1<<19))))
	a, err := Read(bytes.Repeat(xzed(member[:len(member)-1024]), 200), roomy())
	if !errors.Is(err, ErrTooLarge) || !strings.Contains(err.Error(), `member "a"`) || a.Bytes > pieceSize {
		t.Errorf("error %v after %d bytes", err, a.Bytes)
	}
}

func TestCompressionChecksums(t *testing.T) {
	plain := tarOf(tarFile("a", strings.Repeat("1", 9000)))
	for name, tc := range map[string]struct {
		data    []byte
		fromEnd int
	}{"gzip": {gzipped(plain), 8}, "zstd": {zstded(plain), 1}, "xz": {xzed(plain), 26}} {
		tc.data[len(tc.data)-tc.fromEnd] ^= 1
		if _, err := Read(tc.data, roomy()); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRealCompressors(t *testing.T) {
	text := strings.Repeat("some text\n", 30000)
	for _, line := range []string{"gzip", "bzip2", "xz -9", "xz -T2 --block-size=64k -Csha256", "xz -Cnone", "zstd", "zstd --long=31", "xz --x86 --lzma2"} {
		t.Run(line, func(t *testing.T) {
			args := strings.Fields(line)
			cmd := testenv.Command(t, testenv.NeedTool(t, args[0]), args[1:]...)
			cmd.Stdin = bytes.NewReader(tarOf(tarFile("a", text)))
			data := must(cmd.Output())
			a, err := Read(data, Options{MaxBytes: 1 << 20, MaxEntries: 1})
			if strings.Contains(line, "x86") {
				if !errors.Is(err, errXzFilter) {
					t.Fatalf("error = %v", err)
				}
			} else if err != nil || listing(a) != "a="+text {
				t.Fatalf("wrong content, or error %v", err)
			}
			if _, err := Read(data[:len(data)-2], roomy()); err == nil {
				t.Error("accepted when cut short")
			}
		})
	}
}

func TestSparseHolesCount(t *testing.T) {
	tool, dir := testenv.NeedTool(t, "tar"), t.TempDir()
	f := must(os.Create(filepath.Join(dir, "a")))
	must(f.WriteAt([]byte("end"), 3<<20))
	must(0, f.Close())
	for _, format := range []string{"gnu", "posix"} {
		plain := must(testenv.Command(t, tool, "-C", dir, "--sparse", "--format", format, "-cf-", "a").Output())
		for _, data := range [][]byte{plain, gzipped(plain)} {
			if listing(must(Read(data, roomy()))) != "a="+string(make([]byte, 3<<20))+"end" {
				t.Errorf("%s: wrong content", format)
			}
			if a := must(Read(data, roomy())); a.Bytes < 3<<20 {
				t.Errorf("%s: took only %d bytes", format, a.Bytes)
			}
		}
	}
}

// BenchmarkBomb measures the refusal of members that each fit the default limit.
func BenchmarkBomb(b *testing.B) {
	member := tarOf(tarFile("a", string(make([]byte, 8<<20))))
	member = member[:len(member)-1024]
	for _, tool := range []string{"gzip", "zstd", "xz", "bzip2"} {
		b.Run(tool, func(b *testing.B) {
			cmd := testenv.Command(b, testenv.NeedTool(b, tool))
			cmd.Stdin = bytes.NewReader(member)
			data := bytes.Repeat(must(cmd.Output()), 400)
			b.ReportAllocs()
			for b.Loop() {
				if _, err := Read(data, Options{MaxBytes: 256 << 20, MaxEntries: 1000}); !errors.Is(err, ErrTooLarge) {
					b.Fatal(err)
				}
			}
		})
	}
}
