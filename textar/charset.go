package textar

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
)

// charset converts between an archive's character set and UTF-8. The zero
// value is UTF-8. Each call starts afresh, so the shift state that one line
// leaves open in ISO-2022-JP cannot reach into another.
type charset struct{ enc encoding.Encoding }

func lookupCharset(name string) (charset, error) {
	if strings.EqualFold(name, "UTF-8") || strings.EqualFold(name, "UTF8") {
		return charset{}, nil
	}
	enc, err := ianaindex.IANA.Encoding(name)
	if err != nil || enc == nil {
		return charset{}, errors.New(`"encoding" is not a supported IANA character set; convert the file to UTF-8 and remove the key`)
	}
	if enc == unicode.UTF8 {
		return charset{}, nil
	}
	ascii := []byte("\t\r\n")
	for c := byte(' '); c <= '~'; c++ {
		ascii = append(ascii, c)
	}
	if got, err := enc.NewDecoder().Bytes(ascii); err != nil || !bytes.Equal(got, ascii) {
		return charset{}, errors.New(`"encoding" names a character set that is not compatible with ASCII; convert the file to UTF-8 and remove the key`)
	}
	return charset{enc}, nil
}

func (c charset) decode(text []byte) ([]byte, error) {
	if c.enc == nil {
		return text, nil
	}
	// The decoders replace what they cannot read, and a repaired name is another name.
	out, err := c.enc.NewDecoder().Bytes(text)
	if err != nil || bytes.ContainsRune(out, utf8.RuneError) {
		return nil, errors.New(`the line is not valid in the "encoding" that the first line declares`)
	}
	return out, nil
}

func (c charset) encode(text string) (string, error) {
	if c.enc == nil {
		return text, nil
	}
	return c.enc.NewEncoder().String(text)
}

func isASCII(b []byte) bool {
	return !slices.ContainsFunc(b, func(c byte) bool { return c >= utf8.RuneSelf })
}
