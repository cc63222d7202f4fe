package dispatch

import (
	"bytes"
	"io"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
)

// An appending decides whether the text of a [File.Append] still has to be added.
// The file alone cannot tell: the same line may have stood there all along, in
// another section, and other programs add their own lines after ours.
type appending struct {
	text []byte
	// before and after are what else the bundle writes to the path, in order.
	before, after []*layout.File
	// recorded is set if the state says that an earlier run added the text.
	recorded bool
	// copies counts the same text among before.
	copies int
	// guessed is called when the text is taken to be ours with no record of that.
	guessed func()
}

// edit is the file's [File.Edit].
func (a *appending) edit(old []byte) ([]byte, error) {
	if a.isIn(old) {
		return old, nil
	}
	return addText(slices.Clip(old), a.text), nil
}

func (a *appending) isIn(old []byte) bool {
	found := occurrences(old, a.text)
	if len(found) == 0 {
		return false
	}
	// Where the bundle writes the whole file first, what it held without our text is known.
	for i, f := range slices.Backward(a.before) {
		if f.Edit == nil {
			var without []byte
			for _, f := range a.before[i:] {
				without = replay(without, f)
			}
			return len(found) > len(occurrences(without, a.text))
		}
	}
	if a.recorded {
		return len(found) > a.copies
	}
	// The state may have been lost, so look whether the file ends as we would have left it.
	lead := a.lead()
	for _, at := range found {
		head, follows := bytes.CutSuffix(old[:at.start], lead)
		if follows && (len(head) == 0 || head[len(head)-1] == '\n') && a.leadsTo(old, at.end) {
			if a.guessed != nil {
				a.guessed()
			}
			return true
		}
	}
	return false
}

// lead returns what stands just above our text once the appends before it are made.
func (a *appending) lead() []byte {
	first := len(a.before)
	for first > 0 && a.before[first-1].Append != nil {
		first--
	}
	if first == len(a.before) {
		return nil
	}
	joined := slices.Clone(ownLines(a.before[first].Append))
	for _, f := range a.before[first+1:] {
		joined = addText(joined, f.Append)
	}
	joined = addText(joined, a.text)
	return joined[:len(joined)-len(ownLines(a.text))]
}

// leadsTo reports whether the bundle's later writes explain all of whole after end.
func (a *appending) leadsTo(whole []byte, end int) bool {
	content := whole[:end:end]
	for _, f := range a.after {
		if len(content) >= len(whole) || f.Edit == nil {
			break
		}
		content = replay(content, f)
	}
	// An editor may have ended the last line.
	return bytes.Equal(content, whole) || !bytes.HasSuffix(content, []byte("\n")) && bytes.Equal(append(content, '\n'), whole)
}

// replay returns what a file makes of content, with an append taken as still due.
func replay(content []byte, f *layout.File) []byte {
	switch {
	case f.Append != nil:
		return addText(content, f.Append)
	case f.Edit != nil:
		content, _ = f.Edit(content) // the layout reports a failure
		return slices.Clip(content)
	case f.Content != nil:
		content, _ = io.ReadAll(f.Content.Open())
		return content
	}
	return nil
}

// addText appends text on a line of its own.
func addText(content, text []byte) []byte {
	if len(content) > 0 && len(text) > 0 && content[len(content)-1] != '\n' && text[0] != '\n' {
		content = append(content, '\n')
	}
	return append(content, text...)
}

// A span is a part of a file.
type span struct{ start, end int }

// ownLines returns text without a first newline, which may only have ended the line before it.
func ownLines(text []byte) []byte {
	if len(text) > 1 && text[0] == '\n' {
		return text[1:]
	}
	return text
}

// occurrences finds where text stands in content as whole lines.
func occurrences(content, text []byte) (found []span) {
	text, start := ownLines(text), 0
	for line := range bytes.Lines(content) {
		rest, ok := bytes.CutPrefix(content[start:], text)
		if ok && (len(rest) == 0 || rest[0] == '\n' || bytes.HasSuffix(text, []byte("\n"))) {
			found = append(found, span{start, start + len(text)})
		}
		start += len(line)
	}
	return found
}
