package envelope

import (
	"bufio"
	"errors"
	"io"
)

// cutShort stands in for io.ErrUnexpectedEOF where a library would take that
// for the proper end of its input.
const cutShort = damage("is cut short; check the size limit of whatever carried it")

// frames passes a binary format through unchanged, a stretch at a time. It stops
// at the format's end, because the libraries would read on into any padding.
type frames struct {
	r *bufio.Reader
	// next looks ahead in r, and returns the length of the coming stretch.
	next func() (int64, error)
	left int64
}

func (f *frames) Read(p []byte) (n int, err error) {
	if f.left == 0 {
		if f.left, err = f.next(); err != nil {
			return 0, err
		}
	}
	n, err = f.r.Read(p[:min(int64(len(p)), f.left)])
	if f.left -= int64(n); errors.Is(err, io.EOF) {
		err = cutShort
	}
	return n, err
}
