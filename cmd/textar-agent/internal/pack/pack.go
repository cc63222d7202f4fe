// Package pack turns a directory or an archive into a textar bundle.
//
// A [Packer] first gathers names and attributes, then reads and writes one
// file at a time. The same input always gives the same bytes.
package pack

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/signing"
	"github.com/textaragent/textar-agent/internal/safetext"
	"github.com/textaragent/textar-agent/textar"
)

const (
	// MaxSize bounds what is held in memory at once: one file, or an archive.
	MaxSize = 1 << 30

	usualDirMode fs.FileMode = 0o755
	modeBits                 = fs.ModePerm | fs.ModeSetuid | fs.ModeSetgid | fs.ModeSticky
)

// A Packer gathers the entries of one bundle. The zero value is ready to use.
type Packer struct {
	// Owners keeps owners and groups.
	Owners bool
	// AllowSigningKeys lets secret signing keys into the bundle.
	AllowSigningKeys bool
	// Exclude lists files to leave out of a directory, such as the output.
	Exclude []fs.FileInfo

	files, entries []item
	warnings       []string
	// tallies holds the warnings that are given once, however many files earn them.
	tallies []*tally
}

// An item is an entry whose content has not been read yet.
type item struct {
	textar.Header
	origin string // what messages call it
	size   int64
	load   func() ([]byte, error) // nil when there is no content
	info   fs.FileInfo            // nil for a member of an archive
}

type tally struct {
	text, first string
	count       int
}

// Warnings returns what the user should know. Write may add to it.
func (p *Packer) Warnings() []string {
	all := slices.Clone(p.warnings)
	for _, t := range p.tallies {
		who := t.first
		if t.count > 1 {
			who += fmt.Sprintf(" and %d more", t.count-1)
		}
		all = append(all, who+": "+t.text)
	}
	return all
}

func (p *Packer) warn(name, text string) {
	i := slices.IndexFunc(p.tallies, func(t *tally) bool { return t.text == text })
	if i < 0 {
		i, p.tallies = len(p.tallies), append(p.tallies, &tally{text: text, first: name})
	}
	p.tallies[i].count++
}

// Len returns the number of entries gathered.
func (p *Packer) Len() int { return len(p.files) + len(p.entries) }

// Private reports whether any file is one that others may not read.
func (p *Packer) Private() bool {
	return slices.ContainsFunc(p.files, func(it item) bool {
		return it.Type == textar.TypeFile && it.HasMode && it.Mode&0o004 == 0
	})
}

// addTree takes the files of a directory or an archive. An entry for a
// directory changes the one on the machine, and needs a key that may sign it,
// so it is dropped where the files below it say as much.
func (p *Packer) addTree(items []item) error {
	parents := parentsOf(items)
	var problems []error
	for _, it := range items {
		if err := checkItem(it, parents); err != nil {
			problems = append(problems, problem(it.origin, err))
		}
		if it.Type == textar.TypeDir && parents[it.Name] && isUsualDir(it.Header) {
			continue
		}
		switch {
		case it.Type == textar.TypeDir && it.HasMode && it.Mode != usualDirMode && isSystemDir(it.Name):
			p.warn(it.Name, "the mode is not 0755, and the system's own directory would get it; chmod 755 it unless that is meant")
		case it.Type == textar.TypeFile && it.Mode&(fs.ModeSetuid|fs.ModeSetgid) != 0:
			p.warn(it.Name, "a set-id bit is refused unless the policy has files.setuid: true")
		}
		p.files = append(p.files, it)
	}
	return joinProblems(problems)
}

func parentsOf(items []item) map[string]bool {
	parents := map[string]bool{}
	for _, it := range items {
		if it.Type.IsMIME() || it.Type == textar.TypeSkip {
			continue
		}
		for dir := path.Dir(it.Name); dir != "." && !parents[dir]; dir = path.Dir(dir) {
			parents[dir] = true
		}
	}
	return parents
}

func isUsualDir(h textar.Header) bool {
	isRoot := func(id string) bool { return id == "" || id == "root" || id == "0" }
	return (!h.HasMode || h.Mode == usualDirMode) && isRoot(h.Owner) && isRoot(h.Group) &&
		len(h.ACLPosix)+len(h.ACLNFSv4)+len(h.Xattrs) == 0
}

func isSystemDir(name string) bool {
	return slices.Contains([]string{"bin", "etc", "home", "lib", "opt", "sbin", "srv", "usr", "usr/bin", "usr/lib", "usr/local", "var", "var/lib"}, name)
}

// checkItem finds what the agent would refuse under any policy.
func checkItem(it item, parents map[string]bool) error {
	switch {
	case !utf8.ValidString(it.Name):
		return errors.New("the name is not UTF-8; rename it")
	case it.size > MaxSize:
		return errors.New("larger than 1 GiB, which is too much for a bundle; have a script download it")
	case parents[it.Name] && (it.Type == textar.TypeFile || it.Type == textar.TypeSymlink):
		return errors.New("other members lie beneath it, but it is not a directory; pack them under their real paths")
	case it.Type != textar.TypeSymlink:
		return nil
	case !utf8.ValidString(it.Target):
		return errors.New("the link's target is not UTF-8; make the link again")
	case !path.IsAbs(it.Target) && strings.HasPrefix(path.Join(path.Dir(it.Name), it.Target)+"/", "../"):
		return errors.New("the link points above the top of the tree; give it an absolute target, which means the machine's root")
	}
	return nil
}

// Write writes the bundle, and tells progress, which may be nil, how many
// bytes of content it has read.
func (p *Packer) Write(w io.Writer, control textar.Control, progress func(done, total int64)) error {
	items := slices.Concat(p.files, p.entries)
	var done, total int64
	for _, it := range items {
		total += it.size
	}
	tw := textar.NewWriter(w, control)
	for _, it := range items {
		content, err := p.read(it)
		if err == nil {
			err = tw.WriteEntry(&it.Header, content)
		}
		if refusal, ok := errors.AsType[*textar.Error](err); ok {
			if refusal.Name == "" {
				return err // about the first line
			}
			err = errors.New(refusal.Msg)
		}
		if err != nil {
			return problem(it.origin, err)
		}
		if done += it.size; progress != nil {
			progress(done, total)
		}
	}
	return tw.Close()
}

func (p *Packer) read(it item) ([]byte, error) {
	if it.load == nil {
		return nil, nil
	}
	content, err := it.load()
	if err != nil {
		return nil, withoutPath(err)
	}
	isSigningKey := signing.HoldsSigningKey(content)
	if isSigningKey && !p.AllowSigningKeys {
		return nil, errors.New("holds a secret signing key; move it elsewhere, or pass --allow-signing-keys if the machine is meant to have it")
	}
	if isSigningKey || signing.HoldsOtherSecret(content) {
		p.warn(it.Name, "holds a secret key, and anything on a machine can read its user-data; encrypt the bundle with seal --to")
	}
	return content, nil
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
