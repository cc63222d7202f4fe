package archive

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math"

	"github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"
)

const xzMagic = "\xfd7zXZ\x00"

var (
	errXzFilter = errors.New("it uses an xz filter other than LZMA2; compress it with plain xz")
	errXzLayout = errors.New("bad xz layout")
)

func openXz(_ *decoders, data []byte) (io.Reader, int64, error) {
	w := xzWalker{cursor: cursor{rest: data}, fitted: patched{data: data}}
	for len(w.rest) > 0 && w.err == nil {
		w.stream()
	}
	// After an error, later blocks still ask for their full dictionaries, so the
	// decoder must not reach them.
	if w.err != nil {
		return nil, 0, w.err
	}
	// DictCap is only a limit, and the caller counts the largest dictionary toward its own.
	r, err := xz.ReaderConfig{DictCap: int(min(w.largest, math.MaxInt))}.NewReader(bytes.NewReader(w.fitted.data))
	return measured{r, w.total}, w.largest, err
}

// An xzWalker cuts each block's dictionary down to the size of the block's
// content. The decoder allocates whatever a block asks for, up to 4 GiB, and
// even honest small files ask for 64 MiB.
type xzWalker struct {
	cursor
	fitted  patched
	largest int64 // dictionary
	total   int64 // of the decoded sizes
}

func (w *xzWalker) offset() int { return len(w.fitted.data) - len(w.rest) }

func (w *xzWalker) align() { w.take(uint64(-w.offset() & 3)) }

func (w *xzWalker) stream() {
	if bytes.HasPrefix(w.rest, []byte{0, 0, 0, 0}) {
		w.take(4) // padding between streams
		return
	}
	header := w.take(12)
	if !bytes.HasPrefix(header, []byte(xzMagic)) {
		w.fail(errXzLayout)
		return
	}
	var checkSize uint64
	if check := header[7] & 0xf; check > 0 {
		checkSize = 4 << ((check - 1) / 3)
	}
	for len(w.rest) > 0 && w.rest[0] != 0 {
		w.block()
		w.align()
		w.take(checkSize)
	}
	w.take(1) // the index
	for n := w.varint(); n > 0 && w.err == nil; n-- {
		w.varint()
		w.varint()
	}
	w.align()
	w.take(4 + 12) // its CRC, and the footer
}

func (w *xzWalker) block() {
	const lzma2 = 0x21
	start := w.offset()
	header := bytes.Clone(w.take((uint64(w.rest[0]) + 1) * 4))
	if w.err != nil {
		return
	}
	body, sum := header[:len(header)-4], header[len(header)-4:]
	if crc32.ChecksumIEEE(body) != binary.LittleEndian.Uint32(sum) {
		w.fail(errXzLayout)
		return
	}
	flags, fields := body[1], cursor{rest: body[2:]}
	for _, hasSize := range []byte{0x40, 0x80} {
		if flags&hasSize != 0 {
			fields.varint()
		}
	}
	filter := fields.take(3)
	if flags&3 != 0 || filter == nil || filter[0] != lzma2 {
		w.fail(errXzFilter)
		return
	}
	decoded := w.chunks()
	w.total += decoded
	needed := lzma.EncodeDictCap(max(decoded, lzma.MinDictCap))
	if needed < filter[2] {
		filter[2] = needed
		binary.LittleEndian.PutUint32(sum, crc32.ChecksumIEEE(body))
		w.fitted.set(start, header)
	}
	size, err := lzma.DecodeDictCap(filter[2])
	w.fail(err)
	w.largest = max(w.largest, size)
}

// chunks passes over a block's LZMA2 data, and returns its decoded size.
func (w *xzWalker) chunks() (size int64) {
	for {
		control := w.bigEndian(1)
		if control == 0 {
			return size
		}
		decoded := w.bigEndian(2) + 1
		stored := decoded
		if control >= 0x80 {
			decoded += control & 0x1f << 16
			stored = w.bigEndian(2) + 1
			if control >= 0xc0 {
				w.take(1) // new properties
			}
		}
		w.take(stored)
		size += int64(decoded)
	}
}
