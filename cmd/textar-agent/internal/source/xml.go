//go:build linux

package source

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

// element is an XML element. Names are without their namespaces.
type element struct {
	name     string
	attrs    map[string]string
	content  []byte
	children []*element
}

// parseXML returns a document's root element.
func parseXML(name string, data []byte) (*element, error) {
	const maxDepth = 32
	decoder := xml.NewDecoder(bytes.NewReader(savedtext.UTF8(data)))
	// A document that was UTF-16 still says so.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	open := []*element{{}}
	for len(open) <= maxDepth {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) && len(open[0].children) == 1 {
			return open[0].children[0], nil
		} else if err != nil {
			break
		}
		switch current := open[len(open)-1]; token := token.(type) {
		case xml.StartElement:
			child := &element{name: token.Name.Local, attrs: map[string]string{}}
			for _, attr := range token.Attr {
				child.attrs[attr.Name.Local] = attr.Value
			}
			current.children, open = append(current.children, child), append(open, child)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			current.content = append(current.content, token...)
		}
	}
	// The decoder's message is dropped: it can quote the file, which may hold a password.
	line, _ := decoder.InputPos()
	return nil, fmt.Errorf("%s:%d: not valid XML", name, line)
}

// all returns the elements at a path of names below e, such as "Keys/Key".
func (e *element) all(path string) (matches []*element) {
	name, rest, deeper := strings.Cut(path, "/")
	for _, child := range e.children {
		if child.name == name && deeper {
			matches = append(matches, child.all(rest)...)
		} else if child.name == name {
			matches = append(matches, child)
		}
	}
	return matches
}

// text returns the text of the first element at a path, or "".
func (e *element) text(path string) string {
	for _, match := range e.all(path) {
		return string(bytes.TrimSpace(match.content))
	}
	return ""
}

func escapeXML(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // writing to a Builder cannot fail
	return escaped.String()
}
