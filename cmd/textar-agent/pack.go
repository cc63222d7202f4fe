package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/check"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/policy"
)

const undatedAdvice = "the bundle has no signed date, so nothing keeps an older one from replacing it, and update refuses it; pack it with --date now, or set SOURCE_DATE_EPOCH"

type packFlags struct {
	output           string
	entries, exclude []string
	strict           bool
	freshness        pack.Freshness
	signer           signerFlags
	packer           pack.Packer
}

func packCommand(c *console) *cobra.Command {
	var f packFlags
	cmd := &cobra.Command{
		Use:   "pack INPUT... -o FILE [--key FILE [--sign-command CMD] | --gpg KEYID]",
		Short: "Make a bundle of cloud-config, scripts, units and files, and sign it",
		Long: `Make a bundle, warn of what check finds in it, and sign it if --key or --gpg is
given. An INPUT is one of these:

  a directory      stands for the machine's root: DIR/etc/motd becomes /etc/motd
  an archive       the same: tar, zip, car, Ponzu, cimabafiaw or textar
  MIME user-data   each of its parts becomes an entry
  any other file   becomes an entry of the first type below that fits it

All but a directory may also be a URL, or - for standard input.

` + typesHelp() + `
A file .textarattributes at the top of a directory has lines of a glob and then
ignore, or any of mode=0600, owner=USER:GROUP and type=TYPE.
.git, editors' leftovers and the output file are left out.

` + signerHelp + `

The same input and date give the same bytes. An output that already has this content
and signer is left alone. A date is written only with --date or SOURCE_DATE_EPOCH.
A TIME is 2030-01-31T12:00:00Z, or 2030-01-31 for the start of that day in UTC.`,
		Example: `  textar-agent pack user-data.yaml setup.sh site/ --date now --key ops.key -o user-data
  textar-agent pack site/ --exclude '*.md' --date now --expires 30d -o web.textar
  textar-agent pack --entry 'application/x-tar;dest=opt/app=app.tgz' -o app.textar`,
		Args: func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) == 0 && len(f.entries) == 0:
				return errors.New("INPUT is missing")
			case (cmd.Flags().Changed("key") || cmd.Flags().Changed("gpg")) && !f.signer.given():
				// An unset variable in a script must not yield an unsigned bundle.
				return errors.New("the name of the key is empty")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.Context(), c, args) },
	}
	flags := cmd.Flags()
	flags.StringVarP(&f.output, "output", "o", "", "write the bundle to `FILE`, or - for standard output")
	flags.StringArrayVar(&f.entries, "entry", nil, "add an entry of a given type, as `TYPE=FILE`; may be repeated")
	flags.StringArrayVar(&f.exclude, "exclude", nil, "leave what matches `GLOB` out of directories and archives; may be repeated")
	flags.BoolVar(&f.strict, "strict", false, "write nothing if there is a warning")
	flags.StringVar(&f.freshness.Date, "date", "", "date the bundle with a `TIME` or now, so that older ones cannot replace it")
	flags.StringVar(&f.freshness.Expires, "expires", "", "have it refused after a `TIME`, or a duration such as 12h or 30d")
	flags.StringVar(&f.freshness.Audience, "audience", "", "have it refused unless the policy's audience is `NAME`")
	flags.BoolVar(&f.packer.Owners, "owners", false, "keep owners and groups")
	flags.BoolVar(&f.packer.AllowSigningKeys, "allow-signing-keys", false, "pack files that hold a secret signing key")
	f.signer.addFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("key", "gpg")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("entry", completeEntryFlag))
	return cmd
}

func typesHelp() string {
	var told, named strings.Builder
	for _, k := range pack.KnownTypes() {
		if k.ToldBy != "" {
			fmt.Fprintf(&told, "  %-32s %s\n", k.Type, k.ToldBy)
		} else {
			fmt.Fprintf(&named, "  %-32s %s\n", k.Type, k.What)
		}
	}
	return "Types that are recognised, also after a first line ## template: jinja:\n" + told.String() +
		"\nFurther types, for --entry and type=:\n" + named.String()
}

func (f *packFlags) run(ctx context.Context, c *console, inputs []string) error {
	f.freshness.SourceDateEpoch = os.Getenv("SOURCE_DATE_EPOCH")
	control, warnings, err := f.freshness.Control(time.Now())
	if err != nil {
		return withExit(exitUsage, err)
	}
	bundle, err := f.pack(ctx, c, inputs, control)
	if err != nil {
		return err
	}
	c.noteAll(f.packer.Notes())
	warnings = append(warnings, sizeWarnings(bundle)...)
	warnings = append(warnings, f.packer.Warnings()...)
	done := c.busy("checking")
	found, err := check.New().Packed(ctx, bundle)
	done()
	if err != nil {
		return err
	}
	if err := c.warnOrStop(warnings, found, f.strict); err != nil {
		return err
	}

	if err := f.write(ctx, c, bundle); err != nil {
		return err
	}
	if control.CreationDate.IsZero() {
		// This is no warning, because --strict has always let such a bundle pass.
		c.notef("%s", undatedAdvice)
	}
	return nil
}

func sizeWarnings(b *pack.Bundle) []string {
	switch limits := policy.Unverified().Limits; {
	case len(b.Entries) == 0:
		return []string{"there was nothing to pack, so the bundle is empty"}
	case len(b.Entries) >= limits.Entries:
		return []string{fmt.Sprintf("a policy allows %d entries by default; raise limits.entries", limits.Entries)}
	case int64(len(b.Data)) > limits.BundleSize:
		return []string{fmt.Sprintf("a policy allows %s by default; raise limits.bundle_size", display.Size(limits.BundleSize))}
	}
	return nil
}

// warnOrStop prints warnings, and the findings of check as further ones. If there
// are any and strict is set, it returns an error.
func (c *console) warnOrStop(warnings []string, found []check.Finding, strict bool) error {
	c.warnAll(warnings)
	for _, f := range found {
		c.warnf("%s", f.Text())
	}
	if n := len(warnings) + len(found); strict && n > 0 {
		return withExit(exitMalformed, fmt.Errorf("nothing was written, because of --strict and %s", display.Count(n, "warning")))
	}
	if errs, _ := check.Count(found); errs > 0 {
		c.warnf("a machine would refuse this bundle, because of %s above; --strict stops at such mistakes", display.Count(errs, "mistake"))
	}
	return nil
}
