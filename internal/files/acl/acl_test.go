package acl

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

var errUnknown = errors.New("unknown")

// names knows root, and a user and a group that share a name but not an id.
type names struct{}

func (names) UserID(name string) (uint32, error)  { return lookup(name, 1000) }
func (names) GroupID(name string) (uint32, error) { return lookup(name, 2000) }

func lookup(name string, id uint32) (uint32, error) {
	switch name {
	case "root":
		return 0, nil
	case "a b":
		return id, nil
	}
	return 0, errUnknown
}

func unspaced(s string) string { return strings.ReplaceAll(s, " ", "") }

func TestPosix(t *testing.T) {
	p, err := ParsePosix([]string{`group:a\040b:r-x  #effective:r--`, "u:a b:6"})
	if err != nil {
		t.Fatal(err)
	}
	access, def, mode, err := p.Encode(0o600|fs.ModeSetgid, names{})
	want := unspaced("02000000 01000600ffffffff 02000600e8030000 04000000ffffffff 08000500d0070000 10000700ffffffff 20000000ffffffff")
	if err != nil || hex.EncodeToString(access) != want || def != nil || mode != 0o670|fs.ModeSetgid {
		t.Errorf("got %x, %x, %v, %v", access, def, mode, err)
	}
}

func TestPosixErrors(t *testing.T) {
	for _, entry := range []string{"", "SECRET", "u:SECRET", "u:SECRET:", "u:SECRET:rr", "u:SECRET:8", "o:SECRET:r", "x::r", "u:-1:r", "u:010:r", "u:4294967295:r", "u:a:r:w"} {
		if _, err := ParsePosix([]string{"o::r", entry}); err == nil || !strings.Contains(err.Error(), "item 2") || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q: got %v", entry, err)
		}
	}
	p, _ := ParsePosix([]string{"d:u:stranger:r"})
	if _, _, _, err := p.Encode(0o644, names{}); err == nil || !strings.Contains(err.Error(), "only a directory") {
		t.Errorf("default entries on a file: got %v", err)
	}
	if _, _, _, err := p.Encode(fs.ModeDir, names{}); !errors.Is(err, errUnknown) {
		t.Errorf("an unknown user: got %v", err)
	}
}

func TestNFSv4(t *testing.T) {
	n, err := ParseNFSv4([]string{"A:fd:GROUP@:W", "D:fi:a@b:do"})
	if err != nil {
		t.Fatal(err)
	}
	for isDir, want := range map[bool]string{
		true:  "00000002 00000000 00000043 001601d6 00000006 47524f5550400000 00000001 00000009 00090000 00000003 61406200",
		false: "00000001 00000000 00000040 00160196 00000006 47524f5550400000",
	} {
		if got := hex.EncodeToString(n.Encode(isDir)); got != unspaced(want) {
			t.Errorf("directory %v: got %s", isDir, got)
		}
	}
	for _, entry := range []string{"", "A::SECRET", "AD::SECRET:r", "::SECRET:r", "A:z:SECRET:r", "A:::r", "A::SECRET:z", "U::SECRET:r"} {
		if _, err := ParseNFSv4([]string{entry}); err == nil || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q: got %v", entry, err)
		}
	}
}

// nfs4_setfacl prints an ACL in its plainest form, which must encode the same.
func TestNFSv4AgreesWithSetfacl(t *testing.T) {
	tool := testenv.NeedTool(t, "nfs4_setfacl")
	const spec = "A:fdn:GROUP@:RD,A::a@b:Wdo\tU:SF:EVERYONE@:X,D:g:staff@b:rwaxdDtTnNcCoy"
	dir := t.TempDir()
	file := filepath.Join(dir, "f")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{dir, file} {
		out, err := testenv.Command(t, tool, "--test", "-s", spec, path).Output()
		if err != nil {
			t.Fatal(err)
		}
		ours, err1 := ParseNFSv4([]string{spec})
		theirs, err2 := ParseNFSv4(strings.Fields(string(out)))
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
		if got, want := ours.Encode(path == dir), theirs.Encode(true); string(got) != string(want) {
			t.Errorf("got %x, want %x for\n%s", got, want, out)
		}
	}
}
