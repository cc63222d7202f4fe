package verify

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"golang.org/x/text/encoding/unicode"
)

const (
	utf8BOM    = "\xef\xbb\xbf"
	armorBegin = "-----BEGIN "
	armorEnd   = "-----END "
)

func isUTF16(data []byte) bool {
	return bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff"))
}

// isBinary tells OpenPGP packets, which begin with the high bit set, from text.
func isBinary(data []byte) bool {
	return len(data) > 0 && data[0]&0x80 != 0 && !isUTF16(data) && !bytes.HasPrefix(data, []byte(utf8BOM))
}

// textLines splits text as editors save it. Trailing spaces stay, because
// those of a minisign trusted comment are signed.
func textLines(data []byte) []string {
	if isUTF16(data) {
		if decoded, err := unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM).NewDecoder().Bytes(data); err == nil {
			data = decoded
		}
	}
	end := "\n"
	if !bytes.Contains(data, []byte(end)) {
		end = "\r"
	}
	lines := strings.Split(string(data), end)
	for i, line := range lines {
		// Files joined with cat have a byte order mark each.
		lines[i] = strings.TrimRight(strings.TrimPrefix(line, utf8BOM), "\r")
	}
	return lines
}

// trimmedLines is textLines without the spaces at either end of a line.
func trimmedLines(data []byte) []string {
	lines := textLines(data)
	for i, line := range lines {
		lines[i] = strings.TrimSpace(line)
	}
	return lines
}

// isUntrustedComment also knows one copied from a web page, with a no-break space.
func isUntrustedComment(line string) bool {
	return strings.HasPrefix(strings.Replace(line, "\u00a0", " ", 1), untrustedComment)
}

// dearmor returns the joined contents of all armored blocks of the given type,
// and the lines outside them. The library alone would stop after one block.
func dearmor(lines []string, blockType string) (packets []byte, outside []string, err error) {
	damaged := errors.New("the OpenPGP armor is damaged or cut short")
	// A file with no last newline runs into the one that is appended to it.
	text := strings.ReplaceAll(strings.Join(lines, "\n"), armorEnd+blockType+"-----", armorEnd+blockType+"-----\n")
	var block bytes.Buffer
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(strings.TrimPrefix(line, utf8BOM))
		if block.Len() == 0 && !strings.HasPrefix(line, armorBegin) {
			outside = append(outside, line)
			continue
		}
		if block.Len() > 0 && strings.Contains(line, armorBegin) {
			return nil, nil, damaged // the library would drop all after the first checksum
		}
		block.WriteString(line + "\n")
		if !strings.HasPrefix(line, armorEnd) {
			continue
		}
		decoded, err := armor.Decode(&block)
		if err != nil {
			return nil, nil, damaged
		}
		if decoded.Type != blockType {
			return nil, nil, errors.New("the armored block is not a " + blockType)
		}
		body, err := io.ReadAll(decoded.Body)
		if err != nil {
			return nil, nil, damaged
		}
		packets = append(packets, body...)
		block.Reset()
	}
	if block.Len() > 0 {
		return nil, nil, damaged
	}
	return packets, outside, nil
}

// checkProse refuses a line outside the armor of a key file that may be part
// of a key or a revocation, which must never be passed over.
func checkProse(line string, fromUTF16 bool) error {
	// Binary data and UTF-16 show as control characters. Read as UTF-16, any
	// other bytes pair up into a long line of characters beyond Latin-1.
	const mostInProse = 24
	control := func(c rune) bool { return c < ' ' && c != '\t' && c != '\r' }
	misread := fromUTF16 && len(slices.DeleteFunc([]rune(line), func(c rune) bool { return c <= 0xFF })) > mostInProse
	switch {
	case strings.HasPrefix(line, ":"+armorBegin):
		return errors.New(`it holds a revocation that gpg has disarmed; to revoke the key, remove the colon before "-----BEGIN"`)
	case misread, strings.ContainsFunc(strings.TrimRight(line, "\x00\x1a"), control): // padding, and the end mark of DOS
		return errors.New("it mixes OpenPGP armor with binary data or text in another encoding; armor every part, and save them all as UTF-8")
	case strings.Contains(line, "BEGIN PGP PUBLIC"), strings.Contains(line, "END PGP PUBLIC"):
		return errors.New(`it holds OpenPGP armor whose first line is damaged; that line must start with "-----BEGIN"`)
	}
	return nil
}
