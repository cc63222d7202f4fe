package archive

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path"
	"strings"

	"golang.org/x/crypto/blake2b"
)

const (
	ponzuMagic = "PONZU\x00"
	ponzuBlock = 4096
)

// Record types.
const (
	ponzuStart        = 0
	ponzuFile         = 1
	ponzuSymlink      = 2
	ponzuHardlink     = 3
	ponzuDirectory    = 4
	ponzuDictionary   = 5
	ponzuSpecial      = 126
	ponzuContinuation = 127
)

// Record flags.
const (
	ponzuHalf      = 1
	ponzuContinues = 2
)

func isPonzu(head []byte) bool { return bytes.HasPrefix(head, []byte(ponzuMagic)) }

type ponzuRecord struct {
	kind, flags uint64
	fields      []byte // CBOR, then padding
	body        []byte
}

type ponzuReader struct {
	c  *collector
	in cursor
	// These two last until the next Start of Archive record.
	prefix        string
	hasDictionary bool
}

func readPonzu(c *collector, data []byte) error {
	if !isPonzu(data) || len(data) > len(ponzuMagic) && data[len(ponzuMagic)] != ponzuStart {
		return errors.New("not a Ponzu archive: it does not begin with a Start of Archive record")
	}
	c.lastWins = true
	r := ponzuReader{c: c, in: cursor{rest: data}}
	for previous := ""; len(r.in.rest) > 0; {
		rec, err := r.record()
		isMember := ponzuFile <= rec.kind && rec.kind <= ponzuDirectory || rec.kind == ponzuSpecial
		if !isMember {
			if err == nil {
				err = r.control(rec)
			}
			if err != nil {
				return afterMember(previous, err)
			}
			continue
		}
		// Even a damaged record may say which member it is.
		f, fieldsErr := decodePonzuFile(rec.fields)
		err = cmp.Or(err, fieldsErr)
		var m Member
		if err == nil {
			m, err = r.member(rec, f)
		}
		if err != nil && f.Name == "" {
			return afterMember(previous, err)
		} else if err != nil {
			return inMember(f.Name, err)
		}
		if err := c.add(m); err != nil {
			return err
		}
		previous = f.Name
	}
	return nil
}

// record takes one record and checks its sum. With an error, it returns as
// much of the record as it could read.
func (r *ponzuReader) record() (rec ponzuRecord, err error) {
	block := r.in.take(ponzuBlock)
	if r.in.err != nil {
		return rec, r.in.err
	}
	if !isPonzu(block) {
		return rec, errors.New("a Ponzu record is damaged")
	}
	preamble := cursor{rest: block[len(ponzuMagic):]}
	rec.kind, rec.flags = preamble.bigEndian(1), preamble.bigEndian(2)
	blocks, modulo := preamble.bigEndian(8), preamble.bigEndian(2)
	sumStart := len(block) - len(preamble.rest)
	sum := preamble.take(blake2b.Size)
	rec.fields = preamble.rest

	switch {
	case modulo > ponzuBlock, rec.flags&ponzuHalf != 0 && (modulo > ponzuBlock/2 || blocks > 1):
		return rec, errWrongSize
	case rec.flags&ponzuHalf != 0:
		rec.fields = rec.fields[:len(rec.fields)-ponzuBlock/2]
		rec.body = block[ponzuBlock/2:][:modulo]
	case blocks > uint64(len(r.in.rest)/ponzuBlock):
		return rec, errCutShort
	case blocks > 0:
		rec.body = r.in.take(blocks * ponzuBlock)
		if modulo > 0 { // else the last block is full
			rec.body = rec.body[:(blocks-1)*ponzuBlock+modulo]
		}
	case modulo > 0:
		return rec, errWrongSize
	}
	if allZero(sum) {
		return rec, nil
	}
	h, err := blake2b.New512(nil)
	if err != nil {
		return rec, err
	}
	summed := pieces{block[:sumStart], make([]byte, len(sum)), rec.fields, rec.body}
	if !bytes.Equal(summed.sum(h), sum) {
		return rec, errChecksum
	}
	return rec, nil
}

// body returns a record's data, and that of the blocks that continue it.
func (r *ponzuReader) body(rec ponzuRecord) (pieces, error) {
	body := pieces{rec.body}
	for rec.flags&ponzuContinues != 0 {
		var err error
		if rec, err = r.record(); err != nil {
			return nil, err
		}
		if rec.kind != ponzuContinuation {
			return nil, errors.New("its continuation block is missing")
		}
		body = append(body, rec.body)
	}
	return body, nil
}

// control handles a record that is not a member.
func (r *ponzuReader) control(rec ponzuRecord) error {
	if rec.kind == ponzuStart {
		return r.start(rec)
	}
	if rec.kind == ponzuContinuation {
		return errors.New("a continuation block follows nothing that continues")
	}
	if err := r.c.count(); err != nil {
		return err
	}
	body, err := r.body(rec)
	switch {
	case err != nil:
		return err
	case rec.kind == ponzuDictionary:
		if err := r.c.spend(body.Size()); err != nil {
			return fmt.Errorf("with its zstd dictionary, it %w", err)
		}
		r.hasDictionary = true
		return r.c.decoders.useDictionary(body.join())
	case rec.kind > ponzuContinuation:
		r.c.warn("a record of type %d, which is some writer's own, is left out", rec.kind)
		return nil
	}
	return fmt.Errorf("record type %d is unknown", rec.kind)
}

func (r *ponzuReader) start(rec ponzuRecord) error {
	version, prefix, err := decodePonzuStart(rec.fields)
	if err != nil {
		return err
	}
	if version > 1 {
		return fmt.Errorf("version %d of Ponzu is not supported", version)
	}
	if r.prefix = strings.TrimLeft(prefix, "/"); r.prefix != "" {
		if r.prefix, err = forwardPath(r.prefix); err != nil {
			return fmt.Errorf("the archive's prefix %w", err)
		}
	}
	if r.hasDictionary {
		r.hasDictionary = false
		return r.c.decoders.useDictionary(nil)
	}
	return nil
}

// forwardPath cleans a path, which in Ponzu may hold ".." as long as it never
// climbs above where it began.
func forwardPath(name string) (string, error) {
	if name != "" {
		name = path.Clean(name)
	}
	return cleanName(name, 0)
}

func (r *ponzuReader) member(rec ponzuRecord, f ponzuFields) (Member, error) {
	m := f.Member
	if err := r.c.count(); err != nil {
		return m, err
	}
	name, err := forwardPath(m.Name)
	if err != nil {
		return m, fmt.Errorf("its name %w", err)
	}
	m.Name = path.Join(r.prefix, name)
	body, err := r.body(rec)
	if err != nil {
		return m, err
	}
	if f.hasUnsupported {
		r.c.warn("member %s: its SELinux label, capabilities or Windows ACL are left out", quote(m.Name))
	}
	switch rec.kind {
	case ponzuFile:
		m.Content, err = r.content(body, f.compression)
		return m, err
	case ponzuDirectory:
		m.Kind = Dir
	case ponzuSymlink:
		m.Kind, m.Target = Symlink, f.link
	case ponzuHardlink:
		target, err := forwardPath(f.link)
		if err != nil {
			return m, errOutsideLink
		}
		m.Kind, m.Target = Hardlink, path.Join(r.prefix, target)
	case ponzuSpecial:
		m.Kind = Special
	}
	if body.Size() > 0 {
		return m, errDirContent
	}
	return m, nil
}

func (r *ponzuReader) content(body pieces, method uint64) (pieces, error) {
	if method == 0 || body.Size() == 0 {
		return body, r.c.spend(body.Size())
	}
	// For Brotli the specification says 2, and its author's writer 3.
	open := map[uint64]compression{1: openZstd, 2: openBrotli, 3: openBrotli}[method]
	if open == nil {
		return nil, fmt.Errorf("compression type %d is unknown", method)
	}
	return r.c.decompress(open, body.join(), unknownSize)
}
