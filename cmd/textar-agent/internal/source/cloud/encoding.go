//go:build linux

package cloud

import (
	"bytes"
	"compress/gzip"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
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
		data, err = provider.ReadAtMost(unzipped, 0, limit)
	}
	if err != nil {
		return nil, fmt.Errorf("decompress %s: %w", name, err)
	}
	return data, nil
}

// decodeBase64 takes the result of reading user-data in base64, and decodes it.
func (s *service) decodeBase64(text []byte, err error) ([]byte, error) {
	if err != nil {
		return s.withinLimit(nil, err)
	}
	return s.withinLimit(decodeAs("the user-data", "base64", text, s.m.MaxSize))
}

// withinLimit holds decoded user-data against MaxSize.
func (s *service) withinLimit(data []byte, err error) ([]byte, error) {
	if errors.Is(err, provider.ErrTooLarge) || s.m.MaxSize > 0 && int64(len(data)) > s.m.MaxSize {
		return nil, fmt.Errorf("%w of %d bytes", provider.ErrTooLarge, s.m.MaxSize)
	}
	return provider.OrNone(data, err)
}

// decodeXML drops the decoder's message, which can quote a password in the file.
// The names in doc's tags match in any namespace.
func decodeXML[T any](name string, data []byte) (doc T, err error) {
	decoder := xml.NewDecoder(bytes.NewReader(savedtext.UTF8(data)))
	// A document that was UTF-16 still says so.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	if decoder.Decode(&doc) != nil {
		line, _ := decoder.InputPos()
		return doc, fmt.Errorf("%s:%d: not valid XML", name, line)
	}
	return doc, nil
}
