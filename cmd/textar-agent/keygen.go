package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
)

type keygenFlags struct {
	name         string
	noPassphrase bool
	passphrase   passphraseSource
}

func keygenCommand(c *console) *cobra.Command {
	var f keygenFlags
	cmd := &cobra.Command{
		Use:   "keygen -o NAME",
		Short: "Make a key pair for signing",
		Long: `Write a secret key to NAME.key and its public key to NAME.pub, in minisign's format.
An existing key is never overwritten.

The passphrase comes from --passphrase-file, else from ` + passphraseVariable + `, else from the terminal.`,
		Example: `  textar-agent keygen -o ops
  textar-agent keygen --no-passphrase -o ci`,
		Args: wantArgs(),
		RunE: func(*cobra.Command, []string) error { return f.run(c) },
	}
	cmd.Flags().StringVarP(&f.name, "output", "o", "", "write `NAME`.key and NAME.pub")
	cmd.Flags().BoolVar(&f.noPassphrase, "no-passphrase", false, "leave the secret key unencrypted")
	f.passphrase.addFlag(cmd)
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	cmd.MarkFlagsMutuallyExclusive("no-passphrase", "passphrase-file")
	return cmd
}

func (f *keygenFlags) run(c *console) error {
	if _, base := filepath.Split(f.name); base == "" || base == "." || f.name == "-" {
		return usagef("a key pair is two files; give -o their name, such as ops")
	}
	secret, public := f.name+".key", f.name+".pub"
	// Find out before the user has typed a passphrase twice.
	for _, path := range []string{secret, public} {
		if _, err := os.Lstat(path); err == nil {
			return keyExistsError(path)
		}
	}
	if _, err := os.Stat(filepath.Dir(secret)); err != nil {
		return outputFile{path: secret}.failed(err)
	}
	phrase, err := f.choosePassphrase(c, secret)
	if err != nil {
		return withExit(exitUsage, err)
	}
	done := c.busy("encrypting the key")
	pair, err := signing.Generate(phrase)
	done()
	if err != nil {
		return err
	}
	if err := createKeyFile(secret, pair.Secret, 0o600); err != nil {
		return err
	}
	if err := createKeyFile(public, pair.Public, 0o644); err != nil {
		os.Remove(secret)
		return err
	}
	c.notef("wrote %s, to keep secret, and %s, for the policy (key %s)", secret, public, pair.ID)
	return nil
}

func (f *keygenFlags) choosePassphrase(c *console, file string) ([]byte, error) {
	if f.noPassphrase {
		return nil, nil
	}
	if phrase, err := f.passphrase.given(c); phrase != nil || err != nil {
		return phrase, err
	}
	phrase, err := askPassphrase("Choose a passphrase for " + inputName(file) + ": ")
	switch {
	case errors.Is(err, errNoTerminal):
		return nil, fmt.Errorf("%w, or pass --no-passphrase", err)
	case err != nil:
		return nil, err
	case len(phrase) == 0:
		return nil, errors.New("the passphrase is empty; for a key without one, pass --no-passphrase")
	}
	again, err := askPassphrase("Type it again: ")
	if err == nil && !bytes.Equal(phrase, again) {
		err = errors.New("the two passphrases differ, so no key was made; try again")
	}
	return phrase, err
}

func keyExistsError(path string) error {
	return usagef("%s: exists already, and a key is never overwritten; choose another name, or move it away", inputName(path))
}

func createKeyFile(path string, text []byte, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return keyExistsError(path)
	}
	if err == nil {
		_, err = f.Write(text)
		if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
			os.Remove(path)
		}
	}
	return outputFile{path: path}.failed(err)
}
