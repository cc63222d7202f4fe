package archive

import (
	"bytes"
	"errors"
	"io"
	"math/bits"

	"github.com/klauspost/compress/zstd"
)

const zstdMaxBlock = 128 << 10

func openZstd(d *decoders, data []byte) (io.Reader, int64, error) {
	fitted, window, err := fitZstdWindows(data)
	if err != nil {
		return nil, 0, err
	}
	z, err := d.zstdDecoder()
	if err != nil {
		return nil, 0, err
	}
	return z, window, z.Reset(bytes.NewReader(fitted))
}

func (d *decoders) zstdDecoder() (_ *zstd.Decoder, err error) {
	if d.zstd == nil {
		// With a concurrency of 1 there is no goroutine to close. The caller's
		// limit bounds the window, so the library's own is lifted.
		d.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(1<<31))
	}
	return d.zstd, err
}

// useDictionary sets the zstd dictionary, in place of any earlier one.
func (d *decoders) useDictionary(dict []byte) error {
	z, err := d.zstdDecoder()
	if err != nil {
		return err
	}
	options := []zstd.DOption{zstd.WithDecoderDictDelete()}
	if bytes.HasPrefix(dict, []byte("\x37\xa4\x30\xec")) {
		options = append(options, zstd.WithDecoderDicts(dict))
	} else if len(dict) > 0 {
		options = append(options, zstd.WithDecoderDictRaw(0, dict))
	}
	if z.ResetWithOptions(nil, options...) != nil {
		return errors.New("the zstd dictionary is damaged")
	}
	return nil
}

// fitZstdWindows walks the frames, and returns them with each window cut down
// to what its blocks can fill, and the largest window that is left. The
// decoder allocates whatever a frame asks for.
func fitZstdWindows(data []byte) (_ []byte, largest int64, err error) {
	const windowOffset = 5
	fitted := patched{data: data}
	for pos := 0; pos < len(data); {
		var h zstd.Header
		if err := h.Decode(data[pos:]); err != nil {
			return nil, 0, err
		}
		size, most := int64(h.SkippableSize), uint64(0)
		if !h.Skippable {
			size, most = measureZstdBlocks(data[pos+h.HeaderSize:])
			if h.HasCheckSum {
				size += 4
			}
		}
		window := h.WindowSize
		if h.SingleSegment {
			if window = h.FrameContentSize; window > most && size <= int64(len(data)-pos-h.HeaderSize) {
				return nil, 0, zstd.ErrFrameSizeMismatch
			}
		} else if log := bits.Len64(max(most, freeWindow) - 1); window > 1<<log {
			window = 1 << log
			fitted.set(pos+windowOffset, []byte{byte(log-10) << 3})
		}
		largest = max(largest, int64(min(window, 1<<62)))
		// A frame that is cut short is left to the decoder, so that the
		// error can name the member where it ends.
		pos += h.HeaderSize + int(min(size, int64(len(data))))
	}
	return fitted.data, largest, nil
}

// measureZstdBlocks returns the length of a frame's blocks, which is past the
// end of data if they are cut short, and the most that they can decode to.
func measureZstdBlocks(data []byte) (size int64, most uint64) {
	const rle, compressed = 1, 2
	for size+3 <= int64(len(data)) {
		header := uint64(data[size]) | uint64(data[size+1])<<8 | uint64(data[size+2])<<16
		stored, decoded := header>>3, header>>3
		switch header >> 1 & 3 {
		case rle:
			stored = 1
		case compressed:
			decoded = zstdMaxBlock
		}
		size += 3 + int64(stored)
		most += decoded
		if header&1 != 0 {
			return size, most
		}
	}
	return size + 3, most
}
