// Package safetext makes text from a bundle safe to show, so that it cannot
// forge, hide or reorder a line on a terminal or in a log.
package safetext

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Escape returns s with control, bidirectional and other invisible characters,
// and bytes that are not UTF-8, written as Go escapes.
func Escape(s string) string { return escape(s, "") }

// Lines is [Escape] for text whose newlines and tabs are its own.
func Lines(s string) string { return escape(s, "\n\t") }

// escape leaves the characters in kept as they are.
func escape(s, kept string) string {
	var b strings.Builder
	b.Grow(len(s))
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r != utf8.RuneError && unicode.IsPrint(r) || strings.ContainsRune(kept, r) {
			b.WriteString(s[:size])
		} else {
			b.WriteString(strings.Trim(strconv.Quote(s[:size]), `"`))
		}
		s = s[size:]
	}
	return b.String()
}

// JSON returns a JSON document of the same meaning, with the invisible
// characters that encoders let through written as escapes.
func JSON(doc []byte) []byte {
	safe := make([]byte, 0, len(doc))
	for len(doc) > 0 {
		r, size := utf8.DecodeRune(doc)
		if r < 0x7f || unicode.IsPrint(r) {
			safe = append(safe, doc[:size]...)
		} else {
			for _, unit := range utf16.AppendRune(nil, r) {
				safe = fmt.Appendf(safe, `\u%04x`, unit)
			}
		}
		doc = doc[size:]
	}
	return safe
}
