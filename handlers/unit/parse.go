package unit

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	maxLine = 1 << 20 // systemd's own limit
	maxKey  = 255
	blanks  = " \t\r\n"
)

// A setting is one assignment, or with no key the header of a section.
type setting struct {
	section, key, value string
	line                int
}

// A lineError is a fault at a line of a unit file; 0 is the file as a whole.
type lineError struct {
	line int
	msg  string
}

func (e *lineError) Error() string { return e.msg }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Sprintf(format, args...)}
}

// parse reads a unit file. It does not use go-systemd, which gives no line numbers,
// passes over stray text, quotes input in its errors, and continues lines differently from systemd.
func parse(data []byte) ([]setting, error) {
	if bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff")) {
		return nil, errorAt(0, "the text is UTF-16, which systemd cannot read; save it as UTF-8")
	}
	var settings []setting
	section := ""
	for number, line := range logicalLines(strings.TrimPrefix(string(data), "\ufeff")) {
		if err := checkLine(line, len(settings) == 0); err != "" {
			return nil, errorAt(number, "%s", err)
		}
		var key, value string
		if line[0] == '[' {
			section = line[1 : len(line)-1]
		} else {
			key, value, _ = strings.Cut(line, "=")
		}
		settings = append(settings, setting{section, strings.TrimSpace(key), strings.TrimSpace(value), number})
	}
	return settings, nil
}

// logicalLines yields each line that is not blank or a comment, with its
// continuations joined to it, and the number at which it began.
func logicalLines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		var joined strings.Builder
		number, first := 0, 0
		flush := func() bool {
			line := strings.Trim(joined.String(), blanks)
			joined.Reset()
			return line == "" || yield(first, line)
		}
		for line := range strings.Lines(text) {
			number++
			line = strings.TrimRight(line, "\r\n")
			if rest := strings.TrimLeft(line, blanks); rest != "" && (rest[0] == '#' || rest[0] == ';') {
				continue
			}
			if joined.Len() == 0 {
				first = number
			}
			if backslashes := len(line) - len(strings.TrimRight(line, `\`)); backslashes%2 == 1 {
				joined.WriteString(line[:len(line)-1] + " ")
				continue
			}
			joined.WriteString(line)
			if !flush() {
				return
			}
		}
		flush()
	}
}

// checkLine says what is wrong with a logical line, or returns "".
func checkLine(line string, first bool) string {
	key, _, assigns := strings.Cut(line, "=")
	switch {
	case len(line) >= maxLine:
		return "the line is longer than the 1 MiB that systemd reads"
	case !utf8.ValidString(line) || strings.Contains(line, "\x00"):
		return "the line is not UTF-8 text; save the unit as UTF-8"
	case strings.Contains(line, "\r"):
		return "a carriage return stands inside the line; end lines with LF or CRLF"
	case line[0] == '[':
		if len(line) > maxKey || strings.IndexByte(line, ']') != len(line)-1 {
			return "a section's header must stand alone on its line, as in [Service]"
		}
	case !assigns || len(key) > maxKey || !validKey(strings.TrimRight(key, blanks)):
		return `the line is not Key=value; to continue a line, make \ its very last character`
	case first:
		return "a setting comes before any section; put a header such as [Unit] above it"
	}
	return ""
}

func validKey(key string) bool { return key != "" && strings.Trim(key, nameCharacters) == "" }

// checkSettings finds what systemd would pass over with only a note in its
// log. The keys of sections other than [Install] vary with its version, and
// are left to it.
func checkSettings(settings []setting, kind string) error {
	sections := []string{"Unit", "Install"}
	if own, _ := sectionOf(kind); own != "" {
		sections = slices.Insert(sections, 1, own)
	}
	keys := []string{"WantedBy", "RequiredBy", "UpheldBy", "Alias", "Also", "DefaultInstance"}
	for _, s := range settings {
		switch {
		case strings.HasPrefix(s.section, "X-") || strings.HasPrefix(s.key, "X-"):
		case !slices.Contains(sections, s.section):
			return errorAt(s.line, "a %s has no such section; use [%s]", kind, strings.Join(sections, "], ["))
		case s.section == "Install" && s.key != "" && !slices.Contains(keys, s.key):
			return errorAt(s.line, "[Install] has no key %s; use %s", s.key, strings.Join(keys, ", "))
		}
	}
	return nil
}
