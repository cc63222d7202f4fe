package cloudconfig

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/provision"
)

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
	if !v.Given() {
		return nil
	}
	f := v.Fields()
	if !f.Need(v, "uri") {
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
