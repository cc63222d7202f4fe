package pack

import (
	"errors"
	"fmt"
	"mime"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/textar"
)

// An Entry is a file to add as a MIME entry, named by its base name.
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

// AddEntries gathers MIME entries, which keep their order and follow the files.
// Call it after AddDir or AddArchive.
func (p *Packer) AddEntries(entries []Entry) error {
	parents := parentsOf(p.files)
	var problems []error
	for _, e := range entries {
		if err := p.addEntry(e, parents); err != nil {
			problems = append(problems, problem(e.File, withoutPath(err)))
		}
	}
	return joinProblems(problems)
}

func (p *Packer) addEntry(e Entry, parents map[string]bool) error {
	info, err := os.Stat(e.File)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("an entry's content must be a regular file")
	}
	it := item{
		Header: textar.Header{Name: filepath.Base(e.File), Type: e.Type},
		origin: e.File,
		size:   info.Size(),
		load:   func() ([]byte, error) { return os.ReadFile(e.File) },
	}
	if err := checkItem(it, nil); err != nil {
		return err
	}
	// With `pack . --entry TYPE=setup.sh`, nobody means /setup.sh as well.
	p.files = slices.DeleteFunc(p.files, func(f item) bool {
		return f.Name == it.Name && f.info != nil && os.SameFile(f.info, info)
	})
	const clash = "an entry is named after its file, and %q has that name already; rename one of them"
	if parents[it.Name] {
		return fmt.Errorf(clash, it.Name+"/")
	}
	for _, items := range [][]item{p.files, p.entries} {
		if i := slices.IndexFunc(items, func(f item) bool { return f.Name == it.Name }); i >= 0 {
			return fmt.Errorf(clash, items[i].origin)
		}
	}
	p.entries = append(p.entries, it)
	return nil
}
