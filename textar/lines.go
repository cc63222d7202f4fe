package textar

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

const (
	streamBuffer = 64 << 10
	// maxPiece is where an overlong line is cut. It holds the longest line of
	// text with the longest prefix, and is a whole number of stream buffers, so
	// that streams and slices are cut alike.
	maxPiece = maxLine + maxHeader + streamBuffer
)

// line is a line of the archive, or one piece of an overlong line.
type line struct {
	text      []byte // without the "\n"; from a stream, valid until the next line
	number    int
	offset    int64
	cut       bool // the next piece continues this one
	continued bool // this piece continues the one before
}

// opensJSON reports whether the line has the look of a header.
func (l *line) opensJSON() bool { return !l.continued && hasPrefix(l.text, "{") }

func (l *line) blank() bool { return len(trimEnd(l.text)) == 0 }

// lines splits a stream, or else a slice, into lines.
type lines struct {
	stream *bufio.Reader
	joined []byte // holds a line that is longer than the stream's buffer
	data   []byte

	cur  line
	end  int64 // the offset just after cur
	held bool  // next gives cur again
}

// next moves to the next line. A last line need not end in a newline.
func (s *lines) next() error {
	if s.held {
		s.held = false
		return nil
	}
	var raw []byte
	if s.stream != nil {
		var err error
		if raw, err = s.read(); err != nil {
			return err
		}
	} else {
		raw = s.data[s.end:]
		raw = raw[:min(len(raw), maxPiece)]
		if i := bytes.IndexByte(raw, '\n'); i >= 0 {
			raw = raw[:i+1]
		}
	}
	if len(raw) == 0 {
		return io.EOF
	}
	l := &s.cur
	if l.continued = l.cut; !l.continued {
		l.number++
	}
	l.offset = s.end
	s.end += int64(len(raw))
	if raw[len(raw)-1] == '\n' {
		l.text, l.cut = raw[:len(raw)-1], false
	} else {
		l.text, l.cut = raw, len(raw) == maxPiece
	}
	return nil
}

func (s *lines) read() ([]byte, error) {
	raw, err := s.stream.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		s.joined = append(s.joined[:0], raw...)
		for errors.Is(err, bufio.ErrBufferFull) && len(s.joined) < maxPiece {
			raw, err = s.stream.ReadSlice('\n')
			s.joined = append(s.joined, raw...)
		}
		raw = s.joined
	}
	if atEnd(err) || errors.Is(err, bufio.ErrBufferFull) {
		err = nil
	}
	return raw, err
}

// consumed returns the offset of the first line that next has yet to give.
func (s *lines) consumed() int64 {
	if s.held {
		return s.cur.offset
	}
	return s.end
}

func trimEnd(b []byte) []byte {
	for len(b) > 0 && isSpace(b[len(b)-1]) {
		b = b[:len(b)-1]
	}
	return b
}

func trimStart(b []byte) []byte {
	for len(b) > 0 && isSpace(b[0]) {
		b = b[1:]
	}
	return b
}

func trimCR(b []byte) []byte { return bytes.TrimSuffix(b, []byte("\r")) }

// atEnd reports whether err is io.EOF itself. A stream's error that wraps it is
// a failure, and must not pass for the end of the archive.
func atEnd(err error) bool { return err == io.EOF } //nolint:errorlint // As said above.
