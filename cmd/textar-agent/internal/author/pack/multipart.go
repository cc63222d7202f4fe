package pack

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"mime/quotedprintable"
	"net/mail"
	"net/textproto"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/textar"
)

const (
	maxParts   = 1000
	maxNesting = 8
)

// readMessage returns the header and body of a MIME message. The header is nil
// if data is something else.
func readMessage(data []byte) (header textproto.MIMEHeader, body io.Reader) {
	data = bytes.TrimLeft(data, " \t\r\n")
	if bytes.HasPrefix(data, []byte("From ")) { // as in a mailbox
		_, data, _ = bytes.Cut(data, []byte("\n"))
	}
	if bytes.HasPrefix(data, []byte("#")) {
		return nil, nil
	}
	// The last boundary line may lack its line end.
	m, err := mail.ReadMessage(io.MultiReader(bytes.NewReader(data), strings.NewReader("\n")))
	if err != nil || m.Header.Get("Content-Type") == "" {
		return nil, nil
	}
	return textproto.MIMEHeader(m.Header), m.Body
}

// addMessage gathers the parts of MIME user-data as entries, in their order.
// It reports false if data is not a MIME message.
func (p *Packer) addMessage(in input) (bool, error) {
	text := savedtext.UTF8(in.data)
	if !isBinary(text) {
		text = plainText(text) // the library wants every boundary line to end alike
	}
	header, body := readMessage(text)
	if header == nil {
		return false, nil
	}
	s := splitter{in: in, text: text}
	if err := s.split(header, body, 0); err != nil {
		return true, problem(in.name, err)
	}
	if len(s.problems) > 0 {
		return true, joinProblems(s.problems)
	}
	if len(s.pending) == 0 {
		return true, problem(in.name, errors.New("the MIME message has no part with any content; check that its boundary lines match the boundary in its header"))
	}
	p.compareWithCloudInit(in.name, s.pending)
	p.pending = append(p.pending, s.pending...)
	return true, nil
}

// A splitter turns the parts of one message into entries.
type splitter struct {
	in       input
	text     []byte
	searched int // how much of text lies before the parts that are still to come
	parts    int
	inflated int64 // the bytes that compressed parts have grown to
	pending  []pendingEntry
	problems []error
}

func (s *splitter) split(header textproto.MIMEHeader, body io.Reader, depth int) error {
	mediaType, params, _ := mime.ParseMediaType(header.Get("Content-Type")) // a bad parameter still leaves the type
	if !strings.HasPrefix(mediaType, "multipart/") {
		raw, err := io.ReadAll(body)
		// Examples that people copy often lack the -- after the last boundary.
		if len(header) == 0 && len(bytes.TrimSpace(raw)) == 0 {
			return nil
		}
		if err != nil {
			return errors.New("the MIME message is cut short; it must end with its boundary line, followed by --")
		}
		if s.parts++; s.parts > maxParts {
			return fmt.Errorf("the MIME message has more than %d parts", maxParts)
		}
		s.addPart(header, mediaType, raw)
		return nil
	}
	if depth == maxNesting {
		return errors.New("the MIME message is nested too deep; flatten it")
	}
	for parts := multipart.NewReader(body, params["boundary"]); ; {
		part, err := parts.NextRawPart()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("the MIME message is damaged after %d of its parts; each needs a boundary line, headers, a blank line and its content", s.parts)
		}
		if err := s.split(part.Header, part, depth+1); err != nil {
			return err
		}
	}
}

func (s *splitter) addPart(header textproto.MIMEHeader, mediaType string, raw []byte) {
	numbered := fmt.Sprintf("part-%03d", s.parts) // cloud-init's name for it
	_, disposition, _ := mime.ParseMediaType(header.Get("Content-Disposition"))
	file := cmp.Or(strings.ReplaceAll(disposition["filename"], `\`, "/"), numbered)
	origin := s.in.member(path.Base(file))

	content, err := decodePart(header.Get("Content-Transfer-Encoding"), raw)
	if err == nil && strings.Contains(mediaType, "gzip") {
		content, err = gunzip(content, maxUserData-s.inflated)
		s.inflated += int64(len(content))
		mediaType, file = "", strings.TrimSuffix(file, ".gz")
	}
	if err == nil && len(bytes.TrimSpace(content)) == 0 && mediaType != string(typeUnit) {
		return
	}
	var t textar.Type
	if err == nil {
		t, err = partType(header.Get("Content-Type"), mediaType, file, content)
	}
	if err != nil {
		s.problems = append(s.problems, problem(origin, err))
		return
	}
	entry := s.in.entry(t, entryName(t, file), content)
	entry.origin = origin
	if entry.Name == "." || entry.Name == ".." || entry.Name == "/" {
		entry.Name = numbered
	} else if slices.ContainsFunc(s.pending, func(other pendingEntry) bool { return other.Name == entry.Name }) && !isType(t, typeUnit) {
		entry.Name = numbered + "-" + entry.Name
	}
	// A part that is written out as it is has lines in the user's file.
	if i := bytes.Index(s.text[s.searched:], raw); i >= 0 {
		if bytes.Equal(raw, content) && !s.in.inflated {
			entry.origin, entry.linesBefore = s.in.name, bytes.Count(s.text[:s.searched+i], []byte("\n"))
		}
		s.searched += i + len(raw)
	}
	s.pending = append(s.pending, entry)
}

func decodePart(encoding string, raw []byte) (content []byte, err error) {
	switch encoding = strings.ToLower(strings.TrimSpace(encoding)); encoding {
	case "", "7bit", "8bit", "binary":
		return raw, nil
	case "base64":
		content, err = base64.StdEncoding.AppendDecode(nil, bytes.Join(bytes.Fields(raw), nil))
	case "quoted-printable":
		content, err = io.ReadAll(quotedprintable.NewReader(bytes.NewReader(raw)))
	default:
		return nil, errors.New("its Content-Transfer-Encoding is unknown; use base64, quoted-printable or none")
	}
	if err != nil {
		return nil, fmt.Errorf("it is not valid %s, as its Content-Transfer-Encoding says", encoding)
	}
	return content, nil
}

// partType follows cloud-init: the declared type counts, unless it is one that
// tools write by default.
func partType(declared, mediaType, file string, content []byte) (textar.Type, error) {
	for _, form := range cloudInitOnly() {
		if mediaType == form.mediaType {
			return "", errors.New(form.refusal)
		}
	}
	switch mediaType {
	case "", "text/plain", "text/x-not-multipart", "text/jinja2", "application/octet-stream":
		t, err := detectType(file, content)
		if errors.Is(err, ErrUnknownType) {
			err = errors.New("cannot tell the type of this part; start it with #cloud-config or #!, or give it a Content-Type that pack --help lists")
		}
		return t, err
	case string(typeScript):
		return cmp.Or(markedType(content), typeScript), nil
	}
	// These parameters are about the transport; any other is for the handler.
	_, params, _ := mime.ParseMediaType(declared)
	delete(params, "charset")
	delete(params, "name")
	if t := textar.Type(mime.FormatMediaType(mediaType, params)); t.IsMIME() && !t.IsSignature() {
		return t, nil
	}
	return "", errors.New("its Content-Type cannot be that of an entry; give it one that pack --help lists")
}

// compareWithCloudInit says where the parts will not act as they did before.
func (p *Packer) compareWithCloudInit(name string, parts []pendingEntry) {
	var scripts []string
	configs, reordered := 0, false
	for _, entry := range parts {
		switch {
		case isType(entry.Type, typeCloudConfig):
			configs++
			reordered = reordered || len(scripts) > 0
		case isType(entry.Type, typeScript):
			scripts = append(scripts, entry.Name)
		}
	}
	if reordered || !slices.IsSorted(scripts) {
		p.notes = append(p.notes, name+": the parts run in their order here; cloud-init runs scripts by name, after the cloud-config's packages")
	}
	if configs > 1 {
		p.notes = append(p.notes, name+": the lists of the cloud-config parts add up here; by default, cloud-init lets a later part's list replace an earlier one's")
	}
}
