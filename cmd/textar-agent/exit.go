package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/textar"
)

const (
	exitOK        = 0
	exitFailed    = 1 // while fetching or applying
	exitUsage     = 2 // bad usage or bad policy
	exitMalformed = 3 // a bundle or an entry, or past a limit
	exitRefused   = 4 // by signature, policy or what is in the root
	exitDiffers   = 5 // the machine, from its bundle
)

// exitError gives an error its exit code.
type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string { return e.err.Error() }
func (e *exitError) Unwrap() error { return e.err }

// errSilent fails a command whose output has already said why. It prints nothing.
var errSilent = errors.New("")

// withExit makes the command end with code.
func withExit(code int, err error) error { return &exitError{code, err} }

func usagef(format string, args ...any) error {
	return withExit(exitUsage, fmt.Errorf(format, args...))
}

func exitCode(err error) int {
	if err == nil {
		return exitOK
	}
	if e, ok := errors.AsType[*exitError](err); ok {
		return e.code
	}
	return exitFailed
}

// classify gives the error of a run its exit code.
func classify(err error) error {
	problems, refused := errors.AsType[dispatch.Problems](err)
	switch {
	case errors.Is(err, envelope.ErrKeyUnavailable): // like a source that is down, it says nothing against the bundle
		return err
	case refused && problems.Malformed(), errors.Is(err, fetch.ErrTooLarge):
		return withExit(exitMalformed, err)
	case refused:
		return withExit(exitRefused, err)
	}
	return err
}

// outcome opens a JSON document with how the command ended.
type outcome struct {
	Result   string `json:"result"`
	ExitCode int    `json:"exit_code"`
	Error    string `json:"error,omitempty"`
}

func outcomeOf(success string, err error) outcome {
	if err == nil {
		return outcome{Result: success}
	}
	o := outcome{Result: "failed", ExitCode: exitCode(err), Error: err.Error()}
	switch o.ExitCode {
	case exitMalformed:
		o.Result = "malformed"
	case exitRefused:
		o.Result = "refused"
	}
	return o
}

// malformedBundle reports each fault in err with its place in the bundle.
func malformedBundle(arg string, err error) error {
	return withExit(exitMalformed, errors.New(strings.Join(faultLines(arg, err), "\n")))
}

func faultLines(arg string, err error) (lines []string) {
	type joinedError interface {
		error
		Unwrap() []error
	}
	fault, ok := errors.AsType[*textar.Error](err)
	if !ok {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			lines = append(lines, inputName(arg)+": "+line)
		}
		return lines
	}
	joined, ok := errors.AsType[joinedError](err)
	if !ok {
		return []string{atBundleLine(arg, textar.Warning(*fault))}
	}
	for _, inner := range joined.Unwrap() {
		lines = append(lines, faultLines(arg, inner)...)
	}
	return lines
}

// atBundleLine writes "web.textar:12: etc/motd: message".
func atBundleLine(arg string, w textar.Warning) string {
	place := inputName(arg)
	if w.Line > 0 {
		place += fmt.Sprintf(":%d", w.Line)
	}
	if w.Name != "" {
		place += ": " + w.Name
	}
	return safetext.Escape(place + ": " + w.Msg)
}
