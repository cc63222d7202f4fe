// Package acl turns access control lists, as people write them for setfacl and
// nfs4_setfacl, into the extended attributes that Linux keeps them in.
//
// An error says which item is wrong, and does not quote it.
package acl

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Resolver looks up the names in an ACL. It is not asked about numbers.
type Resolver interface {
	UserID(name string) (uint32, error)
	GroupID(name string) (uint32, error)
}

// The layout of system.posix_acl_*, from linux/posix_acl.h and
// linux/posix_acl_xattr.h. The tags are in the order that the kernel demands.
const (
	posixVersion = 2
	noID         = math.MaxUint32

	tagOwner       = 0x01
	tagUser        = 0x02
	tagOwningGroup = 0x04
	tagGroup       = 0x08
	tagMask        = 0x10
	tagOther       = 0x20

	permRead    = 4
	permWrite   = 2
	permExecute = 1
)

// Posix is a list of changes to a POSIX.1e ACL.
type Posix struct{ entries []posixEntry }

type posixEntry struct {
	isDefault bool
	tag       uint16
	name      string // of a tagUser or tagGroup entry that is not given by id
	id        uint32
	perm      uint16
	search    bool // "X": execute, if this is a directory or someone may already
}

// ParsePosix reads entries in the syntax of setfacl -m, such as "u:alice:rw"
// or "default:group:staff:r-x". One string may hold several, between commas.
func ParsePosix(entries []string) (*Posix, error) {
	p := &Posix{}
	for i, item := range entries {
		// getfacl follows an entry with a comment when the mask limits it.
		item, _, _ = strings.Cut(item, "#")
		for text := range strings.SplitSeq(strings.TrimSuffix(strings.TrimSpace(item), ","), ",") {
			e, err := parsePosixEntry(text)
			if err != nil {
				return nil, fmt.Errorf("aclposix1e item %d: %w", i+1, err)
			}
			p.entries = append(p.entries, e)
		}
	}
	return p, nil
}

func parsePosixEntry(text string) (posixEntry, error) {
	e := posixEntry{id: noID}
	fields := strings.Split(text, ":")
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	if len(fields) > 2 && (fields[0] == "d" || fields[0] == "default") {
		e.isDefault, fields = true, fields[1:]
	}
	if len(fields) == 2 {
		switch fields[0] {
		case "m", "mask", "o", "other":
			fields = []string{fields[0], "", fields[1]}
		case "u", "user", "g", "group":
		default:
			fields = []string{"user", fields[0], fields[1]}
		}
	}
	bad := errors.New(`not an entry; write it as for setfacl, as in "user:alice:rw-", "group::r", "mask::r" or "default:other::-"`)
	if len(fields) != 3 {
		return e, bad
	}
	who := fields[1]
	switch kind := fields[0]; {
	case kind == "u" || kind == "user":
		e.tag = tagOwner
	case kind == "g" || kind == "group":
		e.tag = tagOwningGroup
	case (kind == "m" || kind == "mask") && who == "":
		e.tag = tagMask
	case (kind == "o" || kind == "other") && who == "":
		e.tag = tagOther
	default:
		return e, bad
	}
	if who != "" {
		e.tag <<= 1 // from the owner to a user, or from the owning group to a group
		if err := e.setQualifier(who); err != nil {
			return e, err
		}
	}
	return e, e.setPerm(fields[2])
}

func (e *posixEntry) setQualifier(who string) error {
	if strings.Trim(who, "-0123456789") != "" {
		e.name = unescape(who)
		return nil
	}
	// setfacl would read a leading zero as octal.
	id, err := strconv.ParseUint(who, 10, 32)
	if err != nil || id == noID || len(who) > 1 && who[0] == '0' {
		return errors.New("an id must be from 0 to 4294967294, with no leading zero")
	}
	e.id = uint32(id)
	return nil
}

// unescape undoes getfacl's escapes, such as \040 for a space.
func unescape(s string) string {
	var b strings.Builder
	for i := 0; i < len(s); i++ {
		c := s[i]
		if strings.HasPrefix(s[i:], `\\`) {
			i++
		} else if c == '\\' && i+3 < len(s) {
			if n, err := strconv.ParseUint(s[i+1:i+4], 8, 8); err == nil {
				c, i = byte(n), i+3
			}
		}
		b.WriteByte(c)
	}
	return b.String()
}

func (e *posixEntry) setPerm(s string) error {
	if n, err := strconv.ParseUint(s, 8, 3); err == nil {
		e.perm = uint16(n)
		return nil
	}
	bad := errors.New(`the permissions must be made of "r", "w", "x", "X" and "-", or be one octal digit`)
	for i, c := range s {
		switch {
		case c == '-':
		case strings.ContainsRune(s[:i], c):
			return bad
		case c == 'r':
			e.perm |= permRead
		case c == 'w':
			e.perm |= permWrite
		case c == 'x':
			e.perm |= permExecute
		case c == 'X':
			e.search = true
		default:
			return bad
		}
	}
	if s == "" {
		return bad
	}
	return nil
}

// HasDefault reports whether there are default entries, which only a directory can have.
func (p *Posix) HasDefault() bool {
	return slices.ContainsFunc(p.entries, func(e posixEntry) bool { return e.isDefault })
}

// Encode returns the values of system.posix_acl_access and
// system.posix_acl_default that setfacl -m would leave on a file of the given
// mode with no ACL, and the mode that the file then shows. A nil value means
// that the attribute is not needed.
func (p *Posix) Encode(mode fs.FileMode, r Resolver) (access, def []byte, newMode fs.FileMode, err error) {
	if p.HasDefault() && !mode.IsDir() {
		return nil, nil, 0, errors.New("aclposix1e has default entries, which only a directory can have; remove them")
	}
	own := table{
		{tagOwner, noID}:       uint16(mode >> 6 & 7),
		{tagOwningGroup, noID}: uint16(mode >> 3 & 7),
		{tagOther, noID}:       uint16(mode & 7),
	}
	inherited := table{}
	for _, e := range p.entries {
		if e.name != "" {
			lookup := r.UserID
			if e.tag == tagGroup {
				lookup = r.GroupID
			}
			if e.id, err = lookup(e.name); err != nil {
				return nil, nil, 0, fmt.Errorf("aclposix1e: %w", err)
			}
		}
		if e.search && (mode.IsDir() || own.anyExecute()) {
			e.perm |= permExecute
		}
		if e.isDefault {
			inherited[subject{e.tag, e.id}] = e.perm
		} else {
			own[subject{e.tag, e.id}] = e.perm
		}
	}
	if len(inherited) > 0 {
		for _, tag := range [...]uint16{tagOwner, tagOwningGroup, tagOther} {
			if _, ok := inherited[subject{tag, noID}]; !ok {
				inherited[subject{tag, noID}] = own[subject{tag, noID}]
			}
		}
		inherited.addMask()
		def = inherited.encode()
	}
	own.addMask()
	group, extended := own[subject{tagMask, noID}]
	if extended {
		access = own.encode()
	} else {
		group = own[subject{tagOwningGroup, noID}]
	}
	perm := own[subject{tagOwner, noID}]<<6 | group<<3 | own[subject{tagOther, noID}]
	return access, def, mode&^fs.ModePerm | fs.FileMode(perm), nil
}

type subject struct {
	tag uint16
	id  uint32
}

// table is a whole ACL: the permissions of each subject.
type table map[subject]uint16

func (t table) anyExecute() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(t)), func(perm uint16) bool { return perm&permExecute != 0 })
}

// addMask gives an ACL with named entries and no mask the one that hides nothing.
func (t table) addMask() {
	if _, given := t[subject{tagMask, noID}]; given || len(t) == 3 {
		return
	}
	var mask uint16
	for s, perm := range t {
		if s.tag != tagOwner && s.tag != tagOther {
			mask |= perm
		}
	}
	t[subject{tagMask, noID}] = mask
}

func (t table) encode() []byte {
	le := binary.LittleEndian
	b := le.AppendUint32(nil, posixVersion)
	for _, s := range slices.SortedFunc(maps.Keys(t), func(a, b subject) int {
		return cmp.Or(cmp.Compare(a.tag, b.tag), cmp.Compare(a.id, b.id))
	}) {
		b = le.AppendUint32(le.AppendUint16(le.AppendUint16(b, s.tag), t[s]), s.id)
	}
	return b
}
