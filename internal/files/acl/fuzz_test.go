package acl

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io/fs"
	"slices"
	"testing"
)

// listPosix checks an attribute as the kernel does, and lists it as getfacl does.
func listPosix(t *testing.T, prefix string, attr []byte) (entries []string) {
	if attr == nil {
		return nil
	}
	le := binary.LittleEndian
	if len(attr)%8 != 4 || le.Uint32(attr) != posixVersion {
		t.Fatalf("%x is badly framed", attr)
	}
	kinds := map[uint16]string{tagOwner: "u", tagUser: "u", tagOwningGroup: "g", tagGroup: "g", tagMask: "m", tagOther: "o"}
	var tags uint16
	var last uint64
	for e := range slices.Chunk(attr[4:], 8) {
		tag, perm, id := le.Uint16(e), le.Uint16(e[2:]), le.Uint32(e[4:])
		named, order, who := tag == tagUser || tag == tagGroup, uint64(tag)<<32|uint64(id), ""
		if order <= last || perm > 7 || named == (id == noID) {
			t.Fatalf("%x has the bad entry %x", attr, e)
		}
		if named {
			who = fmt.Sprint(id)
		}
		tags, last = tags|tag, order
		entries = append(entries, fmt.Sprintf("%s%s:%s:%d", prefix, kinds[tag], who, perm))
	}
	const base = tagOwner | tagOwningGroup | tagOther
	if tags&base != base || tags != base && tags&tagMask == 0 {
		t.Fatalf("%x lacks an entry", attr)
	}
	return entries
}

// FuzzPosix checks that the kernel would take the result, and that listing it
// and setting it again gives the same.
func FuzzPosix(f *testing.F) {
	for _, seed := range []string{`d:u:a\040b:rX,m::0,g:7:w`, "user::rwx,group::r-x,other::---", "root:rw #effective:r", "default:o:r,", "mask:7"} {
		f.Add(seed, uint16(0o750), true)
		f.Add(seed, uint16(0o600), false)
	}
	f.Fuzz(func(t *testing.T, text string, perm uint16, isDir bool) {
		mode := fs.FileMode(perm).Perm() | fs.ModeSetgid
		if isDir {
			mode |= fs.ModeDir
		}
		p, err := ParsePosix([]string{text})
		if err != nil {
			return
		}
		access, def, shown, err := p.Encode(mode, names{})
		if err != nil {
			return
		}
		if shown&^fs.ModePerm != mode&^fs.ModePerm || (def != nil) != p.HasDefault() {
			t.Fatalf("got %x, %v", def, shown)
		}
		if p, err = ParsePosix(append(listPosix(t, "", access), listPosix(t, "d:", def)...)); err != nil {
			t.Fatal(err)
		}
		if a, d, m, err := p.Encode(shown, names{}); err != nil || !bytes.Equal(a, access) || !bytes.Equal(d, def) || m != shown {
			t.Fatalf("%x, %x, %v became %x, %x, %v, %v", access, def, shown, a, d, m, err)
		}
	})
}

func decodeNFSv4(t *testing.T, attr []byte) (entries []ace) {
	word := func() (n uint32) {
		n, attr = binary.BigEndian.Uint32(attr), attr[4:]
		return n
	}
	for range word() {
		e, size := ace{kind: word(), flags: word(), perms: word()}, word()
		e.principal, attr = string(attr[:size]), attr[(size+3)&^3:]
		entries = append(entries, e)
	}
	if len(attr) > 0 {
		t.Fatalf("%x is left over", attr)
	}
	return entries
}

// FuzzNFSv4 checks that the XDR holds the entries, with only defined bits, and
// that a file inherits nothing.
func FuzzNFSv4(f *testing.F) {
	for _, seed := range []string{"A:fd:OWNER@:RWX,U:S:a@b:d", "D:g:staff@example.org:waD\tA::EVERYONE@:rtncy", "A:fdi:GROUP@:x", "L:F:é:"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := ParseNFSv4([]string{text})
		if err != nil {
			return
		}
		const definedPerms = 0x1F01FF
		got := decodeNFSv4(t, n.Encode(true))
		if !slices.Equal(got, n.entries) || slices.ContainsFunc(got, func(e ace) bool {
			return e.kind > 3 || e.flags > 0x7F || e.perms&^definedPerms != 0 || e.principal == ""
		}) {
			t.Fatalf("%+v became %+v", n.entries, got)
		}
		for _, e := range decodeNFSv4(t, n.Encode(false)) {
			if e.flags&flagsInherit != 0 || e.perms&permDeleteChild != 0 {
				t.Fatalf("a file has %+v", e)
			}
		}
	})
}
