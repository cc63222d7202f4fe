package dispatch

import (
	"bytes"
	"errors"
	"io"
	"strings"
)

// start returns the words that the command starts with: all of Args, or else
// the interpreter of Script, which the script's own name has to follow.
func (c *Command) start() ([]string, error) {
	if c.Script == nil {
		if len(c.Args) == 0 {
			return nil, errors.New("the command is empty")
		}
		return c.Args, nil
	}
	head := make([]byte, min(c.Script.Size(), 4096))
	if _, err := io.ReadFull(c.Script.Open(), head); err != nil {
		return nil, err
	}
	return interpreter(head)
}

// interpreter reads a script's first line as the kernel does. Starting the
// interpreter ourselves is what lets a script run from a noexec mount.
func interpreter(head []byte) ([]string, error) {
	line, _, _ := bytes.Cut(head, []byte("\n"))
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		if bytes.HasPrefix(line, []byte(mark)) {
			return nil, errors.New("the script starts with a byte order mark (BOM); save it as UTF-8 without one")
		}
	}
	rest, named := strings.CutPrefix(string(line), "#!")
	switch {
	case bytes.IndexByte(line, 0) >= 0:
		return nil, errors.New("it is binary, not a script; put it in the bundle as a file, and call it from a script")
	case bytes.HasSuffix(line, []byte("\r")) && named:
		return nil, errors.New("the script's #! line ends in a carriage return (CR); save it with Unix line ends (LF)")
	case bytes.HasSuffix(line, []byte("\r")):
		return nil, errors.New("the script's first line ends in a carriage return (CR); save it with Unix line ends (LF)")
	case !named:
		return []string{"/bin/sh"}, nil
	}
	rest = strings.Trim(rest, " \t")
	if rest == "" {
		return nil, errors.New("the script's #! line names no interpreter; write #!/bin/sh")
	}
	if i := strings.IndexAny(rest, " \t"); i >= 0 {
		return []string{rest[:i], strings.TrimLeft(rest[i:], " \t")}, nil
	}
	return []string{rest}, nil
}

const maxShownScript = 1 << 20

// showScript returns a [Step.Script], or else its [Step.NoScript]. Both are empty
// for an action that is not one of the bundle's own scripts.
func (a *Action) showScript(sealed bool) (script, whyNot string) {
	switch {
	case a.Command == nil || a.Command.Script == nil:
		return "", ""
	case sealed:
		return "", "the bundle is sealed"
	case a.Command.Script.Size() > maxShownScript:
		return "", "the script is too large to show"
	}
	text, err := io.ReadAll(a.Command.Script.Open())
	if err != nil {
		return "", "the script cannot be read"
	}
	// A script may carry an archive after its commands, which are still worth reading.
	if nul := bytes.IndexByte(text, 0); nul >= 0 {
		return string(text[:bytes.LastIndexByte(text[:nul], '\n')+1]), "the rest of the script is binary"
	}
	return string(text), ""
}
