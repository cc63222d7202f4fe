// Package savedtext reads text as editors and shells save it.
package savedtext

import (
	"bytes"

	"golang.org/x/text/encoding/unicode"
)

// UTF8 undoes a byte order mark, and the UTF-16 that one announces. Data with
// no mark is returned as it is, whatever it holds.
func UTF8(data []byte) []byte {
	if bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff")) {
		// The mark sets the byte order, and damage becomes U+FFFD, not an error.
		data, _ = unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM).NewDecoder().Bytes(data)
	}
	return bytes.TrimPrefix(data, []byte("\ufeff"))
}
