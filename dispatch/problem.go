package dispatch

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// maxNotes bounds the problems of one bundle, and its warnings.
const maxNotes = 500

// A Note is a remark about a place in a bundle. Its fields may hold any
// character; [Note.String] makes them safe to print.
type Note struct {
	Bundle string `json:"-"`
	Line   int    `json:"line,omitempty"`   // from 1; 0 for the whole bundle
	Column int    `json:"column,omitempty"` // from 1; 0 if it is not known
	// ContentLine is the line within an entry in base64, where Line is only its header's.
	ContentLine int    `json:"content_line,omitempty"`
	Entry       string `json:"entry,omitempty"` // "outer: inner" for a nested entry
	Message     string `json:"message"`
	// Job says that Entry names one of the policy's jobs.
	Job bool `json:"job,omitempty"`
}

// String returns one line, "bundle.textar:12: etc/motd: message".
func (n Note) String() string {
	if n.Job {
		return safetext.Escape(n.Entry + ": " + n.Message)
	}
	place := n.Bundle
	if n.Line > 0 {
		place += ":" + strconv.Itoa(n.Line)
	}
	if n.Entry != "" {
		place += ": " + n.Entry
	}
	return safetext.Escape(place + ": " + n.Message)
}

// A Problem is one reason to refuse a bundle.
type Problem struct {
	Note
	// Malformed is set if the bundle is at fault in itself, or is past a
	// limit. Otherwise a signature, the policy or the root stands in its way.
	Malformed bool `json:"malformed"`

	cause error
}

// Error returns the problem as [Note.String] does.
func (p *Problem) Error() string { return p.String() }

// Unwrap returns the error behind the problem, if there is one.
func (p *Problem) Unwrap() error { return p.cause }

// Problems is the error for a bundle that was refused, with nothing changed or run.
type Problems []*Problem

// Error returns the problems, one to a line.
func (ps Problems) Error() string { return errors.Join(ps.Unwrap()...).Error() }

// Unwrap returns the problems.
func (ps Problems) Unwrap() []error {
	errs := make([]error, len(ps))
	for i, p := range ps {
		errs[i] = p
	}
	return errs
}

// Malformed reports whether any of the problems is.
func (ps Problems) Malformed() bool {
	return slices.ContainsFunc(ps, func(p *Problem) bool { return p.Malformed })
}

// findings collects the problems and warnings of one bundle.
type findings struct {
	bundle   string
	problems Problems
	warnings []Note
}

func (f *findings) full() bool { return len(f.problems) > maxNotes }

func (f *findings) add(p *Problem) {
	switch {
	case f.full():
		return
	case len(f.problems) == maxNotes:
		p = &Problem{Note: Note{Message: "there are more problems; fix these and try again"}, Malformed: p.Malformed}
	}
	p.Bundle = f.bundle
	f.problems = append(f.problems, p)
}

func (f *findings) refuse(line int, entry string, err error) {
	f.add(&Problem{Note: Note{Line: line, Entry: entry, Message: err.Error()}, cause: err})
}

func (f *findings) malformed(line int, entry string, err error) {
	f.add(&Problem{Note: Note{Line: line, Entry: entry, Message: err.Error()}, Malformed: true, cause: err})
}

func (f *findings) warn(line int, entry, message string) {
	f.addWarning(Note{Line: line, Entry: entry, Message: message})
}

func (f *findings) addWarning(n Note) {
	switch n.Bundle = f.bundle; {
	case len(f.warnings) < maxNotes:
		f.warnings = append(f.warnings, n)
	case len(f.warnings) == maxNotes:
		f.warnings = append(f.warnings, Note{Bundle: f.bundle, Message: "there are more warnings"})
	}
}

// err returns the problems in the order of their lines, or nil.
func (f *findings) err() error {
	if len(f.problems) == 0 {
		return nil
	}
	slices.SortStableFunc(f.problems[:min(len(f.problems), maxNotes)], func(a, b *Problem) int { return cmp.Compare(a.Line, b.Line) })
	return f.problems
}

// eachError calls f for each of the errors that err joins, or else for err.
func eachError(err error, f func(error)) {
	joined, ok := err.(interface{ Unwrap() []error })
	// An error of fmt.Errorf may wrap several too, but is one message.
	if ok && (len(joined.Unwrap()) == 1 || strings.Contains(err.Error(), "\n")) {
		for _, err := range joined.Unwrap() {
			eachError(err, f)
		}
	} else if err != nil {
		f(err)
	}
}
