package acl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
)

// A letter's place in these strings is its number or its bit in an access
// control entry (RFC 7530, section 6.2.1). A colon marks a bit with no letter.
const (
	aceTypes = "ADUL"
	aceFlags = "fdniSFg"
	acePerms = "rwanNxDtT:::::::dcCoy"
)

const (
	typeAudit = 2 // and above: alarm

	flagInheritOnly = 0x08
	flagsInherit    = 0x0F
	flagsAudit      = 0x30
	flagGroup       = 0x40

	permDeleteChild = 0x40
)

// NFSv4 is a whole NFSv4 ACL.
type NFSv4 struct{ entries []ace }

type ace struct {
	kind, flags, perms uint32
	principal          string
}

// ParseNFSv4 reads entries in the syntax of nfs4_setfacl, such as
// "A::OWNER@:rwatTnNcCy" or "A:g:staff@example.org:RX". One string may hold
// several, between commas or tabs.
func ParseNFSv4(entries []string) (*NFSv4, error) {
	n := &NFSv4{}
	for i, item := range entries {
		specs := strings.FieldsFunc(item, func(r rune) bool { return r == ',' || r == '\t' })
		if len(specs) == 0 {
			specs = []string{""}
		}
		for _, spec := range specs {
			e, err := parseACE(strings.TrimSpace(spec))
			if err != nil {
				return nil, fmt.Errorf("aclnfsv4 item %d: %w", i+1, err)
			}
			n.entries = append(n.entries, e)
		}
	}
	return n, nil
}

func parseACE(spec string) (e ace, err error) {
	fields := strings.Split(spec, ":")
	if len(fields) != 4 {
		return e, errors.New(`not an entry; write type:flags:principal:permissions, as in "A::OWNER@:rw"`)
	}
	kind := strings.Index(aceTypes, fields[0])
	if kind < 0 || len(fields[0]) != 1 {
		return e, errors.New("the type must be A, D, U or L")
	}
	e.kind, e.principal = uint32(kind), fields[2]
	var ok bool
	if e.flags, ok = letterBits(fields[1], aceFlags); !ok {
		return e, errors.New("the flags must be among " + aceFlags)
	}
	if e.kind >= typeAudit && e.flags&flagsAudit == 0 {
		return e, errors.New("an audit or alarm entry needs the flag S or F")
	}
	if e.principal == "" || strings.ContainsFunc(e.principal, func(r rune) bool { return r < ' ' }) {
		return e, errors.New("the principal must be OWNER@, GROUP@, EVERYONE@, or a user or group")
	}
	if e.principal == "GROUP@" {
		e.flags |= flagGroup
	}
	perms := fields[3]
	for _, alias := range [...][2]string{{"R", "rtncy"}, {"W", "waDtTNcCy"}, {"X", "xtcy"}} {
		perms = strings.ReplaceAll(perms, alias[0], alias[1])
	}
	if e.perms, ok = letterBits(perms, acePerms); !ok {
		return e, errors.New("the permissions must be among rwaxdDtTnNcCoy, or the aliases R, W and X")
	}
	return e, nil
}

func letterBits(s, letters string) (bits uint32, ok bool) {
	for _, r := range s {
		i := strings.IndexRune(letters, r)
		if i < 0 {
			return 0, false
		}
		bits |= 1 << i
	}
	return bits, true
}

// Encode returns the value of system.nfs4_acl, which is the ACL in XDR. A file
// does not get what has meaning only for a directory.
func (n *NFSv4) Encode(isDir bool) []byte {
	be := binary.BigEndian
	b, count := make([]byte, 4), uint32(0)
	for _, e := range n.entries {
		if !isDir {
			// nfs4_setfacl would only clear the flag, and so grant what was
			// meant for heirs alone.
			if e.flags&flagInheritOnly != 0 {
				continue
			}
			e.flags &^= flagsInherit
			e.perms &^= permDeleteChild
		}
		for _, word := range [...]uint32{e.kind, e.flags, e.perms, uint32(len(e.principal))} {
			b = be.AppendUint32(b, word)
		}
		b = append(b, e.principal...)
		b = append(b, make([]byte, -len(b)&3)...)
		count++
	}
	be.PutUint32(b, count)
	return b
}
