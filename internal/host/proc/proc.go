// Package proc runs one process the way that provisioning needs: it waits for
// the process and not for its pipes, kills its whole group when time is up, and
// lets what it leaves in the background live.
package proc

import (
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
)

// SearchPath is the PATH of every process, whatever the agent's own is.
const SearchPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// Spec describes a process.
type Spec struct {
	Path   string // as seen under Chroot
	Args   []string
	Env    []string
	Dir    string
	Chroot string

	Stdin  io.Reader // nil is empty
	Output io.Writer // takes both streams
	Stdout io.Writer // if set, takes the standard output instead
	// Afterwards, if set, takes what background processes write later.
	Afterwards *os.File
}

// LookPath returns the absolute path of a program on [SearchPath]. A name with a
// slash is taken as a path. The test is given paths without the leading slash.
func LookPath(program string, executable func(name string) bool) (string, bool) {
	dirs := SearchPath
	if strings.Contains(program, "/") {
		dirs = "/"
	}
	for dir := range strings.SplitSeq(dirs, ":") {
		if name := path.Join(dir, program); executable(name[1:]) {
			return name, true
		}
	}
	return "", false
}

// In returns the test for [LookPath] that looks at a root.
func In(root fs.FS) func(name string) bool {
	return func(name string) bool {
		info, err := fs.Stat(root, name)
		return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
	}
}

// OnHost is the test for [LookPath] that looks at the running system.
func OnHost(name string) bool { return In(os.DirFS("/"))(name) }
