package envelope

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	bom      = "\xEF\xBB\xBF"
	layerBOM = "byte order mark"

	whitespace = " \t\r\n"
	// padding is what disks and metadata services add to the end of user-data.
	padding = whitespace + "\x00"
)

func isPadding(b []byte) bool { return len(bytes.TrimLeft(b, padding)) == 0 }

// trimPadding drops NULs, and what whitespace is among them, from the end of a
// bundle. Whitespace alone is the parser's to judge, since it may be content.
func trimPadding(data []byte) []byte {
	tail := len(bytes.TrimRight(data, padding))
	tail += bytes.IndexByte(data[tail:], '\n') + 1
	if i := bytes.IndexByte(data[tail:], 0); i >= 0 {
		return data[:tail+i]
	}
	return data
}

// skipPadding reads to the end of r, where nothing but padding may be left.
func skipPadding(r *bufio.Reader) error {
	for {
		b, err := r.Peek(r.Size())
		if !isPadding(b) {
			return damage("is followed by other data; remove that")
		}
		if err != nil {
			return err
		}
		_, _ = r.Discard(len(b))
	}
}

func skipBOM(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	n, err := r.Discard(len(bom))
	u.skips++
	u.skipped += n
	return r, err
}

func startsBlank(head []byte) bool {
	return len(head) > 0 && strings.IndexByte(whitespace, head[0]) >= 0
}

func skipBlank(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	u.skips++
	for {
		b, _ := r.Peek(r.Size())
		n, _ := r.Discard(len(b) - len(bytes.TrimLeft(b, whitespace)))
		if u.skipped += n; n < r.Size() {
			return r, nil
		}
	}
}

// chunks makes a Reader of a function that appends the next stretch of output
// to its argument.
type chunks struct {
	next      func(buf []byte) ([]byte, error)
	buf, rest []byte
	err       error
}

func (c *chunks) Read(p []byte) (int, error) {
	for len(c.rest) == 0 {
		if c.err != nil {
			return 0, c.err
		}
		c.buf, c.err = c.next(c.buf[:0])
		c.rest = c.buf
	}
	n := copy(p, c.rest)
	c.rest = c.rest[n:]
	return n, nil
}

// openUTF16 does not use x/text, which would make U+FFFD of an end that
// something has trimmed or padded byte by byte, and of real damage too.
func openUTF16(_ *unwrapper, r *bufio.Reader) (io.Reader, error) {
	head, _ := r.Peek(2)
	var order binary.ByteOrder = binary.LittleEndian
	if head[0] == 0xFE || head[0] == 0 {
		order = binary.BigEndian
	}
	if order.Uint16(head) == 0xFEFF {
		_, _ = r.Discard(2)
	}
	var last rune
	return &chunks{next: func(out []byte) ([]byte, error) {
		in, err := r.Peek(r.Size())
		// Half is held back, so that the end is seen whole before it is decoded.
		stop, text := len(in)/2, len(in)
		if err != nil {
			stop, text = len(in)-1, len(bytes.TrimRight(in, padding))
		}
		i := 0
		for ; i < stop; i += 2 {
			c := rune(order.Uint16(in[i:]))
			if i >= text && c > 0xFF && last == '\n' {
				return out, err
			}
			if utf16.IsSurrogate(c) {
				if i += 2; i+1 >= len(in) {
					return out, io.ErrUnexpectedEOF
				}
				if c = utf16.DecodeRune(c, rune(order.Uint16(in[i:]))); c == utf8.RuneError {
					return out, damage("holds half of a character; save the file as UTF-8")
				}
			}
			out, last = utf8.AppendRune(out, c), c
		}
		if err != nil && i < len(in) {
			out = append(out, in[i])
		}
		_, _ = r.Discard(i)
		return out, err
	}}, nil
}

// base64Digit returns c as a digit of the standard alphabet, or 0.
func base64Digit(c byte) byte {
	switch {
	case 'a' <= c|0x20 && c|0x20 <= 'z', '/' <= c && c <= '9', c == '+':
		return c
	case c == '-':
		return '+'
	case c == '_':
		return '/'
	}
	return 0
}

// isBase64 looks at so little that damage further on is reported as damage.
func isBase64(head []byte) bool {
	digits := 0
	for _, c := range head {
		if base64Digit(c) != 0 {
			if digits++; digits == 16 {
				return true
			}
		} else if strings.IndexByte(whitespace, c) < 0 {
			return false
		}
	}
	return false
}

// openBase64 takes either alphabet, any wrapping, and any or no padding.
func openBase64(_ *unwrapper, r *bufio.Reader) (io.Reader, error) {
	var table [256]byte
	for c := range table {
		table[c] = base64Digit(byte(c))
	}
	var digits []byte
	return &chunks{next: func(out []byte) ([]byte, error) {
		in, err := r.Peek(r.Size())
		var bad error
		for _, c := range in {
			if d := table[c]; d != 0 {
				digits = append(digits, d)
				continue
			}
			if c == '=' {
				out, bad = base64.RawStdEncoding.AppendDecode(out, digits)
				digits = digits[:0]
			} else if strings.IndexByte(padding, c) < 0 {
				bad = damage("holds a character that is not base64; encode it again")
			}
			if bad != nil {
				err = bad
				break
			}
		}
		_, _ = r.Discard(len(in))
		whole := len(digits) &^ 3
		if errors.Is(err, io.EOF) {
			if len(digits)-whole == 1 {
				err = io.ErrUnexpectedEOF
			} else {
				whole = len(digits)
			}
		}
		out, _ = base64.RawStdEncoding.AppendDecode(out, digits[:whole])
		digits = append(digits[:0], digits[whole:]...)
		return out, err
	}}, nil
}

// tidyArmor undoes what editors and web forms do to armored text: indentation,
// trailing spaces, CRs, and padding after the last line.
func tidyArmor(r *bufio.Reader) io.Reader {
	return &chunks{next: func(out []byte) ([]byte, error) {
		line, err := r.ReadSlice('\n')
		line = bytes.Trim(line, padding)
		if len(line) > 0 || err == nil {
			out = append(append(out, line...), '\n')
		}
		if bytes.HasPrefix(line, []byte("-----END ")) {
			err = skipPadding(r)
		}
		return out, err
	}}
}
