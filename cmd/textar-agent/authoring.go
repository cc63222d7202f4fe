package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/textar"
)

// maxKeyFileSize leaves room for an OpenPGP key with many certifications.
const maxKeyFileSize = 16 << 20

// authoringCommands are the commands that make and inspect bundles. They work
// on every operating system.
func authoringCommands(c *console) []*cobra.Command {
	return []*cobra.Command{keygenCommand(c), packCommand(c), signCommand(c), sealCommand(c), listCommand(c), catCommand(c)}
}

// wantArgs requires one argument for each of the names.
func wantArgs(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing", names[len(args)])
		case len(args) > len(names):
			return errors.New("too many arguments")
		}
		return nil
	}
}

// readKeyFile reads a key, a signature or a passphrase from a path or "-".
// Failing to is bad usage.
func (c *console) readKeyFile(arg string) ([]byte, error) {
	if text := []byte(arg); signing.HoldsSigningKey(text) || signing.HoldsOtherSecret(text) {
		return nil, usagef("a secret key stands where the name of a file belongs; other users can see arguments, so keep it in a file")
	}
	var data []byte
	var err error
	if arg == "-" {
		data, err = readAtMost(c.in, maxKeyFileSize)
	} else {
		data, err = readFileAtMost(arg, maxKeyFileSize)
	}
	if errors.Is(err, fetch.ErrTooLarge) {
		err = errors.New("too large for a key or a signature; check the name")
	}
	if err != nil {
		return nil, withExit(exitUsage, fileError(arg, err))
	}
	return data, nil
}

// fileError puts the user's name for a file before err, in place of any path
// that the system put there.
func fileError(arg string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w", inputName(arg), err)
}

// oneStdin refuses a command line that wants standard input for two things.
func oneStdin(args ...string) error {
	seen := false
	for _, arg := range args {
		if arg == "-" && seen {
			return usagef("only one input can be -; put the others in files")
		}
		seen = seen || arg == "-"
	}
	return nil
}

// malformedBundle reports each fault in err with its place in the bundle.
func malformedBundle(arg string, err error) error {
	return withExit(exitMalformed, errors.New(strings.Join(faultLines(arg, err), "\n")))
}

func faultLines(arg string, err error) (lines []string) {
	type joinedError interface {
		error
		Unwrap() []error
	}
	fault, ok := errors.AsType[*textar.Error](err)
	if !ok {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			lines = append(lines, inputName(arg)+": "+line)
		}
		return lines
	}
	joined, ok := errors.AsType[joinedError](err)
	if !ok {
		return []string{atBundleLine(arg, textar.Warning(*fault))}
	}
	for _, inner := range joined.Unwrap() {
		lines = append(lines, faultLines(arg, inner)...)
	}
	return lines
}

// atBundleLine writes "web.textar:12: etc/motd: message".
func atBundleLine(arg string, w textar.Warning) string {
	place := inputName(arg)
	if w.Line > 0 {
		place += fmt.Sprintf(":%d", w.Line)
	}
	if w.Name != "" {
		place += ": " + w.Name
	}
	return safetext.Escape(place + ": " + w.Msg)
}
