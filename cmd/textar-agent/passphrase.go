package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

const passphraseVariable = "TEXTAR_PASSPHRASE"

var errNoTerminal = errors.New("a passphrase is needed, and there is no terminal to ask on; use --passphrase-file or " + passphraseVariable)

// passphraseSource finds a passphrase in a file, the environment or the
// terminal, in that order. No argument holds one, as other users see those.
type passphraseSource struct{ file string }

func (p *passphraseSource) addFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&p.file, "passphrase-file", "", "take the passphrase from the first line of `FILE`")
}

// given returns the passphrase if it needs no asking, and else nil.
func (p *passphraseSource) given(c *console) ([]byte, error) {
	if p.file == "" {
		if phrase := os.Getenv(passphraseVariable); phrase != "" {
			return []byte(phrase), nil
		}
		return nil, nil
	}
	data, err := c.readKeyFile(p.file)
	if err != nil {
		return nil, err
	}
	line, _, _ := bytes.Cut(savedtext.UTF8(data), []byte("\n"))
	if line = bytes.TrimSuffix(line, []byte("\r")); len(line) == 0 {
		return nil, usagef("%s: the first line is empty; put the passphrase there", inputName(p.file))
	}
	return line, nil
}

// askPassphrase asks on the terminal itself, so that the standard streams are
// free to carry a bundle.
func askPassphrase(prompt string) ([]byte, error) {
	inName, outName := "/dev/tty", "/dev/tty"
	if runtime.GOOS == "windows" {
		inName, outName = "CONIN$", "CONOUT$"
	}
	in, err := os.OpenFile(inName, os.O_RDWR, 0)
	if err != nil {
		return nil, errNoTerminal
	}
	defer in.Close()
	out, err := os.OpenFile(outName, os.O_WRONLY, 0)
	if err != nil {
		return nil, errNoTerminal
	}
	defer out.Close()
	fd := int(in.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, errNoTerminal
	}
	// Ctrl-C would leave the shell with no echo.
	defer tidyOnInterrupt(func() {
		_ = term.Restore(fd, state)
		fmt.Fprintln(out)
	})()

	fmt.Fprint(out, prompt)
	phrase, err := term.ReadPassword(fd)
	fmt.Fprintln(out)
	if err != nil {
		return nil, fmt.Errorf("cannot read the passphrase: %w", err)
	}
	return phrase, nil
}
