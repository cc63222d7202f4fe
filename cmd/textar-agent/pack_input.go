package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/textar"
)

// pack checks the command line, and makes the bundle in memory.
// The error names every input that is at fault, and carries an exit code.
func (f *packFlags) pack(ctx context.Context, c *console, inputs []string, control textar.Control) (*pack.Bundle, error) {
	read := append([]string{f.signer.key, f.signer.passphrase.file}, inputs...)
	var entries []pack.Entry
	for _, arg := range f.entries {
		e, err := pack.ParseEntry(arg)
		if err != nil {
			return nil, usagef("--entry %s: %w", safetext.Escape(arg), err)
		}
		entries, read = append(entries, e), append(read, e.File)
	}
	for _, arg := range f.exclude {
		glob, err := pack.ParseGlob(arg)
		if err != nil {
			return nil, usagef("--exclude %s: %w", safetext.Escape(arg), err)
		}
		f.packer.Exclude = append(f.packer.Exclude, glob)
	}
	if f.signer.passphrase.file != "" && !f.signer.given() {
		return nil, usagef("--passphrase-file has no key to open; give --key FILE or --gpg KEYID")
	}
	out := outputFile{path: f.output}
	if err := errors.Join(oneStdin(read...), out.check(c, read...)); err != nil {
		return nil, err
	}
	f.packer.Output = out.existing(c)

	var problems []error
	for _, arg := range inputs {
		problems = append(problems, c.addInput(ctx, &f.packer, arg))
	}
	problems = append(problems, packFailure(f.packer.AddEntries(entries)))
	if err := errors.Join(problems...); err != nil {
		return nil, err
	}
	bar := c.progress("packing")
	defer bar.clear()
	bundle, err := f.packer.Bundle(control, bar.update)
	if err != nil {
		return nil, packFailure(err)
	}
	if info, err := os.Stat(f.signer.passphrase.file); err == nil {
		if origin, ok := f.packer.Holds(info); ok {
			return nil, usagef("%s: holds the key's passphrase, and would be packed; move it elsewhere, or --exclude it", safetext.Escape(origin))
		}
	}
	return bundle, nil
}

func (c *console) addInput(ctx context.Context, p *pack.Packer, arg string) error {
	if isDir(arg) {
		defer c.busy("listing " + inputName(arg))()
		return packFailure(p.AddDir(arg))
	}
	data, err := c.readInput(ctx, arg, pack.MaxSize)
	if exitCode(err) == exitMalformed {
		return withExit(exitMalformed, fmt.Errorf("%s: larger than 1 GiB, which is too much for a bundle; have a script download it", inputName(arg)))
	} else if err != nil {
		return err
	}
	defer c.busy("reading " + inputName(arg))()
	return addFile(p, arg, data)
}

func isDir(arg string) bool {
	info, err := os.Stat(arg)
	return err == nil && info.IsDir() && arg != "-" && !fetch.IsURL(arg)
}

// addFile gives p the data that was read from an INPUT argument.
func addFile(p *pack.Packer, arg string, data []byte) error {
	name, info := arg, regularFile(arg, nil)
	if arg == "-" || fetch.IsURL(arg) {
		name, info = inputName(arg), nil
	}
	err := p.AddFile(name, data, info)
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
