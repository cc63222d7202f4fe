package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
)

// signerFlags choose the key that pack and sign use.
type signerFlags struct {
	key, gpg, command string
	passphrase        passphraseSource
}

const signerHelp = `--key takes an SSH, PEM, minisign, signify or OpenPGP secret key. Its passphrase comes
from --passphrase-file, else from ` + passphraseVariable + `, else from the terminal.
With an SSH or PEM public key, ssh-agent signs, or else --sign-command does. That
reads a short message and writes its signature, as openssl dgst -sha256 -sign does.`

func (f *signerFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.key, "key", "", "sign with the secret key in `FILE`; with a public key, have ssh-agent or --sign-command sign")
	cmd.Flags().StringVar(&f.command, "sign-command", "", "have the shell command `CMD` sign for the public key in --key")
	cmd.Flags().StringVar(&f.gpg, "gpg", "", "have gpg sign with `KEYID`, which may be on a hardware token")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("sign-command", cobra.NoFileCompletions))
	f.passphrase.addFlag(cmd)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return f.checkCommand(cmd.Flags().Changed("sign-command")) }
}

// checkCommand keeps an unset variable in a script from changing who signs.
func (f *signerFlags) checkCommand(given bool) error {
	switch {
	case given && strings.TrimSpace(f.command) == "":
		return usagef("--sign-command is empty")
	case given && f.key == "":
		return usagef("--sign-command needs the public key that it signs for; give it with --key")
	}
	return nil
}

func (f *signerFlags) given() bool { return f.key != "" || f.gpg != "" }

// sign signs the bytes of a bundle that has the given date.
func (f *signerFlags) sign(ctx context.Context, c *console, message []byte, date time.Time) (*signing.Signature, error) {
	phrase, err := f.passphrase.given(c)
	if err != nil {
		return nil, err
	}
	var signer signing.Signer = signing.GPG{KeyID: f.gpg, Passphrase: phrase, Stderr: c.err}
	if f.gpg == "" {
		signer, err = c.parseKeyFile(f.key, func(text []byte) (signing.Signer, error) { return f.signerFor(c, text, phrase) })
		if err != nil {
			return nil, err
		}
	}
	switch signer.(type) {
	case signing.GPG, signing.Command: // these may need the terminal, so no progress is shown
	case signing.Agent:
		defer c.busy("waiting for ssh-agent; touch the key if it blinks")()
	default:
		defer c.busy("signing")()
	}
	sig, err := signer.Sign(ctx, message, date)
	if errors.Is(err, signing.ErrWrongSignature) {
		return nil, withExit(exitRefused, err)
	}
	return sig, err
}

// signerFor decides from the text of the key file who signs.
func (f *signerFlags) signerFor(c *console, text, passphrase []byte) (signing.Signer, error) {
	public, err := signing.ParsePublicKey(text)
	switch notPublic := errors.Is(err, signing.ErrNotSSHPublicKey); {
	case notPublic && f.command != "":
		return nil, fmt.Errorf("%w, which --sign-command needs", err)
	case notPublic:
		return f.unlock(c, text, passphrase)
	case err != nil:
		return nil, err
	case f.command != "":
		return signing.Command{Key: public, Script: f.command, Stderr: c.err}, nil
	}
	return signing.Agent{Key: public, Socket: os.Getenv("SSH_AUTH_SOCK")}, nil
}

// unlock parses the secret key. If that needs a passphrase and given is nil, it asks.
func (f *signerFlags) unlock(c *console, text, given []byte) (signing.Signer, error) {
	done := func() {}
	signer, err := signing.ParseKey(text, func() (phrase []byte, err error) {
		phrase = given
		if phrase == nil {
			phrase, err = askPassphrase("Passphrase for " + inputName(f.key) + ": ")
		}
		done = c.busy("unlocking " + inputName(f.key))
		return phrase, err
	})
	done()
	switch {
	case !errors.Is(err, signing.ErrPassphrase):
		return signer, err
	case f.passphrase.file != "":
		return nil, fmt.Errorf("%w; check the first line of %s", err, inputName(f.passphrase.file))
	case given != nil:
		return nil, fmt.Errorf("%w; correct %s, or unset it to be asked", err, passphraseVariable)
	}
	return nil, fmt.Errorf("%w; try again", err)
}
