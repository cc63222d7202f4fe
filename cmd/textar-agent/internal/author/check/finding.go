package check

import (
	"errors"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// Severity says whether a finding would have a machine refuse the bundle.
type Severity string

// The severities.
const (
	Error   Severity = "error"
	Warning Severity = "warning"
)

// A Finding is a mistake, or a likely one, at a place in a file.
type Finding struct {
	File string `json:"file"`
	// Line and Column count from 1, and are 0 where they are not known.
	Line   int `json:"line,omitempty"`
	Column int `json:"column,omitempty"`
	// ContentLine is the line within a bundle's entry in base64.
	ContentLine int `json:"content_line,omitempty"`
	// Entry names an entry or a member inside File, if it has such parts.
	Entry    string   `json:"entry,omitempty"`
	Severity Severity `json:"severity"`
	Message  string   `json:"message"`
}

// String returns "file:line:column: message", with "warning: " before the
// message of a warning. It is safe to print.
func (f Finding) String() string {
	if f.Severity == Warning {
		return f.join("warning")
	}
	return f.Text()
}

// Text is like [Finding.String], but does not give the severity.
func (f Finding) Text() string { return f.join("") }

func (f Finding) join(label string) string {
	text := f.File
	if f.Line > 0 {
		text += ":" + strconv.Itoa(f.Line)
		if f.Column > 0 {
			text += ":" + strconv.Itoa(f.Column)
		}
	}
	if f.ContentLine > 0 {
		f.Entry += ", line " + strconv.Itoa(f.ContentLine)
	}
	for _, part := range []string{label, f.Entry, f.Message} {
		if part != "" {
			text += ": " + part
		}
	}
	return safetext.Escape(strings.TrimPrefix(text, ": "))
}

// Count returns how many of the findings are errors, and how many warnings.
func Count(findings []Finding) (errs, warnings int) {
	for _, f := range findings {
		if f.Severity == Error {
			errs++
		}
	}
	return errs, len(findings) - errs
}

// FromError returns the findings in an error that kept the input of that name
// from being packed. Each of its lines is "file: cause" or "file:line: cause".
func FromError(name string, err error) (findings []Finding) {
	if errors.Is(err, pack.ErrUnknownType) {
		return []Finding{{File: name, Severity: Error, Message: unknownType()}}
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		f := Finding{File: name, Severity: Error, Message: line}
		skip := 0
		if strings.HasPrefix(line, name) {
			skip = len(name) // the name itself may hold a colon
		}
		if place, cause, ok := strings.Cut(line[skip:], ": "); ok {
			f.File, f.Message = line[:skip]+place, cause
			file, number, _ := strings.CutLast(place, ":")
			if n, err := strconv.Atoi(number); err == nil {
				f.File, f.Line = line[:skip]+file, n
			}
		}
		findings = append(findings, f)
	}
	return findings
}

// unknownType lists the choices on one line, as a finding has no more.
func unknownType() string {
	var choices []string
	for _, k := range pack.KnownTypes() {
		if k.ToldBy != "" {
			choices = append(choices, k.What+" ("+k.ToldBy+")")
		}
	}
	return "cannot tell its type; make it a bundle, an archive, a MIME message, or one of these: " + strings.Join(choices, "; ")
}
