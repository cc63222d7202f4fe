package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
)

// outputFile is where an authoring command puts its result: a path, or "-".
type outputFile struct {
	path string
	// private keeps the file from everyone but its owner.
	private bool
}

func (o outputFile) name() string {
	if o.path == "-" {
		return "stdout"
	}
	return inputName(o.path)
}

// existing describes the regular file that writing would replace, or is nil.
func (o outputFile) existing(c *console) fs.FileInfo {
	stdout, _ := c.out.(*os.File)
	return regularFile(o.path, stdout)
}

// check is called before any work. It refuses an output that is no file's name,
// or is one of the files that the command reads, under whatever name.
func (o outputFile) check(c *console, inputs ...string) error {
	if o.path == "" {
		return usagef("-o is empty; name a file, or - for standard output")
	}
	if isDir(o.path) {
		return usagef("%s: is a directory; give -o the name of a file", o.name())
	}
	out := o.existing(c)
	stdin, _ := c.in.(*os.File)
	for _, arg := range inputs {
		if in := regularFile(arg, stdin); out != nil && in != nil && os.SameFile(in, out) {
			return usagef("%s: %w", inputName(arg), pack.ErrOutputIsInput)
		}
	}
	return nil
}

// regularFile describes the file that an argument names. For "-" that is the
// one which the shell has opened as stream. It is nil for anything else.
func regularFile(arg string, stream *os.File) fs.FileInfo {
	info, err := os.Stat(arg)
	if arg == "-" {
		info, err = stream.Stat() // a nil file gives an error
	}
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	return info
}

// writeBytes stores all of data, or nothing if it fails. A file is replaced in
// one step, and keeps its mode and owner.
func (o outputFile) writeBytes(c *console, data []byte) error {
	old, err := os.Stat(o.path)
	switch {
	case o.path == "-", err == nil && isStream(c.out, old):
		_, err = c.out.Write(data)
	case errors.Is(err, fs.ErrNotExist):
		err = o.replace(c, o.path, nil, data)
	case err != nil:
	case !old.Mode().IsRegular():
		err = os.WriteFile(o.path, data, 0o600)
	default:
		var target string
		if target, err = filepath.EvalSymlinks(o.path); err == nil {
			err = o.replace(c, target, old, data)
		}
	}
	return o.failed(err)
}

// isStream reports whether w is open on file, as with -o /dev/stdout.
func isStream(w io.Writer, file fs.FileInfo) bool {
	f, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := f.Stat()
	return err == nil && os.SameFile(info, file)
}

// replace fills a file beside target and renames it. old is nil if there is no target yet.
func (o outputFile) replace(c *console, target string, old fs.FileInfo, data []byte) error {
	defer c.busy("writing " + o.name())()
	mode := fs.FileMode(0o666)
	if o.private || old != nil {
		mode = 0o600
	}
	dir, _ := filepath.Split(target)
	temp := dir + ".textar-" + rand.Text()
	defer tidyOnInterrupt(func() { os.Remove(temp) })()
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	defer os.Remove(temp)
	defer f.Close()

	if _, err := f.Write(data); err != nil {
		return err
	}
	if old != nil {
		keepOwner(f, old)
		if mode = old.Mode().Perm(); o.private {
			mode &= 0o700
		}
		_ = f.Chmod(mode) // some filesystems have no modes
	}
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(temp, target)
}

func (o outputFile) failed(err error) error {
	if err == nil {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	} else if linkErr, ok := errors.AsType[*os.LinkError](err); ok {
		err = linkErr.Err
	}
	return fmt.Errorf("%s: cannot write it: %w", o.name(), err)
}
