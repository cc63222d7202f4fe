// Package proc runs one process the way that provisioning needs: it waits for
// the process and not for its pipes, kills its whole group when time is up, and
// lets what it leaves in the background live.
package proc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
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

// ErrNotInstalled says that a tool is not on [SearchPath].
var ErrNotInstalled = errors.New("not installed")

// maxQuoted is how many bytes of a tool's messages an error quotes.
const maxQuoted = 300

// A Tool is one run of a program of the running system, such as udevadm.
type Tool struct {
	Args  []string
	Stdin string
	// Stdout takes the standard output. If it is nil, that counts among the messages.
	Stdout io.Writer
	// Log, if set, takes the tool's messages when it has ended.
	Log io.Writer
}

// RunTool runs a tool in a fixed environment. If it fails, the error quotes the end
// of its messages. As with os/exec, naming the tool is left to the caller.
func RunTool(ctx context.Context, t Tool) error {
	program, found := LookPath(t.Args[0], OnHost)
	if !found {
		return ErrNotInstalled
	}
	var messages bytes.Buffer
	err := Run(ctx, Spec{
		Path: program, Args: t.Args, Dir: "/", Env: []string{"PATH=" + SearchPath, "LC_ALL=C.UTF-8"},
		Stdin: strings.NewReader(t.Stdin), Stdout: t.Stdout, Output: &messages,
	})
	text := strings.TrimSpace(messages.String())
	if t.Log != nil && text != "" {
		_, _ = fmt.Fprintln(t.Log, text) // a failing log is no reason to stop
	}
	if err == nil || text == "" {
		return err
	}
	// After a wrong option, the cause comes before a long summary of the right ones.
	if cause, _, found := strings.Cut(text, "\nUsage: "); found {
		text = cause
	}
	return fmt.Errorf("%w: %s", err, strings.Join(strings.Fields(text[max(0, len(text)-maxQuoted):]), " "))
}

// Output runs a [Tool] and returns its standard output.
func Output(ctx context.Context, args ...string) ([]byte, error) {
	var out bytes.Buffer
	err := RunTool(ctx, Tool{Args: args, Stdout: &out})
	return out.Bytes(), err
}
