package yamldoc

import (
	"bytes"
	"strconv"
	"strings"
	"unicode/utf8"
)

// NoBreakAdvice is for text copied from a web page, which may have no-break
// spaces. YAML takes them for letters.
const NoBreakAdvice = "replace the no-break spaces (U+00A0) with plain ones"

// unreadable finds the first character that YAML does not allow. The parser
// would give neither its line nor the likely cause.
func unreadable(text []byte) (line int, cause string) {
	for line = 1; len(text) > 0; {
		r, size := utf8.DecodeRune(text)
		text = text[size:]
		switch {
		case r == '\n':
			line++
		case r == 0:
			return line, "holds a NUL byte, as UTF-16 with no byte order mark does; save it as UTF-8"
		case r == utf8.RuneError && size == 1:
			return line, "is not UTF-8; save it as UTF-8"
		case r < ' ' && r != '\t' && r != '\r', 0x7f <= r && r < 0xa0 && r != 0x85:
			return line, `holds a control character; remove it, or write it as an escape such as "\e" in double quotes`
		}
	}
	return 0, ""
}

// A syntaxError is the parser's error, taken apart and given a remedy.
type syntaxError struct {
	line          int
	cause, remedy string
}

// explain reads the parser's message, since the library has no typed errors.
// Its texts are fixed, but for the one that names an anchor. That name may be a
// password that starts with *, so it is never shown.
func explain(err error, text []byte) syntaxError {
	const quoteStar = `put quotes around a value that starts with *, as in "**"`
	e := syntaxError{1, strings.TrimPrefix(err.Error(), "yaml: "), "check the indentation, quotes and brackets near this line"}
	if rest, ok := strings.CutPrefix(e.cause, "unknown anchor '"); ok {
		anchor, _, _ := strings.Cut(rest, "'")
		line := firstLine(text, func(_ int, line []byte) bool { return bytes.Contains(line, []byte("*"+anchor)) })
		return syntaxError{line, "an alias names no anchor", quoteStar}
	}
	if rest, ok := strings.CutPrefix(e.cause, "line "); ok {
		var number string
		number, e.cause, _ = strings.Cut(rest, ": ")
		e.line, _ = strconv.Atoi(number)
	}
	// The parser may name the line above the one at fault.
	tab := firstLine(text, func(n int, line []byte) bool {
		return n >= e.line && n <= e.line+1 && bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("\t"))
	})
	noBreak := firstLine(text, func(_ int, line []byte) bool {
		code, _, _ := bytes.Cut(line, []byte("#"))
		return bytes.Contains(code, []byte("\u00a0"))
	})
	switch {
	case tab > 0:
		return syntaxError{tab, "this line is indented with a tab", "indent with spaces, not tabs"}
	case strings.Contains(e.cause, "alphabetic or numeric"):
		e.remedy = `put quotes around a value that starts with * or &, as in "**"`
	case noBreak > 0:
		e.line, e.remedy = noBreak, NoBreakAdvice
	case strings.Contains(e.cause, "cannot start any token"):
		e.remedy = "put quotes around a value that starts with @, % or `"
	case strings.Contains(e.cause, "mapping values are not allowed"):
		e.remedy = `check the indentation, and quote a value that holds ": "`
	}
	return e
}

// firstLine returns the number of the first line that passes the test, or 0.
func firstLine(text []byte, test func(number int, line []byte) bool) int {
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if test(number, line) {
			return number
		}
	}
	return 0
}
