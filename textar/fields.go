package textar

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// bundleSignature is the name of a signature over all the bytes before it.
const bundleSignature = "."

// header fills h from the members of a header line.
func (p *parser) header(h *Header, members []member) error {
	if err := identify(h, members); err != nil {
		return err
	}
	for _, m := range members {
		if err := p.field(h, m); err != nil {
			return err
		}
	}
	if h.Prefix != "" && h.Encoding != Prefixed {
		return errors.New(`"prefix" cannot go with "base64", "jsonline" or "jsonmulti"; remove it`)
	}
	p.items += len(h.ACLPosix) + len(h.ACLNFSv4) + len(h.Xattrs) + len(h.Features)
	p.noteFeatures(h.Line, h.Name, h.Features)
	return p.claim(h)
}

// identify sets the name and the type, which the other fields depend on.
func identify(h *Header, members []member) (err error) {
	h.Type = TypeFile
	for _, m := range members {
		switch string(m.key) {
		case "filename":
			h.Name, err = m.text()
		case "type":
			if !m.val.isNull() {
				var s string
				if s, err = m.text(); err == nil && s == "" {
					err = m.mustBe("non-empty, or left out")
				}
				h.Type = Type(s)
			}
		}
		if err != nil {
			return err
		}
	}
	if h.Name == "" || h.Type == TypeFile && h.Name[len(h.Name)-1] == '/' {
		// A key in the wrong case is the likelier cause of what comes next.
		for _, m := range members {
			if err := checkCase(m.key, entryKeys()); err != nil {
				return err
			}
		}
	}
	name, err := cleanName(h.Name, h.Type)
	if err != nil {
		if len(h.Name) > maxComponent {
			h.Name = strings.ToValidUTF8(h.Name[:64], "") + "..."
		}
		return err
	}
	h.Name = name
	return nil
}

func cleanName(name string, t Type) (string, error) {
	if name == "" {
		return "", errors.New(`the header needs a non-empty "filename"`)
	}
	if name[0] == '/' {
		return "", errors.New(`the name is absolute; drop the leading "/", since names are relative to the root`)
	}
	for len(name) > 2 && name[:2] == "./" {
		name = name[2:]
	}
	if t == TypeDir {
		name = strings.TrimSuffix(name, "/")
	}
	switch {
	case name == "." && t.IsSignature():
		return name, nil
	case name == "." && t == TypeDir:
		return "", errors.New(`an entry cannot describe the root itself, and "." is kept for signatures; remove the entry`)
	case name == ".":
		return "", errors.New(`the name "." is kept for signature/* entries; choose another`)
	case len(name) > maxName:
		return "", fmt.Errorf("the name is longer than %d bytes", maxName)
	case strings.HasSuffix(name, "/") && t != TypeDir:
		return "", errors.New(`only a directory's name may end in "/"; drop it, or add "type":"directory"`)
	}
	for part := range strings.SplitSeq(name, "/") {
		switch {
		case part == "..":
			return "", errors.New(`the name holds ".."; write the path from the root without it`)
		case part == "" || part == ".":
			return "", errors.New(`the name holds an empty or "." part; remove it`)
		case len(part) > maxComponent:
			return "", fmt.Errorf("a part of the name is longer than %d bytes", maxComponent)
		}
	}
	return name, nil
}

// claim takes the entry's name, so that no other entry can have it.
func (p *parser) claim(h *Header) error {
	if h.Name == bundleSignature {
		if p.signatures++; p.signatures > maxSignatures {
			return fmt.Errorf("there are more than %d bundle signatures; remove the old ones", maxSignatures)
		}
		return nil
	}
	if first, ok := p.names[h.Name]; ok {
		return fmt.Errorf("the name is already used on line %d; each entry needs its own", first)
	}
	if p.names == nil {
		p.names = map[string]int{}
	}
	p.names[h.Name] = h.Line
	return nil
}

func (p *parser) field(h *Header, m member) (err error) {
	switch string(m.key) {
	case "filename", "type":
		return nil
	case "base64":
		return setEncoding(h, m, Base64)
	case "jsonline":
		return setEncoding(h, m, JSONLine)
	case "jsonmulti":
		return setEncoding(h, m, JSONMulti)
	case "prefix":
		return setPrefix(h, m)
	}
	// Nobody has signed the last signature's own header, so the rest of it
	// must not count, not even as a warning.
	if h.Name == bundleSignature || m.val.isNull() {
		return checkCase(m.key, entryKeys())
	}
	switch string(m.key) {
	case "longlines":
		if _, err := strconv.ParseUint(string(m.val), 10, 64); err != nil {
			return m.mustBe("a whole number")
		}
	case "aclunix":
		h.Mode, err = parseMode(m.val)
		h.HasMode = true
	case "owner":
		h.Owner, h.Group, err = parseOwner(m)
	case "aclposix1e":
		h.ACLPosix, err = m.list()
	case "aclnfsv4":
		h.ACLNFSv4, err = m.list()
	case "xattr":
		h.Xattrs, err = parseXattrs(m)
	case "features":
		h.Features, err = m.list()
	default:
		if err := checkCase(m.key, entryKeys()); err != nil {
			return err
		}
		if err := checkRestrictive(m.key); err != nil {
			return err
		}
		p.warnUnknown(h, m.key)
	}
	return err
}

func setEncoding(h *Header, m member, e Encoding) error {
	switch text := string(m.val); {
	case text == "false", text == "null":
	case text != "true":
		return m.mustBe("true or false, without quotes")
	case h.Encoding != Prefixed:
		return errors.New(`only one of "base64", "jsonline" and "jsonmulti" may be true`)
	default:
		h.Encoding = e
	}
	return nil
}

func setPrefix(h *Header, m member) (err error) {
	if m.val.isNull() {
		return nil
	}
	if h.Prefix, err = m.text(); err != nil {
		return err
	}
	if h.Prefix == "" || h.Prefix[0] == '{' || strings.ContainsAny(h.Prefix, "\r\n") {
		return m.mustBe(`non-empty and on one line, and must not start with "{"`)
	}
	return nil
}

func parseOwner(m member) (owner, group string, err error) {
	items, _ := m.val.asArray()
	if len(items) < 1 || len(items) > 2 {
		return "", "", m.mustBe(`an array of one or two items, as in ["user","group"]`)
	}
	var ids [2]string
	for i, item := range items {
		id, ok := item.val.asString()
		switch {
		case item.val.isNumber():
			// The largest number means "no change" to chown.
			n, err := strconv.ParseUint(string(item.val), 10, 32)
			id, ok = string(item.val), err == nil && n != math.MaxUint32
		case item.val.isNull():
			ok = true
		}
		if !ok || strings.ContainsAny(id, ":\x00\r\n") {
			return "", "", m.mustBe(`made of names or ids from 0 to 4294967294, as in ["user","group"]`)
		}
		ids[i] = id
	}
	return ids[0], ids[1], nil
}

func parseXattrs(m member) (map[string]string, error) {
	if m.val[0] != '{' {
		return nil, m.mustBe(`an object, as in {"user.note":"text"}`)
	}
	attrs, err := parseObject(m.val, nil)
	if len(attrs) == 0 {
		return nil, err
	}
	xattrs := make(map[string]string, len(attrs))
	for _, a := range attrs {
		name := string(a.key)
		space, rest, _ := strings.Cut(name, ".")
		if space == "" || rest == "" || len(name) > maxComponent || strings.IndexByte(name, 0) >= 0 {
			return nil, fmt.Errorf(`the xattr name %s is not valid; write namespace.attribute, as in "user.note", in at most %d bytes`, quoteKey(a.key), maxComponent)
		}
		val, ok := a.val.asString()
		if !ok {
			return nil, fmt.Errorf("the value of the xattr %s must be a string", quoteKey(a.key))
		}
		xattrs[name] = val
	}
	return xattrs, nil
}

// link sets the target of a symbolic link from the entry's content.
func (p *parser) link(h *Header, content []byte) error {
	const form = `a link's content must be a JSON object, as in {"target":"path"}`
	if !hasPrefix(trimStart(content), "{") {
		return errors.New(form + `, under "jsonline":true`)
	}
	members, err := p.object(content)
	if err != nil {
		return err
	}
	for _, m := range members {
		switch string(m.key) {
		case "target":
			if h.Target, err = m.text(); err != nil {
				return err
			}
		case "linkname":
			name, _ := m.val.asString()
			if name, _ = cleanName(name, h.Type); name != h.Name && !m.val.isNull() {
				return m.mustBe(`the same as "filename", or left out; the link points at "target"`)
			}
		default:
			if err := checkCase(m.key, []string{"target", "linkname"}); err != nil {
				return err
			}
			p.warnUnknown(h, m.key)
		}
	}
	if h.Target == "" {
		return errors.New(`the link has no "target"; ` + form)
	}
	if len(h.Target) > maxName {
		return fmt.Errorf("the link's target is longer than %d bytes", maxName)
	}
	return nil
}
