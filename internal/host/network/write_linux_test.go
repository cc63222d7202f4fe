package network

import (
	"os"
	"path/filepath"
	"testing"
)

func TestWrite(t *testing.T) {
	dir := t.TempDir()
	write := func(want bool, files ...File) {
		t.Helper()
		if changed, err := (&Plan{Files: files}).Write(dir); err != nil || changed != want {
			t.Fatalf("Write gives %v, %v", changed, err)
		}
	}
	file, link := File{Path: "etc/a/file", Content: []byte("x"), Mode: 0o600}, File{Path: "etc/b/link", Target: "/nowhere"}
	write(true, file, link)
	write(false, file, link)
	if info, err := os.Stat(filepath.Join(dir, file.Path)); err != nil || info.Mode() != 0o600 || info.Size() != 1 {
		t.Errorf("the file is %v, %v", info, err)
	}
	write(true, File{Path: link.Path, Remove: true})
	if _, err := os.Lstat(filepath.Join(dir, link.Path)); err == nil {
		t.Error("the link remains")
	}
}
