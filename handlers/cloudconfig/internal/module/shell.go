package module

import (
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
)

// CommandShape is shell text, or a list of arguments.
func CommandShape() *shape.Shape { return shape.Indivisible(shape.OneOrMore(shape.Text)) }

// ShellScript returns a script for /bin/sh.
func ShellScript(lines ...string) dispatch.Bytes {
	return dispatch.Bytes("#!/bin/sh\n" + strings.Join(lines, "\n") + "\n")
}

// ShellQuote makes one word of any text.
func ShellQuote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// ReadCommand reads shell text, or a list of arguments, which it quotes.
func ReadCommand(v document.Value) string {
	var command string
	if v.IsList() {
		var words []string
		for _, arg := range v.Items() {
			text := arg.Text()
			if !arg.Given() {
				text = arg.Raw() // ~ and null are arguments like any other
			}
			words = append(words, ShellQuote(text))
		}
		command = strings.Join(words, " ")
	} else {
		command = v.Text()
	}
	if strings.ContainsRune(command, 0) {
		v.Fail("holds a NUL character, which no command can; remove it")
	}
	return command
}
