package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/textar"
)

// packInputs makes an unsigned bundle in memory, of INPUT arguments and of
// entries whose types are given. Afterwards p holds its warnings and notes.
// The error names every input that is at fault, and carries an exit code.
func (c *console) packInputs(ctx context.Context, p *pack.Packer, inputs []string, entries []pack.Entry, control textar.Control) (*pack.Bundle, error) {
	var problems []error
	for _, arg := range inputs {
		problems = append(problems, c.addInput(ctx, p, arg))
	}
	if err := errors.Join(append(problems, packFailure(p.AddEntries(entries)))...); err != nil {
		return nil, err
	}
	bar := c.progress("packing")
	defer bar.clear()
	bundle, err := p.Bundle(control, bar.update)
	return bundle, packFailure(err)
}

func (c *console) addInput(ctx context.Context, p *pack.Packer, arg string) error {
	var info fs.FileInfo
	name := arg
	if arg == "-" || fetch.IsURL(arg) {
		name = inputName(arg)
	} else {
		info, _ = os.Stat(arg) // reading it reports the error
	}
	if info != nil && info.IsDir() {
		defer c.busy("listing " + inputName(arg))()
		return packFailure(p.AddDir(arg))
	}
	if info != nil && !info.Mode().IsRegular() {
		info = nil
	}
	data, err := c.readInput(ctx, arg, pack.MaxSize)
	if err != nil {
		if exitCode(err) == exitMalformed {
			err = withExit(exitMalformed, fmt.Errorf("%s: larger than 1 GiB, which is too much for a bundle; have a script download it", inputName(arg)))
		}
		return err
	}
	defer c.busy("reading " + inputName(arg))()
	err = p.AddFile(name, data, info)
	if bad, ok := errors.AsType[*pack.ArchiveError](err); ok {
		return malformedBundle(arg, bad.Err)
	}
	return packFailure(err)
}

// packFailure gives an error of the packer its exit code.
func packFailure(err error) error {
	if _, unreadable := errors.AsType[syscall.Errno](err); unreadable || err == nil {
		return err
	}
	if errors.Is(err, pack.ErrOutputIsInput) {
		return withExit(exitUsage, err)
	}
	return withExit(exitMalformed, err)
}
