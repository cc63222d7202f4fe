package archive

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash"
	"hash/crc32"
	"io"
)

// pieceSize is the most that is allocated ahead of the bytes that fill it.
const pieceSize = 1 << 20

// pieces is content in parts, so that it can grow without being copied.
type pieces [][]byte

func (p pieces) Size() int64 {
	var n int64
	for _, b := range p {
		n += int64(len(b))
	}
	return n
}

func (p pieces) Open() io.Reader {
	if len(p) <= 1 {
		return bytes.NewReader(p.join())
	}
	readers := make([]io.Reader, len(p))
	for i, b := range p {
		readers[i] = bytes.NewReader(b)
	}
	return io.MultiReader(readers...)
}

func (p pieces) join() []byte {
	if len(p) == 1 {
		return p[0]
	}
	return bytes.Join(p, nil)
}

// sum returns the content's digest by a new hash.
func (p pieces) sum(h hash.Hash) []byte {
	for _, b := range p {
		_, _ = h.Write(b) // A hash cannot fail.
	}
	return h.Sum(nil)
}

func (p pieces) crc32() uint32 { return binary.BigEndian.Uint32(p.sum(crc32.NewIEEE())) }

// readN reads exactly n bytes, without taking it on trust that they are there.
func readN(r io.Reader, n int64) (pieces, error) {
	var p pieces
	for n > 0 {
		b := make([]byte, min(n, pieceSize))
		if _, err := io.ReadFull(r, b); err != nil {
			return nil, cutShort(err)
		}
		p = append(p, b)
		n -= int64(len(b))
	}
	return p, nil
}

// readAll reads an inflater to its end.
func readAll(r *inflater) (pieces, error) {
	var p pieces
	for size := 512; ; size = min(2*size, pieceSize) {
		b := make([]byte, size)
		n, err := io.ReadFull(r, b)
		// An inflater has its own error for data that is cut short.
		if isEOF(err) {
			return append(p, bytes.Clone(b[:n])), nil
		} else if err != nil {
			return nil, err
		}
		p = append(p, b)
	}
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// cutShort rewords an end of input where more was due.
func cutShort(err error) error {
	if isEOF(err) {
		return errCutShort
	}
	return err
}

func allZero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

// linkTarget returns the content as text, or nothing if it is too long for a path.
func (p pieces) linkTarget() string {
	if p.Size() > maxPath {
		return ""
	}
	return string(p.join())
}
