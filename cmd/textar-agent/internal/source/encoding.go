//go:build linux

package source

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// withRoom adds to a limit, where 0 means none.
func withRoom(limit, room int64) int64 {
	if limit == 0 || limit > math.MaxInt64-room {
		return limit
	}
	return limit + room
}

// encodedSize is a limit with room for base64 and its line ends.
func encodedSize(limit int64) int64 { return withRoom(withRoom(limit, limit), 4) }

// readAtMost reads to the end, or fails past a limit that is not 0.
func readAtMost(r io.Reader, limit int64) ([]byte, error) {
	if limit > 0 {
		r = io.LimitReader(r, withRoom(limit, 1))
	}
	data, err := io.ReadAll(r)
	if limit > 0 && int64(len(data)) > limit {
		return nil, fmt.Errorf("%w of %d bytes", ErrTooLarge, limit)
	}
	return data, err
}

// decodeAs undoes an encoding, given by the names that cloud-init has for them.
func decodeAs(name, encoding string, data []byte, limit int64) ([]byte, error) {
	gzipped := encoding == "gzip+base64" || encoding == "gz+b64"
	if encoding == "" {
		return data, nil
	} else if !gzipped && encoding != "base64" && encoding != "b64" {
		return nil, fmt.Errorf("the encoding of %s must be base64 or gzip+base64", name)
	}
	data, err := yamldoc.DecodeBase64(string(data))
	if err != nil {
		return nil, fmt.Errorf("%s should be in base64, and is not", name)
	} else if !gzipped {
		return data, nil
	}
	unzipped, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		data, err = readAtMost(unzipped, limit)
	}
	if err != nil {
		return nil, fmt.Errorf("decompress %s: %w", name, err)
	}
	return data, nil
}

// decodeBase64 takes the result of reading user-data in base64, and decodes it.
func (m *Machine) decodeBase64(text []byte, err error) ([]byte, error) {
	if err != nil {
		return m.withinLimit(nil, err)
	}
	return m.withinLimit(decodeAs("the user-data", "base64", text, m.MaxSize))
}

// withinLimit holds decoded user-data against MaxSize.
func (m *Machine) withinLimit(data []byte, err error) ([]byte, error) {
	if errors.Is(err, ErrTooLarge) || m.MaxSize > 0 && int64(len(data)) > m.MaxSize {
		return nil, fmt.Errorf("%w of %d bytes", ErrTooLarge, m.MaxSize)
	}
	return orNone(data, err)
}

// asUTF8 reads text as editors save it, and refuses a legacy code page.
func asUTF8(name string, data []byte) ([]byte, error) {
	data = savedtext.UTF8(data)
	number := 0
	for line := range bytes.Lines(data) {
		if number++; !utf8.Valid(line) {
			return nil, fmt.Errorf("%s:%d: the text is not UTF-8; save the file as UTF-8", name, number)
		}
	}
	return data, nil
}
