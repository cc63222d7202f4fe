// Package pack makes a textar bundle of what people have: directories,
// archives, cloud-config, scripts, units and MIME user-data.
//
// A [Packer] gathers the names and attributes of its inputs, and then makes a
// [Bundle] of them in memory. The same input always gives the same bytes.
package pack

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/textar"
)

const (
	// MaxSize bounds the size of one file, and of what one archive holds.
	MaxSize = 1 << 30

	modeBits = fs.ModePerm | fs.ModeSetuid | fs.ModeSetgid | fs.ModeSticky
)

// A Packer gathers the entries of one bundle. The zero value is ready to use.
type Packer struct {
	// Owners keeps owners and groups.
	Owners bool
	// AllowSigningKeys lets secret signing keys into the bundle.
	AllowSigningKeys bool
	// Exclude matches what to leave out of directories and archives.
	Exclude []Glob
	// Output is the file that the bundle will replace, if there is one. It is
	// left out of a directory.
	Output fs.FileInfo

	pending []pendingEntry
	// named holds the files that are inputs themselves, under their base names.
	named []pendingEntry

	warnings, notes []string
	clutter         []string
	// fileWarnings holds the warnings that are given once, however many files they are about.
	fileWarnings []*fileWarning
}

// A pendingEntry is an entry whose content has not been read yet.
type pendingEntry struct {
	textar.Header
	origin string // what messages call it
	size   int64
	load   func() ([]byte, error) // nil when there is no content
	info   fs.FileInfo            // nil unless it is from a file on disk
	// linesBefore counts the lines of origin that come before the content.
	linesBefore int

	inTree   bool // it was found in a directory
	verbatim bool // it is an entry of a bundle, and is kept as written
	private  bool // not everyone may read it
	// modeGiven and ownerGiven are set for what the attributes file says.
	modeGiven, ownerGiven bool
}

// A fileWarning is one warning, and the files that it is about.
type fileWarning struct {
	text  string
	names []string
}

// Notes returns what the user may like to know, but need not act on.
func (p *Packer) Notes() []string {
	if len(p.clutter) == 0 {
		return p.notes
	}
	return append(slices.Clone(p.notes), "left out what editors and file managers leave behind: "+someOf(p.clutter))
}

// Holds returns the name of the input that is the given file, if there is one.
func (p *Packer) Holds(file fs.FileInfo) (origin string, ok bool) {
	for _, entry := range p.pending {
		if entry.info != nil && os.SameFile(entry.info, file) {
			return entry.origin, true
		}
	}
	return "", false
}

// Warnings returns what the user should look into. Bundle may add to it.
func (p *Packer) Warnings() []string {
	all := slices.Clone(p.warnings)
	for _, t := range p.fileWarnings {
		all = append(all, someOf(t.names)+": "+t.text)
	}
	return all
}

func (p *Packer) warn(name, text string) {
	i := slices.IndexFunc(p.fileWarnings, func(t *fileWarning) bool { return t.text == text })
	if i < 0 {
		i, p.fileWarnings = len(p.fileWarnings), append(p.fileWarnings, &fileWarning{text: text})
	}
	p.fileWarnings[i].names = append(p.fileWarnings[i].names, name)
}

// someOf lists the first few names, and counts the rest.
func someOf(names []string) string {
	const most = 3
	list := strings.Join(names[:min(len(names), most)], ", ")
	if len(names) > most {
		list += fmt.Sprintf(" and %d more", len(names)-most)
	}
	return list
}

func parentsOf(pending []pendingEntry) map[string]bool {
	parents := map[string]bool{}
	for _, entry := range pending {
		if entry.Type.IsMIME() || entry.Type == textar.TypeSkip {
			continue
		}
		for dir := path.Dir(entry.Name); dir != "." && !parents[dir]; dir = path.Dir(dir) {
			parents[dir] = true
		}
	}
	return parents
}

// checkEntry finds what the agent would refuse under any policy.
func checkEntry(entry pendingEntry, parents map[string]bool) error {
	switch {
	case !utf8.ValidString(entry.Name):
		return errors.New("the name is not UTF-8; rename it")
	case entry.size > MaxSize:
		return errors.New("larger than 1 GiB, which is too much for a bundle; have a script download it")
	case parents[entry.Name] && (entry.Type == textar.TypeFile || entry.Type == textar.TypeSymlink):
		return errors.New("other members lie beneath it, but it is not a directory; pack them under their real paths")
	case entry.Type != textar.TypeSymlink:
		return nil
	case !utf8.ValidString(entry.Target):
		return errors.New("the link's target is not UTF-8; make the link again")
	case !path.IsAbs(entry.Target) && strings.HasPrefix(path.Join(path.Dir(entry.Name), entry.Target)+"/", "../"):
		return errors.New("the link points above the top of the tree; give it an absolute target, which means the machine's root")
	}
	return nil
}

func problem(origin string, err error) error {
	return fmt.Errorf("%s: %w", safetext.Escape(origin), err)
}

// withoutPath drops the raw path from an error that problem will name.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot read it: %w", pathErr.Err)
	}
	return err
}

func joinProblems(problems []error) error {
	const most = 20
	if n := len(problems); n > most {
		problems = append(problems[:most], fmt.Errorf("and %d more problems", n-most))
	}
	return errors.Join(problems...)
}
