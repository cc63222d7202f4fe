package pack

import (
	"bytes"
	"slices"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/textar"
)

// plainText returns text with no byte order mark, in UTF-8 if it was UTF-16,
// and with every line ended by LF. Each line keeps its number.
func plainText(data []byte) []byte {
	text := savedtext.UTF8(data)
	if !bytes.Contains(text, []byte("\n")) {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	if len(text) > 0 && !bytes.HasSuffix(text, []byte("\n")) {
		text = append(slices.Clip(text), '\n')
	}
	if !bytes.Contains(text, []byte("\r\n")) {
		return text
	}
	plain := make([]byte, 0, len(text))
	for line := range bytes.Lines(text) {
		plain = append(append(plain, bytes.TrimRight(line, "\r\n")...), '\n')
	}
	return plain
}

// isBinary reports whether data holds a control character that text has no
// use for, as a script does that carries a compressed payload.
func isBinary(data []byte) bool {
	const escape = 0x1b
	return slices.ContainsFunc(data, func(b byte) bool { return b < '\a' || '\r' < b && b < ' ' && b != escape })
}

// tidy makes plain text of the content of a type that a built-in handler reads
// as text. Any other content is returned byte for byte.
func tidy(t textar.Type, content []byte) []byte {
	readAsText := isScript(t) || isType(t, typeCloudConfig) || isType(t, typeNetwork) || isType(t, typeUnit) || isType(t, typeMetastore)
	if !readAsText || isBinary(savedtext.UTF8(content)) {
		return content
	}
	text := plainText(content)
	// A #! counts only at the very start, so after blank lines it would be ignored.
	if trimmed := bytes.TrimLeft(text, " \t\n"); isScript(t) && bytes.HasPrefix(trimmed, []byte("#!")) && len(trimmed) < len(text) {
		first, rest, _ := bytes.Cut(trimmed, []byte("\n"))
		blanks := bytes.Count(text[:len(text)-len(trimmed)], []byte("\n"))
		return slices.Concat(first, bytes.Repeat([]byte("\n"), blanks+1), rest)
	}
	return text
}
