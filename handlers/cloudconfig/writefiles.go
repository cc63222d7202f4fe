package cloudconfig

import (
	"bytes"
	"compress/gzip"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func writeFilesModule() module {
	return module{keys{"write_files": listOf(object(keys{
		"path": aText, "content": aText, "encoding": aText, "owner": aText, "permissions": aText, "append": aBool, "defer": aBool,
		"source": object(keys{"uri": aText, "headers": mapOf(aText)}),
		"mode":   refused("did you mean permissions?"), "perms": refused("did you mean permissions?"),
	}))}, dispatch.Late, readWriteFiles}
}

// laterFiles is the part of write_files that waits for other modules. The two
// rows of the table below have no keys of their own, and give it its places.
type laterFiles struct {
	// fetched waits for the name servers and the trust store.
	fetched []dispatch.Action
	// These wait for the packages.
	deferred        []dispatch.File
	deferredFetched []dispatch.Action
}

func fetchedFilesModule() module {
	return module{nil, dispatch.Late, func(fields) config { return fetchedFiles{} }}
}

func deferredFilesModule() module {
	return module{nil, dispatch.Late, func(fields) config { return deferredFiles{} }}
}

type (
	fetchedFiles  struct{}
	deferredFiles struct{}
)

func (fetchedFiles) plan(p *planner) {
	p.effects.Actions = append(p.effects.Actions, p.later.fetched...)
}

func (deferredFiles) plan(p *planner) {
	p.afterPackages("write_files", "write the deferred files", p.later.deferred...)
	p.effects.Actions = append(p.effects.Actions, p.later.deferredFetched...)
}

type writeFiles []writeFile

// A writeFile is one item of write_files.
type writeFile struct {
	at               value
	name             string
	content          []byte
	mode             fs.FileMode
	hasMode          bool
	owner, group     string
	append, deferred bool
	// With a source, the content is for when that fails, if hasContent is set.
	source     *fileSource
	hasContent bool
}

func readWriteFiles(doc fields) config {
	// All gzip data is measured before any is kept, so that a bomb costs no memory.
	items := doc.get("write_files").list()
	allKeys, bodies := make([]fields, len(items)), make([]body, len(items))
	var z inflater
	for i, item := range items {
		allKeys[i] = item.fields()
		allKeys[i].need(item, "path")
		bodies[i] = z.readContent(allKeys[i])
	}
	var all writeFiles
	for i, item := range items {
		get := allKeys[i].get
		w := writeFile{
			at: item, name: get("path").rootPath(), content: z.inflate(bodies[i]),
			append: get("append").Bool(false), deferred: get("defer").Bool(false),
		}
		if w.hasMode = get("permissions").Given(); w.hasMode {
			w.mode = get("permissions").permissions()
		}
		w.source, w.hasContent = readFileSource(get("source")), get("content").Given()
		if w.source != nil && w.mode&^fs.ModePerm != 0 {
			get("permissions").Fail("cannot have a set-id or sticky bit together with source; put the file in the bundle")
		}
		if w.owner, w.group = get("owner").owner(); w.name != "" {
			all = append(all, w)
		}
	}
	return all
}

func (all writeFiles) plan(p *planner) {
	seenDeferred := map[string]bool{}
	for _, w := range all {
		if w.source != nil && w.deferred {
			p.later.deferredFetched = append(p.later.deferredFetched, w.fetchAction(p))
			continue
		} else if w.source != nil {
			p.later.fetched = append(p.later.fetched, w.fetchAction(p))
			continue
		}
		f := dispatch.File{Path: w.name, Content: dispatch.Bytes(w.content), Mode: 0o644, HasMode: true, Override: true}
		if w.append {
			f = p.root.EditedFile(w.name, 0o644, func(old string) string { return textedit.AppendOnce(old, string(w.content)) })
			f.Append = w.content // the edit only shows the file to the other modules
			// By then a package, or an item before this one, may have set the mode.
			if w.deferred && (p.software.installs() || seenDeferred[w.name]) {
				f.Mode, f.HasMode = 0, false
			}
		}
		if w.hasMode {
			f.Mode, f.HasMode = w.mode, true
		}
		f.Owner, f.Group, f.Part, f.Line = w.owner, w.group, w.at.partIndex(), w.at.Line
		f.Secret = bytes.Contains(w.content, []byte("PRIVATE KEY"))
		if w.deferred {
			seenDeferred[w.name] = true
			p.later.deferred = append(p.later.deferred, f)
		} else {
			p.file(w.at, f)
		}
	}
}

// A body is a file's content, or gzip data that inflates to size bytes of it.
type body struct {
	data   []byte
	packed bool
	size   int64
}

// An inflater keeps gzip data within the policy's limit.
type inflater struct{ overLimit bool }

func (z *inflater) readContent(f fields) body {
	v, encoding := f.get("content"), f.get("encoding")
	content := []byte(v.Text())
	var b64, gz bool
	switch strings.ToLower(strings.TrimSpace(encoding.Text())) {
	case "", "text/plain":
	case "b64", "base64":
		b64 = true
	case "gz", "gzip":
		gz = true
	case "gz+b64", "gz+base64", "gzip+b64", "gzip+base64":
		b64, gz = true, true
	default:
		encoding.Fail("must be one of text/plain, base64, gzip, gzip+base64")
	}
	if len(content) == 0 {
		return body{}
	}
	if b64 {
		var err error
		if content, err = yamldoc.DecodeBase64(string(content)); err != nil {
			v.Fail("is not base64; encode it again, or change the encoding")
			return body{}
		}
	}
	if gz {
		return z.measure(v, content)
	}
	return body{data: content}
}

// measure counts what gzip data inflates to toward the policy's limit.
func (z *inflater) measure(v value, packed []byte) body {
	if z.overLimit {
		return body{}
	}
	limit, _ := v.r.Remaining()
	var size int64
	zr, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		size, err = io.Copy(io.Discard, io.LimitReader(zr, limit+1))
	}
	// Damaged data is paid for too, or many such items would cost time without bound.
	if err := v.r.Spend(size, 0); err != nil {
		z.overLimit = true
		v.Fail("%v", err)
		return body{}
	}
	if err != nil {
		v.Fail("is not whole gzip data; compress it again, and tag it !!binary or use the encoding gzip+base64")
		return body{}
	}
	return body{data: packed, packed: true, size: size}
}

// inflate returns the content, or nothing if the document is past the limit.
func (z *inflater) inflate(b body) []byte {
	if !b.packed {
		return b.data
	}
	if z.overLimit {
		return nil
	}
	// Neither step can fail on data that has been measured.
	content := make([]byte, b.size)
	zr, _ := gzip.NewReader(bytes.NewReader(b.data))
	_, _ = io.ReadFull(zr, content)
	return content
}

// permissions reads an octal mode. Unquoted and with no leading zero, YAML
// makes 644 the decimal number for mode 1204, which nobody means.
func (v value) permissions() fs.FileMode {
	text := strings.TrimSpace(v.Text())
	if v.Unquoted() && isDigits(text) && text[0] != '0' {
		v.Fail(`is a decimal number to YAML; write the octal mode with a leading zero or in quotes, as in "0644"`)
		return 0
	}
	bits, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 12)
	if err != nil && v.IsScalar() {
		v.Fail(`must be an octal mode, such as "0644"`)
	}
	mode := fs.FileMode(bits) & fs.ModePerm
	for i, special := range []fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if bits&(0o1000<<i) != 0 {
			mode |= special
		}
	}
	return mode
}

// owner reads user, user:group or :group.
func (v value) owner() (user, group string) {
	read := func(name string) string {
		if name = strings.TrimSpace(name); name == "" || name == "-1" || strings.EqualFold(name, "none") {
			return ""
		}
		return v.part(name).Word("user:group", accountChars)
	}
	user, group, _ = strings.Cut(v.OneLine(), ":")
	return read(user), read(group)
}
