package acl

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func xattr(t *testing.T, path, name string) []byte {
	buf := make([]byte, 1024)
	n, err := syscall.Getxattr(path, name, buf)
	switch {
	case errors.Is(err, syscall.ENODATA):
		return nil
	case errors.Is(err, syscall.EOPNOTSUPP):
		testenv.Missing(t, "this test needs a temporary directory that can hold ACLs")
	case err != nil:
		t.Fatal(err)
	}
	return buf[:n]
}

func TestPosixAgreesWithSetfacl(t *testing.T) {
	setfacl := testenv.NeedTool(t, "setfacl")
	dir := t.TempDir()
	xattr(t, dir, "system.posix_acl_access")
	r := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	for i := range 200 {
		path, mode := filepath.Join(dir, strconv.Itoa(i)), fs.FileMode(r.Uint32N(0o1000))
		create, scope := func() error { return os.WriteFile(path, nil, 0) }, []string{""}
		if i%2 == 0 {
			mode |= fs.ModeDir
			create, scope = func() error { return os.Mkdir(path, 0) }, []string{"", "d:", "default:"}
		} else if i%4 == 1 {
			mode &^= 0o111
		}
		if err := errors.Join(create(), os.Chmod(path, mode)); err != nil {
			t.Fatal(err)
		}
		var entries []string
		for range 1 + r.IntN(5) {
			entries = append(entries, pick(scope...)+
				pick("u::", "user:root:", "u:7:", "7:", "g::", "group:root:", "g:9:", "m::", "mask:", "o::", "other:")+
				pick("r", "rw-", "xwr", "-", "0", "5", "rX", "X"))
		}
		if out, err := testenv.Command(t, setfacl, "-m", strings.Join(entries, ","), path).CombinedOutput(); err != nil {
			t.Fatalf("setfacl %q: %s", entries, out)
		}
		info, err1 := os.Stat(path)
		p, err2 := ParsePosix(entries)
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
		access, def, newMode, err := p.Encode(mode, names{})
		wantAccess, wantDef := xattr(t, path, "system.posix_acl_access"), xattr(t, path, "system.posix_acl_default")
		if err != nil || newMode != info.Mode() || !bytes.Equal(access, wantAccess) || !bytes.Equal(def, wantDef) {
			t.Errorf("%q on %v: %v\n got %v %x %x\nwant %v %x %x", entries, mode, err, newMode, access, def, info.Mode(), wantAccess, wantDef)
		}
		if err := os.Chmod(path, 0o700); err != nil { // or it could not be removed
			t.Fatal(err)
		}
	}
}
