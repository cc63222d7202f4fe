//go:build linux

package metastore

import (
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

// binarySample holds the same record as sample.
const binarySample = binaryHeader + "./a é+\x00app\x00staff\x00" +
	"\xc0\x2e\x32\x66\x00\x00\x00\x00" + "\x15\xcd\x5b\x07\x00\x00\x00\x00" + "\xe8\x85" + "\x02\x00\x00\x00" +
	"user.a\x00\x02\x00\x00\x00\x00%" + "user.empty\x00\x00\x00\x00\x00"

func TestBothVersionsReadAlike(t *testing.T) {
	want, err := parse(sample)
	check(t, err)
	if got, err := parse(binarySample); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v, want %+v", got, err, want)
	}
}

func TestBinaryCutAnywhere(t *testing.T) {
	for n := len(signature); n < len(binarySample); n++ {
		if _, err := parse(binarySample[:n]); err == nil && n != len(binaryHeader) {
			t.Errorf("accepted the first %d bytes", n)
		}
	}
}

// metastore saves a tree, the tree is spoilt, and the agent puts it right.
func TestWhatMetastoreSaves(t *testing.T) {
	program := testenv.NeedTool(t, "metastore")
	testenv.NeedRoot(t)
	a := newAgent(t)
	srv, saved := filepath.Join(a.Root, "srv"), filepath.Join(t.TempDir(), "metadata")
	dir, file := filepath.Join(srv, "a dir"), filepath.Join(srv, "a dir", "é\n")
	check(t, os.Mkdir(filepath.Join(a.Root, "etc"), 0o755), os.Mkdir(dir, 0o700), os.WriteFile(file, nil, 0o640))
	for _, name := range []string{"etc/passwd", "etc/group"} {
		data, err := os.ReadFile("/" + name)
		check(t, err, os.WriteFile(filepath.Join(a.Root, name), data, 0o644))
	}
	then := time.Unix(1714564800, 123456789)
	check(t, os.Chown(file, 1, 1), os.Lchown(filepath.Join(srv, "link"), 1, 1), os.Chmod(dir, fs.ModeSticky|0o770), os.Chtimes(file, then, then))
	if err := syscall.Setxattr(file, "user.a", []byte("\x00\xff\r\n"), 0); err != nil {
		testenv.Missing(t, "this test needs a filesystem with extended attributes")
	}
	metastore := func(args ...string) string {
		cmd := testenv.Command(t, program, append(args, "--file", saved)...)
		cmd.Dir = srv
		out, err := cmd.CombinedOutput()
		check(t, err)
		return string(out)
	}
	metastore("--save")
	check(t, os.Chown(file, 0, 0), os.Lchown(filepath.Join(srv, "link"), 0, 0), os.Chmod(dir, 0o755), os.Chmod(file, 0o644),
		os.Chtimes(file, time.Now(), time.Now()), syscall.Removexattr(file, "user.a"))
	if metastore("--compare", "--mtime") == "" {
		t.Fatal("metastore sees no difference in the spoilt tree")
	}

	content, err := os.ReadFile(saved)
	check(t, err)
	_, err = a.Apply(t.Context(), "b.textar", agenttest.Bundle(t,
		agenttest.Entry{Header: textar.Header{Name: ".metadata", Type: "text/x-metastore; dest=/srv"}, Content: string(content)}))
	check(t, err)
	if differences := metastore("--compare", "--mtime"); differences != "" {
		t.Errorf("metastore still sees:\n%s", differences)
	}
}
