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
	signer, err := c.parseKeyFile(f.key, func(text []byte) (signing.Signer, error) { return f.unlock(c, text, phrase) })
	if err != nil {
		return nil, err
	}
	defer c.busy("signing")()
	return signer.Sign(ctx, message)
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
