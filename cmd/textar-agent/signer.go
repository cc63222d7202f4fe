package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
)

// signerFlags choose the key that pack and sign use.
type signerFlags struct {
	key, gpg   string
	passphrase passphraseSource
}

func (f *signerFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.key, "key", "", "sign with the minisign, signify or OpenPGP secret key in `FILE`")
	cmd.Flags().StringVar(&f.gpg, "gpg", "", "have gpg sign with `KEYID`, which may be on a hardware token")
	f.passphrase.addFlag(cmd)
}

func (f *signerFlags) given() bool { return f.key != "" || f.gpg != "" }

func (f *signerFlags) sign(ctx context.Context, c *console, message []byte) (*signing.Signature, error) {
	phrase, err := f.passphrase.given(c)
	if err != nil {
		return nil, err
	}
	if f.gpg != "" {
		// gpg may need the terminal, so no progress is shown.
		return signing.GPG{KeyID: f.gpg, Passphrase: phrase, Stderr: c.err}.Sign(ctx, message)
	}
	signer, err := f.openKey(c, phrase)
	if err != nil {
		return nil, err
	}
	defer c.busy("signing")()
	return signer.Sign(ctx, message)
}

// openKey reads the secret key. If that needs a passphrase and given is nil, it asks.
func (f *signerFlags) openKey(c *console, given []byte) (signing.Signer, error) {
	text, err := c.readKeyFile(f.key)
	if err != nil {
		return nil, err
	}
	done := func() {}
	signer, err := signing.ParseKey(text, func() (phrase []byte, err error) {
		if phrase = given; phrase == nil {
			phrase, err = askPassphrase("Passphrase for " + inputName(f.key) + ": ")
		}
		done = c.busy("unlocking " + inputName(f.key))
		return phrase, err
	})
	done()
	if errors.Is(err, signing.ErrPassphrase) {
		switch {
		case f.passphrase.file != "":
			err = fmt.Errorf("%w; check the first line of %s", err, inputName(f.passphrase.file))
		case given != nil:
			err = fmt.Errorf("%w; correct %s, or unset it to be asked", err, passphraseVariable)
		default:
			err = fmt.Errorf("%w; try again", err)
		}
	}
	if err != nil {
		return nil, withExit(exitUsage, fileError(f.key, err))
	}
	return signer, nil
}
