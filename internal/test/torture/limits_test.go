//go:build linux

package torture

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// packed returns what write writes, through the given compressor.
func packed[W io.WriteCloser](t *testing.T, compress func(io.Writer) W, write func(io.Writer)) []byte {
	var b bytes.Buffer
	w := compress(&b)
	write(w)
	must(t, w.Close())
	return b.Bytes()
}

func zstdWriter(w io.Writer) *zstd.Encoder {
	z, _ := zstd.NewWriter(w) // only an option can fail
	return z
}

// fill writes content lines, a whole number of MiB of them.
func fill(w io.Writer, size int64) {
	chunk := bytes.Repeat([]byte("X"+strings.Repeat("x", 1022)+"\n"), int(min(size>>10, 1024)))
	for range size >> 20 {
		_, _ = w.Write(chunk) // to memory
	}
}

func tarOf(t *testing.T, members int, size int64) []byte {
	return packed(t, gzip.NewWriter, func(w io.Writer) {
		tw := tar.NewWriter(w)
		for i := range members {
			must(t, tw.WriteHeader(&tar.Header{Name: fmt.Sprint("f", i), Mode: 0o644, Size: size}))
			fill(tw, size)
		}
		must(t, tw.Close())
	})
}

func repeated(n int, each func(i int) string) string {
	var b strings.Builder
	for i := range n {
		b.WriteString(each(i))
	}
	return b.String()
}

// TestLimits is not parallel, so that its figures are of the agent alone. The
// full run has the default limits, and the quick one has low ones.
func TestLimits(t *testing.T) {
	m := newMachine(t)
	m.setPolicy(share("limits: {bundle_size: 4MiB, entries: 1000}", ""))
	size, entries, bomb := share[int64](4<<20, 256<<20), share(1000, 100000), share[int64](12<<20, 3<<30)
	huge := func(w io.Writer) {
		fmt.Fprint(w, firstLine, `{"filename":"f"}`, "\n")
		fill(w, bomb)
	}
	deep := strings.Repeat("[", 30000) + strings.Repeat("]", 30000)
	config := func(text string) []byte { return m.signed(typed("c", "text/cloud-config", text)) }
	archive := func(mediaType string, data []byte) []byte { return m.signed(binaryEntry("a", mediaType, data)) }

	for _, c := range []struct {
		name, words string
		make        func() []byte
	}{
		{"gzip bomb", "bundle_size", func() []byte { return packed(t, gzip.NewWriter, huge) }},
		{"zstd bomb", "bundle_size", func() []byte { return packed(t, zstdWriter, huge) }},
		{"gzip bomb in base64", "bundle_size", func() []byte { return base64.StdEncoding.AppendEncode(nil, packed(t, gzip.NewWriter, huge)) }},
		{"plain, too large", "bundle_size", func() []byte { return bytes.Repeat([]byte(firstLine), int(size)/len(firstLine)+1) }},
		{"9 wrappers", "8", func() []byte {
			data := m.signed()
			for range 9 {
				data = packed(t, gzip.NewWriter, func(w io.Writer) { _, _ = w.Write(data) })
			}
			return data
		}},
		{"tar.gz bomb", "bundle_size", func() []byte { return archive("application/x-tar", tarOf(t, 1, bomb)) }},
		{"zip bomb", "bundle_size", func() []byte {
			var b bytes.Buffer
			z := zip.NewWriter(&b)
			w, err := z.Create("f")
			must(t, err)
			fill(w, bomb)
			must(t, z.Close())
			return archive("application/zip", b.Bytes())
		}},
		{"archives that add up", "bundle_size", func() []byte {
			data := tarOf(t, 1, size*3/4)
			return m.signed(repeated(16, func(i int) string {
				return binaryEntry(fmt.Sprint(i), fmt.Sprint("application/x-tar; dest=/", i), data)
			}))
		}},
		{"archives 100 deep", "nested", func() []byte {
			text := entry("f", "", "x")
			for range 100 {
				text = typed("a", "application/x-textar", firstLine+text)
			}
			return m.signed(text)
		}},
		{"deep JSON in a header", "deep", func() []byte { return m.signed(entry("f", `"x":`+deep, "")) }},
		{"deep JSON as content", "deep", func() []byte {
			return m.signed(`{"filename":"l","type":"symlink","jsonline":true}` + "\n" + `{"target":"f","x":` + deep + "}\n")
		}},
		{"long header", "64 KiB", func() []byte { return m.signed(entry("f", `"x":"`+strings.Repeat("x", int(size/2))+`"`, "")) }},
		{"long line", "1 MiB", func() []byte { return m.signed(entry("f", "", strings.Repeat("x", int(size/2)))) }},
		{"YAML aliases", "alias", func() []byte {
			return config("runcmd:\n- &a0 [x]\n" + repeated(30, func(i int) string {
				return fmt.Sprintf("- &a%d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
			}))
		}},
		{"deep YAML", "", func() []byte { return config("runcmd: " + deep) }},
		{"large YAML", "", func() []byte {
			return config("runcmd: [\n" + strings.Repeat(strings.Repeat("a,", 500)+"\n", int(size/2000)) + "]")
		}},
		{"one entry too many", "entries", func() []byte {
			return m.signed(repeated(entries, func(i int) string { return entry(fmt.Sprint("d", i%100, "/f", i), "", "x") }))
		}},
		{"nothing but entries", "entries", func() []byte {
			return m.signed(repeated(int(size/25), func(i int) string { return entry(fmt.Sprint(i), "", "") }))
		}},
		{"a bomb after 90% full", "bundle_size", func() []byte {
			var text strings.Builder
			fill(&text, size*9/10)
			data := m.signed(`{"filename":"f"}`+"\n"+text.String(), binaryEntry("a", "application/x-tar", tarOf(t, 1, size)))
			return packed(t, gzip.NewWriter, func(w io.Writer) { _, _ = w.Write(data) })
		}},
		{"one member too many", "entries", func() []byte { return archive("application/x-tar", tarOf(t, entries+1, 0)) }},
		{"too many parents", "entries", func() []byte {
			return m.signed(repeated(entries/100, func(i int) string { return entry(fmt.Sprint(i, strings.Repeat("/d", 2000)), "", "") }))
		}},
		{"17 signatures", "16", func() []byte {
			data := m.signed()
			for range 16 {
				data = m.signer.Sign(data)
			}
			return data
		}},
	} {
		m.setUserData(c.make())
		if r := m.measured(m.bundle).start().wait(); r.code != 3 || !strings.Contains(r.output, c.words) {
			t.Errorf("%s: got exit %d, want 3 and %q:\n%.500s", c.name, r.code, c.words, r.output)
		}
		if left, _ := os.ReadDir(m.root); len(left) > 0 {
			t.Fatalf("%s: the root has changed", c.name)
		}
		t.Logf("%-24s %v", c.name, m.cost())
	}

	p := m.measured("-")
	endless, err := os.Open("/dev/zero")
	must(t, err)
	defer endless.Close()
	p.Stdin = endless
	p.start().wait().want(t, 3, "bundle_size")
	t.Logf("%-24s %v", "endless input", m.cost())
}

// BenchmarkScaling applies each shape of bundle at two sizes, ten times apart.
func BenchmarkScaling(b *testing.B) {
	for _, c := range []struct {
		name string
		size int
		make func(m *machine, n int) string
	}{
		{"entries", 9999, func(_ *machine, n int) string {
			return repeated(n, func(i int) string { return entry(fmt.Sprint("d", i/100, "/f", i), "", "some content") })
		}},
		{"MiB", 20, func(_ *machine, n int) string {
			var text strings.Builder
			fill(&text, int64(n)<<20)
			return `{"filename":"f"}` + "\n" + text.String()
		}},
		{"depth", 200, func(_ *machine, n int) string {
			return repeated(20, func(i int) string { return entry(fmt.Sprint(i, strings.Repeat("/d", n)), "", "x") })
		}},
		{"signatures", 1000, func(m *machine, n int) string {
			signature := m.signer.Detached([]byte("x\n"))
			return repeated(n, func(i int) string {
				return entry(fmt.Sprint("f", i), "", "x") + typed(fmt.Sprint("f", i, ".sig"), "signature/signify", signature)
			})
		}},
		{"scripts", 50, func(_ *machine, n int) string {
			return repeated(n, func(i int) string { return script(fmt.Sprint("s", i), "true") })
		}},
	} {
		for _, n := range []int{c.size, 10 * c.size} {
			b.Run(fmt.Sprint(c.name, "=", n), func(b *testing.B) {
				m := newMachine(b)
				m.setBundle(c.make(m, n))
				var sum cost
				for b.Loop() {
					must(b, os.RemoveAll(m.root))
					m.measured(m.bundle).start().wait().want(b, 0)
					one := m.cost()
					sum = cost{sum.wall + one.wall, sum.cpu + one.cpu, max(sum.peak, one.peak)}
				}
				b.ReportMetric(float64(sum.wall)/float64(b.N), "ns/op")
				b.ReportMetric(sum.cpu.Seconds()/float64(b.N), "cpu-s/op")
				b.ReportMetric(float64(sum.peak)/1e6, "peak-MB")
			})
		}
	}
}
