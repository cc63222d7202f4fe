package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/check"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/verify"
)

type signFlags struct {
	signerFlags
	attach, policy  string
	replace, strict bool
}

func signCommand(c *console) *cobra.Command {
	var f signFlags
	cmd := &cobra.Command{
		Use:   "sign (--key FILE [--sign-command CMD] | --gpg KEYID | --attach SIGFILE) BUNDLE",
		Short: "Append a signature to a bundle",
		Long: `Append a signature over all that is in BUNDLE, and replace the file in one step.
What check finds in it is printed as warnings.
Signing again with another key co-signs. With - as BUNDLE, read standard input and write standard output.

` + signerHelp,
		Example: `  textar-agent sign --key ops.key web.textar
  textar-agent sign --key ops.key --replace web.textar    # after an edit
  textar-agent sign --key ~/.ssh/id_ed25519.pub web.textar    # through ssh-agent
  textar-agent sign --key kms.pem --sign-command ./kms-sign web.textar
  textar-agent sign --gpg ops@example.org web.textar
  textar-agent sign --attach web.sig --policy policy.yaml web.textar`,
		Args: wantArgs("BUNDLE"),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.Context(), c, args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.attach, "attach", "", "append the detached signature in `SIGFILE`")
	flags.BoolVar(&f.replace, "replace", false, "drop the bundle's signatures first")
	flags.StringVar(&f.policy, "policy", "", "check the attached and earlier signatures with the keys in this policy `FILE`")
	flags.BoolVar(&f.strict, "strict", false, "sign nothing if there is a warning")
	f.addFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("key", "gpg", "attach")
	return cmd
}

func (f *signFlags) run(ctx context.Context, c *console, bundle string) error {
	switch {
	case !f.given() && f.attach == "":
		return usagef("nothing to sign with; give --key FILE, --gpg KEYID or --attach SIGFILE")
	case fetch.IsURL(bundle):
		return usagef("%s: a URL cannot be signed in place; download it first", inputName(bundle))
	}
	if err := oneStdin(bundle, f.key, f.attach, f.passphrase.file); err != nil {
		return err
	}
	var trusted []*verify.Key
	if f.policy != "" {
		p, err := loadPolicy(f.policy)
		if err != nil {
			return err
		}
		trusted = p.TrustedKeys()
	}
	unchanged, err := watchBundleFile(bundle)
	if err != nil {
		return err
	}
	data, err := c.readInput(ctx, bundle, pack.MaxSize)
	if err != nil {
		return err
	}
	done := c.busy("reading " + inputName(bundle))
	draft, err := signing.NewDraft(data, signing.DraftOptions{Replace: f.replace, Detached: f.attach != ""})
	done()
	if err != nil {
		return malformedBundle(bundle, err)
	}
	if err := f.review(ctx, c, bundle, draft); err != nil {
		return err
	}
	sig, err := f.signature(ctx, c, draft)
	if err != nil {
		return err
	}

	out := outputFile{path: bundle}
	done = c.busy("checking the signature")
	signed, err := draft.Append(sig, trusted, time.Now())
	done()
	_, bundleAtFault := errors.AsType[*signing.BundleError](err)
	switch {
	case errors.Is(err, signing.ErrAlreadySigned):
		c.notef("%s: %v; nothing to do", inputName(bundle), err)
		if bundle == "-" {
			return out.writeBytes(c, data)
		}
		return nil
	case bundleAtFault:
		return malformedBundle(bundle, err)
	case err != nil && f.attach != "":
		return withExit(exitRefused, fileError(f.attach, err))
	case err != nil:
		return withExit(exitRefused, fileError(bundle, err))
	case !unchanged():
		return fmt.Errorf("%s: changed while it was being signed; sign it again", inputName(bundle))
	}
	if err := out.writeBytes(c, signed.Data); err != nil {
		return err
	}
	f.report(c, bundle, draft, signed)
	if f.policy != "" && !signedByOneOf(trusted, sig, signed) {
		c.warnf("%s does not list this key, so the signature counts for nothing under it", f.policy)
	}
	return nil
}

// review shows what is wrong with the bundle, before any passphrase is asked for.
func (f *signFlags) review(ctx context.Context, c *console, bundle string, draft *signing.Draft) error {
	done := c.busy("checking")
	found, err := check.New().Bundle(ctx, inputName(bundle), draft.Bundle)
	done()
	if err != nil {
		return err
	}
	warnings := pack.DateWarnings(draft.Bundle.Control.CreationDate, time.Now())
	for _, w := range draft.Warnings {
		if !slices.ContainsFunc(found, func(f check.Finding) bool { return f.Line == w.Line && f.Message == w.Msg }) {
			warnings = append(warnings, atBundleLine(bundle, w))
		}
	}
	return c.warnOrStop(warnings, found, f.strict)
}

// watchBundleFile returns a test of whether the file is still as it is now.
// An edit, or another signature, may arrive while a passphrase is typed.
func watchBundleFile(arg string) (unchanged func() bool, err error) {
	if arg == "-" {
		return func() bool { return true }, nil
	}
	before, err := os.Stat(arg)
	if err != nil {
		return nil, fileError(arg, err)
	}
	if !before.Mode().IsRegular() {
		return nil, usagef("%s: not a regular file; name a bundle that pack made, or - for a pipe", inputName(arg))
	}
	return func() bool {
		now, err := os.Stat(arg)
		return err == nil && os.SameFile(before, now) && now.Size() == before.Size() && now.ModTime().Equal(before.ModTime())
	}, nil
}

func (f *signFlags) signature(ctx context.Context, c *console, draft *signing.Draft) (*signing.Signature, error) {
	if f.attach == "" {
		return f.sign(ctx, c, draft.Message, draft.Bundle.Control.CreationDate)
	}
	return c.parseKeyFile(f.attach, signing.ParseDetached)
}

func (f *signFlags) report(c *console, bundle string, draft *signing.Draft, signed *signing.Signed) {
	for _, repair := range draft.Repairs {
		c.notef("%s: was saved with %s; signed the clean form", inputName(bundle), repair)
	}
	if draft.Dropped > 0 {
		c.notef("dropped %s", display.Count(draft.Dropped, "signature"))
	}
	c.notef("signed %s with key %s; it has %s", inputName(bundle), signed.KeyID, display.Count(signed.Count, "signature"))
	if !signed.Verified && f.policy == "" {
		c.warnf("%s: not checked, as its public key is not at hand; check it with textar-agent verify, or give --policy", inputName(f.attach))
	}
}

func signedByOneOf(trusted []*verify.Key, sig *signing.Signature, signed *signing.Signed) bool {
	if len(sig.Keys) == 0 {
		return signed.Verified
	}
	return slices.ContainsFunc(trusted, func(t *verify.Key) bool {
		return slices.ContainsFunc(sig.Keys, func(k *verify.Key) bool { return k.Fingerprint() == t.Fingerprint() })
	})
}
