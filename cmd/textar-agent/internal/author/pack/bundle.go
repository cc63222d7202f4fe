package pack

import (
	"bytes"
	"errors"
	"sort"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
	"github.com/textaragent/textar-agent/textar"
)

// A Bundle is a packed bundle in memory, which knows where its entries came from.
type Bundle struct {
	*textar.Bundle
	// Private is set if it holds a file that not everyone may read.
	Private bool
	// SecretHolders are the entries that hold an SSH, TLS or age secret key.
	SecretHolders []*textar.Entry

	pending []pendingEntry // one for each entry
}

// A Place is a line of a file that was packed.
type Place struct {
	// File is a path as the user gave it. For a member of an archive or an
	// encoded part of a MIME message, it is "user-data (setup.sh)".
	File string
	// Line counts from 1. It is 0 for the file as a whole.
	Line int
}

// Source returns where a line of an entry's content came from. The line counts
// from 1, and 0 stands for the entry as a whole.
func (b *Bundle) Source(e *textar.Entry, contentLine int) Place {
	i := b.EntryAt(e.Line)
	switch {
	case i < 0:
		return Place{}
	case contentLine == 0 && b.pending[i].linesBefore > 0:
		contentLine = 1 // the start of a part is a better guide than its whole file
	case contentLine == 0:
		return Place{File: b.pending[i].origin}
	}
	return Place{b.pending[i].origin, b.pending[i].linesBefore + contentLine}
}

// SourceOfLine returns where a line of the bundle came from. It returns the
// zero Place for the bundle's own first line.
func (b *Bundle) SourceOfLine(line int) Place {
	i := b.EntryAt(line)
	if i < 0 {
		return Place{}
	}
	e := b.Entries[i]
	if e.Encoding == textar.Base64 {
		return b.Source(e, 0)
	}
	return b.Source(e, line-e.Line)
}

// EntryAt returns the index of the entry that holds a line of the bundle, or -1.
func (b *Bundle) EntryAt(line int) int {
	return sort.Search(len(b.Entries), func(i int) bool { return b.Entries[i].Line > line }) - 1
}

// Bundle reads the content of all that was gathered, and makes the bundle. It
// tells progress, which may be nil, how many bytes it has read.
func (p *Packer) Bundle(control textar.Control, progress func(done, total int64)) (*Bundle, error) {
	pending, err := p.merge()
	if err != nil {
		return nil, err
	}
	b := &Bundle{pending: pending}
	var done, total int64
	for _, entry := range pending {
		total += entry.size
		b.Private = b.Private || entry.private
	}
	// Room for base64, the headers and a signature, so that nothing is copied.
	var out bytes.Buffer
	out.Grow(int(min(total/5*7, MaxSize)) + 200*len(pending) + 4096)
	w := textar.NewWriter(&out, control)
	var secretHolders []int
	for i, entry := range pending {
		content, err := p.read(entry)
		if signing.HoldsOtherSecret(content) {
			secretHolders = append(secretHolders, i)
		}
		if err == nil {
			err = w.WriteEntry(&entry.Header, content)
		}
		if refusal, ok := errors.AsType[*textar.Error](err); ok {
			if refusal.Name == "" {
				return nil, err // about the first line
			}
			err = errors.New(refusal.Msg)
		}
		if err != nil {
			return nil, problem(entry.origin, err)
		}
		if done += entry.size; progress != nil {
			progress(done, total)
		}
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	if b.Bundle, err = textar.Parse(out.Bytes(), 0); err != nil {
		return nil, err
	}
	for _, i := range secretHolders {
		b.SecretHolders = append(b.SecretHolders, b.Entries[i])
	}
	return b, nil
}

func (p *Packer) read(entry pendingEntry) ([]byte, error) {
	if entry.load == nil {
		return nil, nil
	}
	content, err := entry.load()
	if err != nil {
		return nil, withoutPath(err)
	}
	if !entry.verbatim {
		content = tidy(entry.Type, content)
	}
	isSigningKey := signing.HoldsSigningKey(content)
	if isSigningKey && !p.AllowSigningKeys {
		return nil, errors.New("holds a secret signing key; move it elsewhere, --exclude it, or pass --allow-signing-keys if the machine is meant to have it")
	}
	if isSigningKey || signing.HoldsOtherSecret(content) {
		p.warn(entry.Name, "holds a secret key, and anything on a machine can read its user-data; encrypt the bundle with seal --to")
	}
	return content, nil
}
