package textar

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"unicode"
	"unicode/utf8"
)

// Writer writes an archive. WriteHeader begins an entry, Write supplies its
// content, and Close finishes the archive. WriteEntry does a whole entry at once.
//
// What a Writer accepts, the readers return byte for byte. So a header's
// Encoding is a wish: content that it cannot hold exactly is written behind a
// prefix if it is text, and else as base64. To find that out, Write keeps an
// entry's content in memory, unless its Encoding is Base64.
//
// A header that the readers would refuse is an [*Error]. After any error,
// every call returns that error again.
type Writer struct {
	out   *bufio.Writer
	p     parser // checks what is written, and knows how it will be read
	lines int
	err   error

	open    *Header // the entry that Write adds to
	pending []byte  // its content, or the part that is short of a base64 line
}

// NewWriter returns a Writer that writes to w an archive with c as its first
// line. It announces c.Expires and c.Audience as features.
func NewWriter(w io.Writer, c Control) *Writer {
	tw := &Writer{out: bufio.NewWriterSize(w, streamBuffer)}
	line, err := marshalControl(c)
	if err == nil {
		err = tw.p.firstLine(line)
	}
	if err != nil {
		tw.err = &Error{Msg: err.Error()}
		return tw
	}
	tw.writeLine("", line)
	if slices.Contains(c.Features, featureLine2) {
		tw.writeLine("", []byte("{}"))
	}
	return tw
}

// WriteHeader finishes the current entry and begins another.
func (w *Writer) WriteHeader(h *Header) error {
	if w.finish(); w.err != nil {
		return w.err
	}
	if h.Type == TypeDir || h.Type == TypeSymlink {
		return w.WriteEntry(h, nil)
	}
	w.open, _ = w.admit(h)
	if w.err == nil && h.Encoding == Base64 {
		w.writeHeader(w.open, 0)
	}
	return w.err
}

// Write adds to the content of the current entry.
func (w *Writer) Write(p []byte) (int, error) {
	switch {
	case w.err != nil || len(p) == 0:
	case w.open == nil:
		w.err = errors.New("textar: Write needs the header of an entry that has content")
	case w.open.Encoding == Base64:
		w.writeBase64(p)
	default:
		w.pending = append(w.pending, p...)
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// WriteEntry finishes the current entry and writes a whole one, without
// copying its content. A link takes its content from h.Target.
func (w *Writer) WriteEntry(h *Header, content []byte) error {
	if w.finish(); w.err != nil {
		return w.err
	}
	own := *h
	if h.Type == TypeDir || h.Type == TypeSymlink {
		if len(content) > 0 {
			return w.refuse(h, errors.New("a directory or a link cannot have content"))
		}
		own.Encoding = Prefixed
	}
	checked, err := w.admit(&own)
	if err != nil {
		return err
	}
	if h.Type == TypeSymlink {
		checked.Target = h.Target
		if content, err = marshalLink(checked, w.p.charset.enc != nil); err == nil {
			err = w.p.link(checked, content)
		}
		if err != nil {
			return w.refuse(h, err)
		}
		content, checked.Encoding = append(content, w.p.eol...), JSONLine
	}
	w.writeWhole(checked, content)
	return w.err
}

// Close finishes the archive. It does not close the underlying writer.
func (w *Writer) Close() error {
	if errors.Is(w.err, errClosed) {
		return nil
	}
	if w.finish(); w.err == nil {
		w.err = w.out.Flush()
	}
	if w.err != nil {
		return w.err
	}
	w.err = errClosed
	return nil
}

var errClosed = errors.New("textar: write after Close")

func (w *Writer) refuse(h *Header, err error) error {
	w.err = &Error{Name: h.Name, Msg: err.Error()}
	return w.err
}

// admit checks h by reading it back, which also gives a copy that the caller
// cannot change.
func (w *Writer) admit(h *Header) (*Header, error) {
	line, err := marshalHeader(h, 0, w.p.charset.enc != nil)
	if err != nil {
		return nil, w.refuse(h, err)
	}
	members, err := w.p.object(line)
	if err != nil {
		return nil, w.refuse(h, err)
	}
	read := &Header{Line: w.lines + 1}
	if err := w.p.header(read, members); err != nil {
		return nil, w.refuse(h, err)
	}
	return read, nil
}

func (w *Writer) finish() {
	switch {
	case w.err != nil || w.open == nil:
	case w.open.Encoding == Base64:
		w.endBase64()
	default:
		w.writeWhole(w.open, w.pending)
	}
	w.open, w.pending = nil, w.pending[:0]
}

func (w *Writer) writeWhole(h *Header, content []byte) {
	l, err := w.p.layoutOf(h)
	if err != nil {
		_ = w.refuse(h, err)
		return
	}
	longest, isText := measureText(content, l.eol, w.p.charset)
	switch {
	case h.Encoding == Base64 || !isText:
		h.Encoding = Base64
		w.writeHeader(h, 0)
		w.pending = nil // It may be the content.
		w.writeBase64(content)
		w.endBase64()
		return
	case h.Encoding != Prefixed && fitsJSON(content, l, w.p.charset):
		l.prefix = ""
	default:
		h.Encoding = Prefixed
	}
	w.writeHeader(h, len(l.prefix)+longest)
	for line := range bytes.Lines(content) {
		w.writeLine(l.prefix, line[:len(line)-len(l.eol)])
	}
	w.writeLine("", nil)
}

// measureText reports whether content is lines of text that all end in eol,
// and returns the length of the longest. Anything that an editor, a terminal
// or a web form might alter is not text: a stray CR least of all.
func measureText(content []byte, eol string, cs charset) (longest int, ok bool) {
	for line := range bytes.Lines(content) {
		text, ended := bytes.CutSuffix(line, []byte(eol))
		if !ended || len(text) > maxLine {
			return 0, false
		}
		text, err := cs.decode(text)
		if err != nil || !utf8.Valid(text) || bytes.ContainsFunc(text, isControl) {
			return 0, false
		}
		longest = max(longest, len(line))
	}
	return longest, true
}

func isControl(r rune) bool { return unicode.IsControl(r) && r != '\t' && r != '\f' }

// fitsJSON reports whether text is strict JSON that l's encoding returns whole.
func fitsJSON(text []byte, l layout, cs charset) bool {
	if decoded, err := cs.decode(text); err != nil || !json.Valid(decoded) {
		return false
	}
	c := content{src: lines{data: text}, charset: cs, layout: l}
	size, err := c.skip()
	return err == nil && size == int64(len(text))
}

func (w *Writer) writeHeader(h *Header, longest int) {
	line, err := marshalHeader(h, longest, w.p.charset.enc != nil)
	if err != nil {
		_ = w.refuse(h, err)
	}
	w.writeLine("", line)
}

// base64Line is how many bytes make a full line of base64.
const base64Line = strictBase64 / 4 * 3

func (w *Writer) writeBase64(p []byte) {
	buf := make([]byte, 0, strictBase64)
	for len(p) > 0 && w.err == nil {
		n := min(len(p), base64Line-len(w.pending))
		w.pending, p = append(w.pending, p[:n]...), p[n:]
		if len(w.pending) == base64Line {
			w.writeLine("", base64.StdEncoding.AppendEncode(buf, w.pending))
			w.pending = w.pending[:0]
		}
	}
}

func (w *Writer) endBase64() {
	if len(w.pending) > 0 {
		w.writeLine("", base64.StdEncoding.AppendEncode(nil, w.pending))
		w.pending = w.pending[:0]
	}
	w.writeLine("", nil)
}

func (w *Writer) writeLine(prefix string, text []byte) {
	if w.err != nil {
		return
	}
	w.lines++
	// A bufio.Writer keeps its first error, so the last call reports it.
	_, _ = w.out.WriteString(prefix)
	_, _ = w.out.Write(text)
	_, w.err = w.out.WriteString(w.p.eol)
}
