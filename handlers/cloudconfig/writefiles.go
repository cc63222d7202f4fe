package cloudconfig

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/access"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func writeFilesModule() module.Module {
	return module.New(shape.Keys{"write_files": shape.ListOf(shape.Object(shape.Keys{
		"path": shape.Text, "content": shape.Text, "encoding": shape.Text, "owner": shape.Text, "permissions": shape.Text, "append": shape.Bool, "defer": shape.Bool,
		"source": shape.Object(shape.Keys{"uri": shape.Text, "headers": shape.MapOf(shape.Text)}),
		"mode":   shape.Refused("did you mean permissions?"), "perms": shape.Refused("did you mean permissions?"),
	}))}, dispatch.Late, readWriteFiles)
}

type writeFiles []writeFile

// A writeFile is one item of write_files.
type writeFile struct {
	at               document.Value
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

func readWriteFiles(doc document.Fields) module.Config {
	// All gzip data is measured before any is kept, so that a bomb costs no memory.
	items := doc.Get("write_files").Items()
	allKeys, bodies := make([]document.Fields, len(items)), make([]body, len(items))
	var z inflater
	for i, item := range items {
		allKeys[i] = item.Fields()
		allKeys[i].Need(item, "path")
		bodies[i] = z.readContent(allKeys[i])
	}
	var all writeFiles
	for i, item := range items {
		get := allKeys[i].Get
		w := writeFile{
			at: item, name: get("path").RootPath(), content: z.inflate(bodies[i]),
			append: get("append").Bool(false), deferred: get("defer").Bool(false),
		}
		w.mode, w.hasMode = readPermissions(get("permissions")), get("permissions").Given()
		w.source, w.hasContent = readFileSource(get("source")), get("content").Given()
		if w.source != nil && w.mode&^fs.ModePerm != 0 {
			get("permissions").Fail("cannot have a set-id or sticky bit together with source; put the file in the bundle")
		}
		w.owner, w.group = readOwner(get("owner"))
		if w.name != "" {
			all = append(all, w)
		}
	}
	return all
}

func (all writeFiles) Plan(p *module.Plan) {
	var deferred []dispatch.File
	p.Postpone(module.DeferredFiles, func() { p.AfterPackages("write_files", "write the deferred files", deferred...) })
	seenDeferred := map[string]bool{}
	for _, w := range all {
		if w.source != nil {
			until := module.FetchFiles
			if w.deferred {
				until = module.DeferredFiles
			}
			p.Postpone(until, func() { p.Act(w.at, w.fetchAction(p)) })
			continue
		}
		f := dispatch.File{Path: w.name, Content: dispatch.Bytes(w.content), Mode: 0o644, HasMode: true, Override: true}
		if w.append {
			f = p.Root.EditedFile(w.name, 0o644, func(old string) string { return textedit.AppendOnce(old, string(w.content)) })
			f.Append = w.content // the edit only shows the file to the other modules
			// By then a package, or an item before this one, may have set the mode.
			if w.deferred && (len(p.Software) > 0 || seenDeferred[w.name]) {
				f.Mode, f.HasMode = 0, false
			}
		}
		if w.hasMode {
			f.Mode, f.HasMode = w.mode, true
		}
		f.Owner, f.Group, f.Part, f.Line = w.owner, w.group, w.at.PartIndex(), w.at.Line
		f.Secret = bytes.Contains(w.content, []byte("PRIVATE KEY"))
		// The owner of a deferred file may come with a package.
		if !w.deferred || len(p.Software) == 0 {
			p.FileOwners[w.owner] = true
		}
		if w.deferred {
			seenDeferred[w.name] = true
			deferred = append(deferred, f)
		} else {
			p.File(w.at, f)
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

func (z *inflater) readContent(f document.Fields) body {
	v, encoding := f.Get("content"), f.Get("encoding")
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
		decoded, err := yamldoc.DecodeBase64(string(content))
		if err != nil {
			v.Fail("is not base64; encode it again, or change the encoding")
			return body{}
		}
		content = decoded
	}
	if gz {
		return z.measure(v, content)
	}
	return body{data: content}
}

// measure counts what gzip data inflates to toward the policy's limit.
func (z *inflater) measure(v document.Value, packed []byte) body {
	if z.overLimit {
		return body{}
	}
	limit, _ := v.Limits().Remaining()
	var size int64
	zr, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		size, err = io.Copy(io.Discard, io.LimitReader(zr, limit+1))
	}
	// Damaged data is paid for too, or many such items would cost time without bound.
	if err := v.Limits().Spend(size, 0); err != nil {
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

// readPermissions reads an octal mode. Unquoted and with no leading zero, YAML
// makes 644 the decimal number for mode 1204, which nobody means.
func readPermissions(v document.Value) fs.FileMode {
	text := strings.TrimSpace(v.Text())
	if v.Unquoted() && module.IsDigits(text) && text[0] != '0' {
		v.Fail(`is a decimal number to YAML; write the octal mode with a leading zero or in quotes, as in "0644"`)
		return 0
	}
	bits, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 12)
	if err != nil && v.IsScalar() {
		v.Fail(`must be an octal mode, such as "0644"`)
	}
	return unixmode.FileMode(uint32(bits))
}

// readOwner reads user, user:group or :group.
func readOwner(v document.Value) (user, group string) {
	read := func(name string) string {
		name = strings.TrimSpace(name)
		if name == "" || name == "-1" || strings.EqualFold(name, "none") {
			return ""
		}
		return v.Piece(name).Word("user:group", access.NameChars)
	}
	user, group, _ = strings.Cut(v.OneLine(), ":")
	return read(user), read(group)
}

// maxFetchedFile bounds a file that write_files fetches, which is held in memory.
const maxFetchedFile = 256 << 20

// A fileSource is where an item of write_files gets its content.
type fileSource struct {
	at document.Value
	// One of these is set. local is a path in the root.
	url, local string
	header     http.Header
}

func readFileSource(v document.Value) *fileSource {
	f := v.Fields()
	if !v.Given() || !f.Need(v, "uri") {
		return nil
	}
	uri := f.Get("uri")
	s := &fileSource{at: v, url: uri.OneLine(), header: http.Header{}}
	if name := strings.TrimPrefix(s.url, "file://"); path.IsAbs(name) {
		s.url, s.local = "", uri.Piece(name).RootPath()
	} else if err := fetch.CheckURL(s.url); err != nil && uri.IsScalar() {
		uri.Fail("%v", err)
	} else if strings.HasPrefix(strings.ToLower(s.url), "http:") {
		uri.Warn("is plain HTTP, and the signature does not cover what is fetched, so anyone on the way can change the file; use https")
	}
	for _, p := range f.Get("headers").Entries() {
		s.header.Add(p.Key.Word("a header's name", "-_"), p.Val.OneLine())
	}
	return s
}

// fetchAction makes an action of a file with a source, since its content is not
// known at planning.
func (w writeFile) fetchAction(p *module.Plan) dispatch.Action {
	s, outside := w.source, p.Outside
	decides := []string{s.url, s.local, string(w.content), fmt.Sprint(w.mode, w.hasMode, w.append), w.owner, w.group}
	for _, name := range slices.Sorted(maps.Keys(s.header)) {
		decides = append(append(decides, name), s.header[name]...)
	}
	return dispatch.Action{
		ID: "write_files/" + w.name, Input: provision.Input(decides...), Drifted: !provision.Present(p.Root.Now, w.name),
		Summary: "fetch /" + w.name + " from " + cmp.Or(module.HostOf(s.url), "/"+s.local), Creates: []string{w.name},
		Run: provision.WithTools(func(t provision.Tools) error {
			content, err := s.get(t, outside)
			if err != nil && (!w.hasContent || t.Ctx.Err() != nil) {
				return err
			}
			if err != nil {
				t.Logf("%v; using the item's own content", err)
				content = w.content
			}
			return w.write(t, content)
		}),
	}
}

func (s *fileSource) get(t provision.Tools, outside module.Services) ([]byte, error) {
	if s.local != "" {
		if info, err := fs.Stat(t.Root(), s.local); err == nil && info.Size() > maxFetchedFile {
			return nil, fmt.Errorf("/%s: %w of %d bytes", s.local, fetch.ErrTooLarge, maxFetchedFile)
		}
		return fs.ReadFile(t.Root(), s.local)
	}
	return outside.Download(t, s.url, fetch.Options{MaxSize: maxFetchedFile, Header: s.header})
}

// write puts fetched content in place.
func (w writeFile) write(t provision.Tools, content []byte) error {
	f := dispatch.File{Path: w.name, Content: dispatch.Bytes(content), Mode: 0o644, HasMode: true, Owner: w.owner, Group: w.group, Line: w.at.Line}
	if w.append && provision.Present(t.Root(), w.name) {
		f.Append, f.HasMode = content, false
		if len(content) == 0 {
			return nil
		}
	}
	if w.hasMode {
		f.Mode, f.HasMode = w.mode, true
	}
	return t.WriteFiles(t.Ctx, f)
}
