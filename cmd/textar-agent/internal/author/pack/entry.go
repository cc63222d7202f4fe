package pack

import (
	"errors"
	"mime"
	"os"
	"strings"

	"github.com/textaragent/textar-agent/textar"
)

// An Entry is a file to add as an entry for a handler, named after the file.
type Entry struct {
	Type textar.Type
	File string
}

// ParseEntry reads TYPE=FILE. TYPE may have parameters, so the last "=" splits it.
func ParseEntry(arg string) (Entry, error) {
	i := strings.LastIndexByte(arg, '=')
	if i < 0 || i == len(arg)-1 {
		return Entry{}, errors.New("write it as TYPE=FILE, such as text/x-shellscript=setup.sh")
	}
	e := Entry{Type: textar.Type(strings.TrimSpace(arg[:i])), File: arg[i+1:]}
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
