package main

import (
	"context"
	"fmt"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// write signs the bundle if there is a key, and stores it. An output that has the
// same content and signer keeps its bytes, because some keys never repeat a signature.
func (f *packFlags) write(ctx context.Context, c *console, bundle *pack.Bundle) error {
	out := outputFile{path: f.output, private: bundle.Private}
	data, state, room := bundle.Data, "not signed yet", int64(pack.SignatureRoom)
	if f.signer.given() {
		signed, err := f.sign(ctx, c, bundle, out)
		if err != nil {
			return err
		}
		data, state, room = signed.Data, "signed with key "+signed.KeyID, 0
	}
	outcome := "left " + out.name() + " alone, as nothing has changed"
	if !out.holds(c, data) {
		if err := out.writeBytes(c, data); err != nil {
			return err
		}
		outcome = "wrote " + out.name()
	}
	noun := "entries"
	if len(bundle.Entries) == 1 {
		noun = "entry"
	}
	c.notef("%s: %d %s, %s, %s", outcome, len(bundle.Entries), noun, display.Size(int64(len(data))), state)
	c.noteAll(pack.Fit{Size: int64(len(data)) + room, Text: true, Gzipped: pack.GzippedSize(data) + room}.Report())
	return nil
}

// sign returns the bundle with a signature. That is the one in the present output,
// if it is as good as the new one.
func (f *packFlags) sign(ctx context.Context, c *console, bundle *pack.Bundle, out outputFile) (*signing.Signed, error) {
	sig, err := f.signer.sign(ctx, c, bundle.Data, bundle.Control.CreationDate)
	if err != nil {
		return nil, err
	}
	defer c.busy("checking the signature")()
	if err := f.checkKeyIsNotPacked(bundle, sig); err != nil {
		return nil, withExit(exitMalformed, err)
	}
	draft := &signing.Draft{Message: bundle.Data}
	if tail, ok := out.after(c, bundle.Data); ok {
		if signed := draft.Reuse(tail, sig, time.Now()); signed != nil {
			return signed, nil
		}
	}
	signed, err := draft.Append(sig, nil, time.Now())
	if err != nil {
		return nil, withExit(exitRefused, err)
	}
	return signed, nil
}

// checkKeyIsNotPacked looks for the SSH key that signs. The packer only warns of
// SSH keys, as most of those in a bundle are meant for the machine.
func (f *packFlags) checkKeyIsNotPacked(bundle *pack.Bundle, sig *signing.Signature) error {
	if f.packer.AllowSigningKeys {
		return nil
	}
	for _, e := range bundle.SecretHolders {
		if signing.HoldsSecretOf(e.Bytes(), sig.Keys) {
			return fmt.Errorf("%s: holds the secret key that signs this bundle; move it elsewhere, --exclude it, or pass --allow-signing-keys if the machine is meant to have it",
				safetext.Escape(bundle.Source(e, 0).File))
		}
	}
	return nil
}
