package envelope

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	gzipMagic = "\x1F\x8B\x08"
	zstdMagic = "\x28\xB5\x2F\xFD"

	// Empty members and frames cost time, yet count nothing towards the size.
	maxMembers     = 1 << 16
	tooManyMembers = damage("has too many parts; compress the bundle in one piece")

	// zstd's own defaults: what its levels up to 19 use, and what it will decode.
	usualWindow = 8 << 20
	maxWindow   = 128 << 20
)

func openGzip(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	u.certain = len(u.stack) + 1
	z, err := gzip.NewReader(r)
	if err != nil {
		return nil, err
	}
	z.Multistream(false)
	return &gzipMembers{r: r, z: z}, nil
}

// gzipMembers reads a run of gzip members that padding may follow.
type gzipMembers struct {
	r     *bufio.Reader
	z     *gzip.Reader
	count int
}

func (g *gzipMembers) Read(p []byte) (int, error) {
	for {
		n, err := g.z.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, err
		}
		if next, _ := g.r.Peek(len(gzipMagic)); string(next) != gzipMagic {
			return n, skipPadding(g.r)
		}
		if g.count++; g.count == maxMembers {
			return n, tooManyMembers
		}
		err = g.z.Reset(g.r)
		g.z.Multistream(false)
		if n > 0 || err != nil {
			return n, err
		}
	}
}

func isZstd(head []byte) bool {
	skippable := len(head) >= 4 && head[0]&0xF0 == 0x50 && string(head[1:4]) == "\x2A\x4D\x18"
	return skippable || bytes.HasPrefix(head, []byte(zstdMagic))
}

func openZstd(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	u.certain = len(u.stack) + 1
	if u.zstdLayers == len(u.decoders) {
		// In its low-memory mode the decoder moves the whole window for every MiB.
		d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(false), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		u.decoders = append(u.decoders, d)
	}
	d := u.decoders[u.zstdLayers]
	u.zstdLayers++
	return d, d.Reset(&frames{r: r, next: (&zstdFrames{u: u, r: r}).next})
}

// zstdFrames follows the structure of zstd frames, to refuse a window before it
// is allocated, and to find where padding begins.
type zstdFrames struct {
	u *unwrapper
	r *bufio.Reader

	inFrame  bool
	checksum bool
	count    int
	wide     uint64 // the window above usualWindow, once one is seen
}

func (z *zstdFrames) next() (int64, error) {
	if z.inFrame {
		return z.nextBlock()
	}
	return z.nextFrame()
}

func (z *zstdFrames) nextFrame() (int64, error) {
	head, _ := z.r.Peek(zstd.HeaderMaxSize + 4)
	if !isZstd(head) {
		return 0, skipPadding(z.r)
	}
	if z.count++; z.count > maxMembers {
		return 0, tooManyMembers
	}
	var h zstd.Header
	if err := h.Decode(head); errors.Is(err, io.ErrUnexpectedEOF) {
		return 0, cutShort
	} else if err != nil {
		return 0, err
	}
	size := int64(h.HeaderSize) + int64(h.SkippableSize)
	z.inFrame, z.checksum = !h.Skippable, h.HasCheckSum
	if h.FrameContentSize > uint64(z.u.maxSize) {
		return 0, tooLarge("unwrapping its zstd goes", z.u.maxSize)
	}
	window := h.WindowSize
	if h.SingleSegment {
		window = h.FrameContentSize
	}
	if window <= usualWindow {
		return size, nil
	}
	// A wide window is allocated once: for one layer, and never to grow.
	if z.u.wideWindow == nil {
		z.u.wideWindow, z.wide = z, min(window, maxWindow)
	}
	if window > z.wide {
		return 0, fmt.Errorf("%w: its zstd needs too much memory (a window of %d MiB); compress it once, without --long or --ultra", ErrTooLarge, window>>20)
	}
	return size, nil
}

// nextBlock reads a block header, as in RFC 8878, section 3.1.1.2.
func (z *zstdFrames) nextBlock() (int64, error) {
	const runLength = 1
	b, err := z.r.Peek(3)
	if err != nil {
		return 0, cutShort
	}
	header := int64(b[0]) | int64(b[1])<<8 | int64(b[2])<<16
	size := 3 + header>>3
	if header>>1&3 == runLength {
		size = 3 + 1
	}
	if z.inFrame = header&1 == 0; !z.inFrame && z.checksum {
		size += 4
	}
	return size, nil
}
