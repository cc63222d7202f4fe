package archive

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// freeWindow is how large a decoder's window may be before it counts toward
// the limit. It covers the tools' usual levels, however low the limit is.
const freeWindow = 8 << 20

// A compression opens a decoder, and says how large a window that will hold.
// The window is not allocated before the first Read.
type compression func(d *decoders, data []byte) (r io.Reader, window int64, err error)

// decoders keeps one decoder of each kind for all the members of an archive.
type decoders struct {
	flate  io.ReadCloser
	gzip   gzip.Reader
	brotli *brotli.Reader
	zstd   *zstd.Decoder
}

// compressionOf tells a compression by its magic number, or returns nil.
func compressionOf(data []byte) compression {
	has := func(magic string) bool { return bytes.HasPrefix(data, []byte(magic)) }
	switch {
	case has("\x1f\x8b"):
		return openGzip
	case has("\x28\xb5\x2f\xfd"), len(data) > 4 && data[0]&0xf0 == 0x50 && string(data[1:4]) == "\x2a\x4d\x18":
		return openZstd // the second is a skippable frame, as pzstd writes first
	case has(xzMagic):
		return openXz
	case has("BZh"):
		return openBzip2
	}
	return nil
}

func openBzip2(_ *decoders, data []byte) (io.Reader, int64, error) {
	return bzip2.NewReader(bytes.NewReader(data)), 0, nil
}

func openBrotli(d *decoders, data []byte) (io.Reader, int64, error) {
	if d.brotli == nil {
		d.brotli = brotli.NewReader(nil)
	}
	// The format caps the window at 16 MiB.
	return d.brotli, 0, d.brotli.Reset(bytes.NewReader(data))
}

func openDeflate(d *decoders, data []byte) (io.Reader, int64, error) {
	return d.deflate(bytes.NewReader(data)), 0, nil
}

// deflate reads one stream from src, and not a byte beyond it.
func (d *decoders) deflate(src *bytes.Reader) io.Reader {
	if r, ok := d.flate.(flate.Resetter); !ok || r.Reset(src, nil) != nil {
		d.flate = flate.NewReader(src)
	}
	return d.flate
}

func openGzip(d *decoders, data []byte) (io.Reader, int64, error) {
	g := &gzipReader{z: &d.gzip, data: data, src: bytes.NewReader(data)}
	return g, 0, g.next()
}

// gzipReader reads gzip streams in a row. Unlike the library, and like gzip
// itself, it accepts the zeros that bsdtar and tapes pad them with.
type gzipReader struct {
	z    *gzip.Reader
	data []byte
	src  *bytes.Reader
}

func (g *gzipReader) next() error {
	err := g.z.Reset(g.src)
	g.z.Multistream(false)
	return cutShort(err)
}

func (g *gzipReader) Read(p []byte) (int, error) {
	for {
		n, err := g.z.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, err
		}
		if rest := g.data[len(g.data)-g.src.Len():]; len(rest) == 0 || rest[0] == 0 && allZero(rest) {
			return n, io.EOF
		}
		if err := g.next(); err != nil || n > 0 {
			return n, err
		}
	}
}

// patched is a copy-on-write view of the input, whose bytes belong to the caller.
type patched struct {
	data  []byte
	owned bool
}

func (p *patched) set(offset int, b []byte) {
	if !p.owned {
		p.data, p.owned = bytes.Clone(p.data), true
	}
	copy(p.data[offset:], b)
}

// An inflater reads from a decoder, and counts every byte that it yields toward
// the size limit. After an error, it returns that error again.
type inflater struct {
	c      *collector
	r      io.Reader
	window int64 // counted until Close
	err    error
}

func (c *collector) inflate(open compression, data []byte) (*inflater, error) {
	r, window, err := open(&c.decoders, data)
	if err != nil {
		return nil, damaged(err)
	}
	window = max(0, window-freeWindow)
	if err := c.spend(window); err != nil {
		return nil, fmt.Errorf("with its decompression window, it %w", err)
	}
	if m, ok := r.(measured); ok && c.checkRoom(m.size) != nil {
		// Decode only enough for the error to name a member.
		r = io.MultiReader(io.LimitReader(r, pieceSize), tooLarge{})
	}
	return &inflater{c: c, r: r, window: window}, nil
}

// measured is a decoder that knows beforehand how much it will yield.
type measured struct {
	io.Reader
	size int64
}

type tooLarge struct{}

func (tooLarge) Read([]byte) (int, error) { return 0, ErrTooLarge }

func (r *inflater) Read(p []byte) (int, error) {
	if r.err != nil {
		return 0, r.err
	}
	n, err := r.r.Read(p)
	if r.err = r.c.spend(int64(n)); r.err != nil {
		return 0, r.err
	}
	if r.err = err; err != nil && !errors.Is(err, io.EOF) {
		r.err = damaged(err)
	}
	return n, r.err
}

func (r *inflater) Close() {
	r.c.bytes -= r.window
	r.window = 0
}

// head returns the first bytes, and leaves them to be read.
func (r *inflater) head() ([]byte, error) {
	b := bufio.NewReaderSize(r.r, 32<<10)
	r.r = b
	head, err := b.Peek(headSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, damaged(err)
	}
	return head, nil
}

// damaged stands in for a decoder's error, which may quote the data.
func damaged(err error) error {
	switch {
	case isEOF(err), errors.Is(err, errCutShort):
		return errCutShort
	case errors.Is(err, gzip.ErrChecksum), errors.Is(err, zstd.ErrCRCMismatch):
		return errChecksum
	case errors.Is(err, zstd.ErrUnknownDictionary):
		return errors.New("it needs a zstd dictionary that the archive does not hold")
	case errors.Is(err, errXzFilter), errors.Is(err, ErrTooLarge):
		return err
	}
	return errors.New("the compressed data is damaged")
}

var errWrongSize = errors.New("its size is not what the archive says; the archive is damaged")

// unknownSize is for decompress, where a format does not record the size.
const unknownSize = -1

// decompress returns the content of one member, and counts it toward the size
// limit. A nil compression means that it is stored.
func (c *collector) decompress(open compression, data []byte, size int64) (pieces, error) {
	if open == nil {
		if size != unknownSize && size != int64(len(data)) {
			return nil, errWrongSize
		}
		return pieces{data}, c.spend(int64(len(data)))
	}
	r, err := c.inflate(open, data)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	if size == unknownSize {
		return readAll(r)
	}
	if err := c.checkRoom(size); err != nil {
		return nil, err
	}
	content, err := readN(r, size)
	if err == nil {
		// Reaching the end makes the decoder check its own sum.
		if _, err = io.ReadFull(r, make([]byte, 1)); err == nil {
			return nil, errWrongSize
		} else if errors.Is(err, io.EOF) {
			return content, nil
		}
	}
	if errors.Is(r.err, io.EOF) {
		err = errWrongSize
	}
	return nil, err
}
