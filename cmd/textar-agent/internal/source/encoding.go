//go:build linux

package source

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/savedtext"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// encodedLimit is MaxSize with room for base64 and its line ends.
func (m *Machine) encodedLimit() int64 {
	if m.MaxSize == 0 {
		return 0
	}
	return max(m.MaxSize, 2*m.MaxSize+4) // the sum may overflow
}

// decodeBase64 takes the result of reading up to encodedLimit, and returns the user-data in it.
func (m *Machine) decodeBase64(text []byte, err error) ([]byte, error) {
	var data []byte
	if err == nil {
		if data, err = yamldoc.DecodeBase64(string(text)); err != nil {
			return nil, errors.New("the user-data should be in base64, and is not")
		}
	}
	return m.withinLimit(data, err)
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
