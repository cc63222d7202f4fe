package textar

import (
	"strconv"
	"strings"
)

// Error is a fault in an archive. Msg may name a key, but never quotes a value
// or content, which may be secret.
type Error struct {
	Line int    // from 1; 0 when the fault has no line
	Name string // the entry; may be empty
	Msg  string
}

// Error returns "line 12: etc/motd: message", with the name made safe to print.
func (e *Error) Error() string { return Warning(*e).String() }

// Warning reports something in an archive that was ignored.
type Warning struct {
	Line int
	Name string // the entry; may be empty
	Msg  string
}

// String returns "line 12: etc/motd: message", with the name made safe to print.
func (w Warning) String() string {
	text := w.Msg
	if strings.ContainsFunc(w.Name, func(r rune) bool { return !strconv.IsPrint(r) || r == '\uFFFD' }) {
		text = strconv.Quote(w.Name) + ": " + text
	} else if w.Name != "" {
		text = w.Name + ": " + text
	}
	if w.Line > 0 {
		text = "line " + strconv.Itoa(w.Line) + ": " + text
	}
	return text
}

// quoteKey makes a key from the archive fit for a message.
func quoteKey(key []byte) string {
	const most = 64
	if len(key) > most {
		return strconv.Quote(string(key[:most])) + "..."
	}
	return strconv.Quote(string(key))
}
