package textar

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// object builds one JSON line, with its keys in the order they are added.
type object struct {
	buf   []byte
	ascii bool // escape all else, which suits every character set
	err   error
}

func (o *object) key(key string) {
	if len(o.buf) == 0 {
		o.buf = append(o.buf, '{')
	} else {
		o.buf = append(o.buf, ',')
	}
	o.quote(key, "xattr")
	o.buf = append(o.buf, ':')
}

func (o *object) raw(key, value string) {
	o.key(key)
	o.buf = append(o.buf, value...)
}

func (o *object) text(key, value string) {
	if value != "" {
		o.key(key)
		o.quote(value, key)
	}
}

func (o *object) time(key string, t time.Time) {
	if !t.IsZero() {
		o.text(key, t.Format(time.RFC3339Nano))
	}
}

func (o *object) list(key string, values []string) {
	if len(values) == 0 {
		return
	}
	o.raw(key, "[")
	for _, v := range values {
		o.quote(v, key)
		o.buf = append(o.buf, ',')
	}
	o.buf[len(o.buf)-1] = ']'
}

// quote appends s as a JSON string. What an editor would not show is escaped.
func (o *object) quote(s, field string) {
	if !utf8.ValidString(s) {
		o.err = fmt.Errorf("%q is not valid UTF-8, which the format needs", field)
	}
	o.buf = append(o.buf, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			o.buf = append(o.buf, '\\', byte(r))
		case r == '\n':
			o.buf = append(o.buf, `\n`...)
		case r == '\r':
			o.buf = append(o.buf, `\r`...)
		case strconv.IsPrint(r) && (r < utf8.RuneSelf || !o.ascii):
			o.buf = utf8.AppendRune(o.buf, r)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				o.buf = fmt.Appendf(o.buf, `\u%04x`, unit)
			}
		}
	}
	o.buf = append(o.buf, '"')
}

// line closes the object. The result has no line end.
func (o *object) line() ([]byte, error) {
	if len(o.buf)+len("}\r\n") > strictHeader {
		return nil, fmt.Errorf("the header would be longer than the format's %d bytes; shorten the name or the attributes", strictHeader)
	}
	if len(o.buf) == 0 {
		return nil, errors.New(`the header needs a non-empty "filename"`)
	}
	return append(o.buf, '}'), o.err
}

func marshalControl(c Control) ([]byte, error) {
	features := slices.Clone(c.Features)
	if !c.Expires.IsZero() && !slices.Contains(features, "expires") {
		features = append(features, "expires")
	}
	if c.Audience != "" && !slices.Contains(features, "audience") {
		features = append(features, "audience")
	}
	o := object{buf: []byte(magic), ascii: true}
	o.text("encoding", c.Charset)
	o.text("newlines", c.Newlines)
	o.time("creation_date", c.CreationDate)
	o.time("expires", c.Expires)
	o.text("audience", c.Audience)
	o.list("features", features)
	return o.line()
}

var encodingKeys = map[Encoding]string{Base64: "base64", JSONLine: "jsonline", JSONMulti: "jsonmulti"}

// marshalHeader returns the header line for content whose longest line, as
// written, has the given length.
func marshalHeader(h *Header, longest int, ascii bool) ([]byte, error) {
	o := object{ascii: ascii}
	o.text("filename", h.Name)
	if h.Type != TypeFile {
		o.text("type", string(h.Type))
	}
	if h.HasMode {
		o.text("aclunix", fmt.Sprintf("%04o", unixmode.Bits(h.Mode)))
	}
	if h.Group != "" {
		o.list("owner", []string{h.Owner, h.Group})
	} else if h.Owner != "" {
		o.list("owner", []string{h.Owner})
	}
	o.list("aclposix1e", h.ACLPosix)
	o.list("aclnfsv4", h.ACLNFSv4)
	if len(h.Xattrs) > 0 {
		attrs := object{ascii: ascii}
		for _, name := range slices.Sorted(maps.Keys(h.Xattrs)) {
			attrs.key(name)
			attrs.quote(h.Xattrs[name], "xattr")
		}
		if attrs.err != nil {
			return nil, attrs.err
		}
		o.raw("xattr", string(attrs.buf)+"}")
	}
	o.list("features", h.Features)
	if h.Encoding == Prefixed {
		o.text("prefix", h.Prefix)
	} else if key := encodingKeys[h.Encoding]; key != "" {
		o.raw(key, "true")
	}
	if longest > strictLine {
		o.raw("longlines", strconv.Itoa(longest))
	}
	return o.line()
}

// marshalLink returns the content of a link, without a line end.
func marshalLink(h *Header, ascii bool) ([]byte, error) {
	o := object{ascii: ascii}
	o.text("linkname", h.Name)
	o.text("target", h.Target)
	return append(o.buf, '}'), o.err
}
