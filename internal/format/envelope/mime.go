package envelope

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"mime/quotedprintable"
	"net/textproto"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/vars"
)

const (
	mediaType = "application/x-textar"
	maxParts  = 1000
	// partHeadSize is how much of a part is decoded to see whether it is a bundle.
	partHeadSize = 16 << 10
)

// isMIME reports whether head starts with mail headers, Content-Type among them.
func isMIME(head []byte) bool {
	first := true
	for line := range bytes.Lines(head) {
		name, _, found := bytes.Cut(line, []byte(":"))
		switch {
		case bytes.EqualFold(name, []byte("Content-Type")):
			return true
		case len(bytes.TrimRight(line, whitespace)) == 0:
			return false
		case first && bytes.HasPrefix(line, []byte("From ")), !first && startsBlank(line):
		case !found || bytes.ContainsAny(name, `#{" `):
			return false
		}
		first = false
	}
	return false
}

func openMIME(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	if head, _ := r.Peek(5); string(head) == "From " {
		_, _ = r.ReadSlice('\n')
	}
	// The header is read from the buffer alone, which bounds its size.
	head, _ := r.Peek(r.Size())
	src := bytes.NewReader(head)
	lines := bufio.NewReader(src)
	header, err := textproto.NewReader(lines).ReadMIMEHeader()
	mentionsBundle := bytes.Contains(bytes.ToLower(head), []byte(mediaType)) ||
		bytes.Contains(head, []byte("\n\n"+magic)) || bytes.Contains(head, []byte("\n\r\n"+magic))
	m := &message{labelled: hasBundleType(head), values: &u.values}
	if err == nil {
		_, _ = r.Discard(len(head) - src.Len() - lines.Buffered())
		if m.bundle, err = m.enter(header, r); m.bundle == nil && err == nil {
			m.bundle, err = m.find()
		}
	}
	var cause damage
	switch {
	case m.bundle != nil:
		u.inMessage = true
		return m, nil
	case errors.As(err, &cause), err != nil && mentionsBundle:
		return nil, err
	}
	return nil, ErrNotBundle
}

// message reads the one bundle in a MIME message.
type message struct {
	open   []*multipart.Reader // outermost first
	parts  int
	bundle io.Reader
	values *valuesPart
	// labelled is set once a part is known to have the bundle's own type. The
	// other parts are then ignored, whatever they hold.
	labelled bool
}

// hasBundleType reports whether a header line in head gives the bundle's type.
func hasBundleType(head []byte) bool {
	for line := range bytes.Lines(bytes.ToLower(head)) {
		if value, ok := bytes.CutPrefix(line, []byte("content-type:")); ok && bytes.Contains(value, []byte(mediaType)) {
			return true
		}
	}
	return false
}

func (m *message) Read(p []byte) (int, error) {
	n, err := m.bundle.Read(p)
	if err != io.EOF {
		return n, err
	}
	// To apply one of two bundles would quietly lose the other.
	if second, err := m.find(); err != nil {
		return n, err
	} else if second != nil {
		return n, damage("has more than one part that holds a bundle; keep one")
	}
	return n, io.EOF
}

// find returns the next part that is a bundle, or nil.
func (m *message) find() (io.Reader, error) {
	for len(m.open) > 0 {
		part, err := m.open[len(m.open)-1].NextRawPart()
		if err == io.EOF {
			m.open = m.open[:len(m.open)-1]
			continue
		}
		if err != nil {
			return nil, err
		}
		if m.parts++; m.parts > maxParts {
			return nil, damage("has too many parts; send fewer")
		}
		if r, err := m.enter(part.Header, part); r != nil || err != nil {
			return r, err
		}
	}
	return nil, nil
}

// enter returns body if it is a bundle, and makes find search it if it has parts.
func (m *message) enter(header textproto.MIMEHeader, body io.Reader) (io.Reader, error) {
	// A bad parameter still leaves the type.
	kind, params, _ := mime.ParseMediaType(header.Get("Content-Type"))
	if strings.HasPrefix(kind, "multipart/") {
		if len(m.open) == maxLayers {
			return nil, damage("is nested too deep; flatten it")
		}
		m.open = append(m.open, multipart.NewReader(body, params["boundary"]))
		return nil, nil
	}
	// Base64 needs no such step: it is recognised as the next layer.
	if strings.EqualFold(header.Get("Content-Transfer-Encoding"), "quoted-printable") {
		body = quotedprintable.NewReader(body)
	}
	if kind == vars.PartType {
		m.values.read(header, body)
		return nil, nil
	}
	if kind == mediaType {
		m.labelled = true
		return body, nil
	}
	// Tools give a part whatever type is their default, such as text/plain.
	if !m.labelled && (kind == "" || strings.HasPrefix(kind, "text/") || kind == "application/octet-stream") {
		r := bufio.NewReaderSize(body, partHeadSize)
		if head, _ := r.Peek(partHeadSize); startsBundle(head, maxLayers) {
			return r, nil
		}
	}
	return nil, nil
}

// startsBundle reports whether head is the start of a bundle, within at most
// that many layers of gzip and base64. Encrypted data is taken for a bundle, as
// it is outside a message.
func startsBundle(head []byte, layers int) bool {
	head = bytes.TrimLeft(bytes.TrimPrefix(head, []byte(bom)), whitespace)
	if meantAsBundle(head[:min(len(head), sniffSize)]) {
		return true
	}
	var inner io.Reader
	var err error
	switch w, _ := sniff(head); {
	case w.name == layerAge, w.name == layerOpenPGP:
		return true
	case layers == 0:
		return false
	case w.name == layerGzip:
		inner, err = gzip.NewReader(bytes.NewReader(head))
	case w.name == layerBase64:
		inner, err = openBase64(nil, bufio.NewReader(bytes.NewReader(head)))
	default:
		return false
	}
	if err != nil {
		return false
	}
	head, _ = io.ReadAll(io.LimitReader(inner, partHeadSize)) // only a start is at hand, so it ends in an error
	return startsBundle(head, layers-1)
}
