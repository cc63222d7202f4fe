package metastore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
)

// binaryHeader opens a file of version 0, which is what metastore(1) writes.
const binaryHeader = signature + "\x00\x00\x00\x00\x00\x00\x00\x00"

var errCutShort = errors.New("the file is cut short or damaged; it is binary, so keep editors and Git's line-end conversion away from it, and run metastore -s again")

// binaryRecords yields the records that follow the header. Nothing marks where
// a record starts, so it stops at the first that is cut short.
func binaryRecords(body []byte) iter.Seq2[dispatch.File, error] {
	return func(yield func(dispatch.File, error) bool) {
		for r := (fieldReader{rest: body}); len(r.rest) > 0; {
			f, err := r.record()
			if !yield(f, err) || r.short {
				return
			}
		}
	}
}

// A fieldReader takes fields off the front of rest. Once one is cut short, the
// others are empty.
type fieldReader struct {
	rest  []byte
	short bool
}

func (r *fieldReader) record() (f dispatch.File, err error) {
	f.Kind, f.Path, f.Owner, f.Group = dispatch.Metadata, r.text(), r.text(), r.text()
	seconds, nanoseconds, mode := r.number(8), r.number(8), r.number(2)
	for n := r.number(4); n > 0 && !r.short; n-- {
		name := r.text()
		if value := r.bytes(r.number(4)); err == nil {
			err = addXattr(&f, name, string(value))
		}
	}
	f.ModTime = time.Unix(int64(seconds), int64(nanoseconds)).UTC()
	switch {
	case r.short, nanoseconds >= uint64(time.Second), !setMode(&f, mode):
		r.short = true
		return f, errCutShort
	case err != nil:
		return f, err
	}
	return f, checkPath(f.Path)
}

func (r *fieldReader) bytes(n uint64) (field []byte) {
	if n > uint64(len(r.rest)) {
		r.rest, r.short = nil, true
		return nil
	}
	field, r.rest = r.rest[:n], r.rest[n:]
	return field
}

// text reads a string that ends in a NUL.
func (r *fieldReader) text() string {
	field, rest, ended := bytes.Cut(r.rest, []byte{0})
	if r.rest = rest; !ended {
		r.short = true
		return ""
	}
	return string(field)
}

// number reads an integer of size bytes. metastore's own description of the
// format says big-endian, but the program writes little-endian.
func (r *fieldReader) number(size uint64) uint64 {
	var wide [8]byte
	copy(wide[:], r.bytes(size))
	return binary.LittleEndian.Uint64(wide[:])
}
