package pack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/textaragent/textar-agent/internal/format/archive"
	"github.com/textaragent/textar-agent/textar"
)

// maxUserData bounds what compressed user-data may grow to.
const maxUserData = 64 << 20

// An input is a file that has been read.
type input struct {
	name     string // what messages call it
	data     []byte
	info     fs.FileInfo // nil unless it is a file on disk
	inflated bool
}

// AddFile gathers a file of any kind that can be recognised. An archive gives
// its members, a MIME message its parts, and anything else one entry for a
// handler. Messages call the file name, which also helps to tell its type. For
// a file on disk, info describes it; for a download or a pipe it is nil.
func (p *Packer) AddFile(name string, data []byte, info fs.FileInfo) error {
	in := input{name: name, data: data, info: info}
	if info != nil {
		p.named = append(p.named, pendingEntry{Header: textar.Header{Name: filepath.Base(name)}, info: info})
	}
	if err := p.addArchive(in, ""); !errors.Is(err, archive.ErrFormat) {
		return err
	}
	file := in.path()
	if bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		var err error
		if in.data, err = gunzip(data, maxUserData); err != nil {
			return problem(name, err)
		}
		in.inflated, file = true, strings.TrimSuffix(file, ".gz")
	}
	if isMessage, err := p.addMessage(in); isMessage {
		return err
	}
	t, err := detectType(file, in.data)
	// A zip is read from its end, so it may follow a program or a script.
	if (err != nil || strings.EqualFold(path.Ext(file), ".zip")) && hasZipEnd(data) {
		return p.addArchive(in, "application/zip")
	}
	if err != nil {
		return problem(name, err)
	}
	p.pending = append(p.pending, in.entry(t, entryName(t, file), in.data))
	return nil
}

// path returns the input's name with "/" as its separator, and for a file on
// disk with the directory that it is in.
func (in input) path() string {
	if in.info == nil {
		name, _, _ := strings.Cut(in.name, "?")
		return name
	}
	return absolute(in.name)
}

// member returns what messages call something inside the input.
func (in input) member(name string) string { return in.name + " (" + name + ")" }

func absolute(file string) string {
	if abs, err := filepath.Abs(file); err == nil {
		file = abs
	}
	return filepath.ToSlash(file)
}

// entry returns an entry for a handler, with content from this input.
func (in input) entry(t textar.Type, name string, content []byte) pendingEntry {
	return pendingEntry{
		Header:  textar.Header{Name: name, Type: t},
		origin:  in.name,
		size:    int64(len(content)),
		load:    func() ([]byte, error) { return content, nil },
		info:    in.info,
		private: in.info != nil && isPrivate(modeOf(in.name, in.info)),
	}
}

func hasZipEnd(data []byte) bool {
	const longest = 22 + 65535 // the closing record and its comment
	return bytes.Contains(data[max(0, len(data)-longest):], []byte("PK\x05\x06"))
}

func gunzip(data []byte, limit int64) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(r, limit+1))
	}
	switch {
	case err != nil:
		return nil, errors.New("the gzip data is damaged or cut short; copy it again")
	case int64(len(data)) > limit:
		return nil, fmt.Errorf("it is not an archive, and holds more than %d MiB, which is too much for user-data", maxUserData>>20)
	}
	return data, nil
}

// An Entry is a file to add as an entry for a handler, named after the file.
type Entry struct {
	Type textar.Type
	File string
}

// ParseEntry reads TYPE=FILE. TYPE may have parameters, so the last "=" splits it.
func ParseEntry(arg string) (Entry, error) {
	typeText, file, _ := strings.CutLast(arg, "=")
	if file == "" {
		return Entry{}, errors.New("write it as TYPE=FILE, such as text/x-shellscript=setup.sh")
	}
	e := Entry{Type: textar.Type(strings.TrimSpace(typeText)), File: file}
	mediaType, params, hasParams := strings.Cut(string(e.Type), ";")
	if _, _, err := mime.ParseMediaType(mediaType); err != nil || !strings.Contains(mediaType, "/") {
		return Entry{}, errors.New("what stands before the last = is not a MIME type; write TYPE=FILE, such as text/x-shellscript=setup.sh, with no = in FILE")
	}
	if last := strings.TrimSpace(params[strings.LastIndexByte(params, ';')+1:]); hasParams && last != "" && !strings.Contains(params, `"`) && !strings.Contains(last, "=") {
		return Entry{}, errors.New("the last parameter has no value, or FILE is missing; write TYPE;NAME=VALUE=FILE")
	}
	if e.File == "-" {
		return Entry{}, errors.New("an entry is named after its file, so it cannot come from standard input")
	}
	return e, nil
}

// AddEntries gathers entries whose types the user has named.
func (p *Packer) AddEntries(entries []Entry) error {
	var problems []error
	for _, e := range entries {
		if err := p.addEntry(e); err != nil {
			problems = append(problems, problem(e.File, withoutPath(err)))
		}
	}
	return joinProblems(problems)
}

func (p *Packer) addEntry(e Entry) error {
	info, err := os.Stat(e.File)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("an entry's content must be a regular file")
	}
	p.pending = append(p.pending, pendingEntry{
		Header: textar.Header{Name: entryName(e.Type, absolute(e.File)), Type: e.Type},
		origin: e.File,
		size:   info.Size(),
		load:   func() ([]byte, error) { return os.ReadFile(e.File) },
		info:   info,
	})
	return nil
}
