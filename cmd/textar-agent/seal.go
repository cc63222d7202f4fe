package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/sealnote"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/textar"
)

type sealFlags struct {
	output string
	to     []string
	layers envelope.SealOptions
}

func sealCommand(c *console) *cobra.Command {
	var f sealFlags
	cmd := &cobra.Command{
		Use:   "seal [--gzip] [--to RECIPIENT]... [--armor] BUNDLE -o FILE",
		Short: "Compress or encrypt a signed bundle",
		Long: `Compress a bundle, encrypt it, or both. The agent opens it with a key under decrypt in the policy.
Sign first: encryption does not show who made a bundle. BUNDLE is a path, a URL, or - for standard input.

Encryption gives other bytes each time, so an output that this user has already sealed from
the same bundle, recipients and flags is left alone. A note in the user's cache folder tells.

RECIPIENT is an age recipient, an SSH public key, a file of those, or a file from gpg --export.`,
		Example: `  textar-agent seal --gzip web.textar -o user-data
  textar-agent seal --gzip --to host.pub --armor web.textar -o user-data`,
		Args: wantArgs("BUNDLE"),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.Context(), c, args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVarP(&f.output, "output", "o", "", "write the result to `FILE`, or - for standard output")
	flags.BoolVar(&f.layers.Gzip, "gzip", false, "compress")
	flags.StringArrayVar(&f.to, "to", nil, "encrypt to `RECIPIENT`; may be repeated")
	flags.BoolVar(&f.layers.Armor, "armor", false, "write text, for clouds that take nothing else")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	return cmd
}

func (f *sealFlags) run(ctx context.Context, c *console, bundle string) error {
	encrypt := len(f.to) > 0
	switch {
	case !encrypt && !f.layers.Gzip && !f.layers.Armor:
		return usagef("nothing to seal with; give --to RECIPIENT to encrypt, --gzip to compress, or both")
	case f.output == "-" && !f.layers.Armor && display.IsTerminal(c.out):
		return usagef("the result is not text, and standard output is a terminal; add --armor, or give -o a file")
	}
	out, inputs := outputFile{path: f.output}, append([]string{bundle}, f.to...)
	if err := errors.Join(oneStdin(inputs...), out.check(c, inputs...)); err != nil {
		return err
	}
	for _, arg := range f.to {
		recipient, err := readRecipient(c, arg)
		if err != nil {
			return err
		}
		f.layers.Recipients = append(f.layers.Recipients, recipient)
	}
	data, err := c.readInput(ctx, bundle, pack.MaxSize)
	if err != nil {
		return err
	}
	if err := checkSealable(c, bundle, data); err != nil {
		return err
	}
	if encrypt && out.isFile(c) && sealnote.Matches(out.path, data, f.layers) {
		c.notef("left %s alone: it was sealed from the same bundle, to the same recipients", out.name())
		return nil
	}
	var sealed bytes.Buffer
	done := c.busy("sealing")
	err = envelope.Seal(&sealed, data, f.layers)
	done()
	if err != nil {
		return withExit(exitUsage, err)
	}

	if info, err := os.Stat(bundle); err == nil && !encrypt {
		out.private = info.Mode()&0o044 == 0 // compression hides nothing
	}
	if err := out.writeBytes(c, sealed.Bytes()); err != nil {
		return err
	}
	how := "not encrypted"
	if encrypt {
		how = "encrypted"
	}
	if encrypt && out.isFile(c) {
		if err := sealnote.Keep(sealed.Bytes(), data, f.layers); err != nil {
			c.notef("the next seal will replace the output even if nothing has changed, as no note of it can be kept: %v", err)
		}
	}
	c.notef("wrote %s: %s, %s", out.name(), display.Size(int64(sealed.Len())), how)
	fit := pack.Fit{Size: int64(sealed.Len()), Text: f.layers.Armor}
	if !f.layers.Gzip {
		fit.Gzipped = pack.GzippedSize(data) + f.overhead()
	}
	c.noteAll(fit.Report())
	return nil
}

// overhead is what encryption adds to any bundle.
func (f *sealFlags) overhead() int64 {
	var empty bytes.Buffer
	_ = envelope.Seal(&empty, nil, envelope.SealOptions{Recipients: f.layers.Recipients}) // these recipients have just worked
	return int64(empty.Len())
}

// readRecipient takes --to as a file if there is one, and else as a key if it looks like one.
func readRecipient(c *console, arg string) ([]byte, error) {
	text, name := []byte(arg), "--to"
	looksLikeKey := strings.HasPrefix(arg, "age1") || strings.Contains(arg, " AAAA")
	if _, err := os.Stat(arg); err == nil || !looksLikeKey {
		if text, err = c.readKeyFile(arg); err != nil {
			return nil, err
		}
		name = inputName(arg)
	}
	// Tried alone, so that the message can say which one is at fault.
	if err := envelope.Seal(io.Discard, nil, envelope.SealOptions{Recipients: [][]byte{text}}); err != nil {
		return nil, usagef("%s: %s", name, strings.TrimPrefix(err.Error(), "recipient 1: "))
	}
	return text, nil
}

// checkSealable finds faults now, because the author may have no key to open
// the bundle once it is encrypted.
func checkSealable(c *console, arg string, data []byte) error {
	opened, err := envelope.Unwrap(data, envelope.Options{MaxSize: pack.MaxSize})
	if errors.Is(err, envelope.ErrNoKey) {
		return usagef("%s: encrypted already; seal the plain bundle, with a --to for each recipient", inputName(arg))
	}
	if err != nil {
		return malformedBundle(arg, err)
	}
	b, err := textar.Parse(opened.Data, 0)
	if err != nil {
		return malformedBundle(arg, err)
	}
	if !slices.ContainsFunc(b.Entries, func(e *textar.Entry) bool { return e.Type.IsSignature() }) {
		c.warnf("%s: not signed, so the agent will refuse it unless the policy requires no signature; sign it, then seal it", inputName(arg))
	}
	return nil
}
