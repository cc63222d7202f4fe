package proc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
)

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
	return fmt.Errorf("%w: %s", err, strings.Join(strings.Fields(text[max(0, len(text)-maxQuoted):]), " "))
}

// Output runs a [Tool] and returns its standard output.
func Output(ctx context.Context, args ...string) ([]byte, error) {
	var out bytes.Buffer
	err := RunTool(ctx, Tool{Args: args, Stdout: &out})
	return out.Bytes(), err
}
