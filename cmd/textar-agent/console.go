package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// console is the process's standard streams. Results go to out; warnings,
// errors and progress go to err.
type console struct {
	in       io.Reader
	out, err io.Writer
}

// notef tells the user something, in one escaped line on standard error.
func (c *console) notef(format string, args ...any) {
	fmt.Fprintln(c.err, safetext.Escape(fmt.Sprintf(format, args...)))
}

// warnf is notef for a warning.
func (c *console) warnf(format string, args ...any) {
	fmt.Fprintln(c.err, display.PaletteFor(c.err).Paint(display.Yellow, "warning:"), safetext.Escape(fmt.Sprintf(format, args...)))
}

func (c *console) noteAll(notes []string) {
	for _, note := range notes {
		c.notef("%s", note)
	}
}

func (c *console) warnAll[T string | dispatch.Note](warnings []T) {
	for _, warning := range warnings {
		c.warnf("%s", warning)
	}
}

// fail prints an error. Each of its lines is a message, so a name inside one
// must have been through safetext.Escape.
func (c *console) fail(err error) {
	label := display.PaletteFor(c.err).Paint(display.Red, "error:")
	for line := range strings.Lines(err.Error()) {
		fmt.Fprintln(c.err, label, safetext.Escape(strings.TrimSuffix(line, "\n")))
	}
}

// printJSON writes one JSON document to standard output.
func (c *console) printJSON[T any](doc T) error {
	var text bytes.Buffer
	enc := json.NewEncoder(&text)
	enc.SetEscapeHTML(false)
	enc.SetIndent("", "  ")
	if err := enc.Encode(doc); err != nil {
		return err
	}
	_, err := c.out.Write(safetext.JSON(text.Bytes()))
	return err
}
