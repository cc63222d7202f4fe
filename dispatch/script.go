package dispatch

import (
	"bytes"
	"io"
)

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
