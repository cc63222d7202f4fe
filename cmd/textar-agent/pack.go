package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/pack"
	"github.com/textaragent/textar-agent/internal/archive"
	"github.com/textaragent/textar-agent/internal/safetext"
	"github.com/textaragent/textar-agent/policy"
)

type packFlags struct {
	output    string
	entries   []string
	freshness pack.Freshness
	packer    pack.Packer
}

func packCommand(c *console) *cobra.Command {
	var f packFlags
	cmd := &cobra.Command{
		Use:   "pack DIR|ARCHIVE -o FILE",
		Short: "Make a bundle of a directory or an archive",
		Long: `Make a bundle, ready to sign. DIR stands for the machine's root, so DIR/etc/motd becomes /etc/motd.
ARCHIVE is a tar, zip, car, Ponzu, cimabafiaw or textar file, its URL, or - for standard input.
With --entry, both may be left out.

Content, modes, links and empty directories are kept; .git and the output file are left out.
The same input gives the same bytes: a date is written only with --date or SOURCE_DATE_EPOCH.
A TIME is 2030-01-31T12:00:00Z, or 2030-01-31 for the start of that day in UTC.`,
		Example: `  textar-agent pack rootfs -o web.textar --entry text/x-shellscript=setup.sh
  textar-agent pack rootfs -o web.textar --date now --expires 30d --audience web
  textar-agent pack -o app.textar --entry 'application/x-tar;dest=opt/app=app.tar.gz'
  textar-agent pack site.zip -o site.textar`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 && len(f.entries) > 0 {
				return nil
			}
			return wantArgs("DIR or ARCHIVE")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.Context(), c, args) },
	}
	flags := cmd.Flags()
	flags.StringVarP(&f.output, "output", "o", "", "write the bundle to `FILE`, or - for standard output")
	flags.StringArrayVar(&f.entries, "entry", nil, "add an entry for a handler, as `TYPE=FILE`; may be repeated")
	flags.StringVar(&f.freshness.Date, "date", "", "date the bundle with a `TIME` or now, so that older ones cannot replace it")
	flags.StringVar(&f.freshness.Expires, "expires", "", "have it refused after a `TIME`, or a duration such as 12h or 30d")
	flags.StringVar(&f.freshness.Audience, "audience", "", "have it refused unless the policy's audience is `NAME`")
	flags.BoolVar(&f.packer.Owners, "owners", false, "keep owners and groups")
	flags.BoolVar(&f.packer.AllowSigningKeys, "allow-signing-keys", false, "pack files that hold a secret signing key")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	return cmd
}

func (f *packFlags) run(ctx context.Context, c *console, sources []string) error {
	f.freshness.SourceDateEpoch = os.Getenv("SOURCE_DATE_EPOCH")
	control, warnings, err := f.freshness.Control(time.Now())
	if err != nil {
		return withExit(exitUsage, err)
	}
	var entries []pack.Entry
	for _, arg := range f.entries {
		e, err := pack.ParseEntry(arg)
		if err != nil {
			return usagef("--entry %s: %w", safetext.Escape(arg), err)
		}
		entries = append(entries, e)
	}
	for _, source := range sources {
		if err := f.gather(ctx, c, source); err != nil {
			return err
		}
	}
	if err := f.packer.AddEntries(entries); err != nil {
		return packFailure(err)
	}

	out := outputFile{path: f.output, private: f.packer.Private()}
	meter := pack.NewMeter()
	err = out.write(c, func(w io.Writer) error {
		bar := c.progress("packing")
		defer bar.clear()
		return packFailure(f.packer.Write(io.MultiWriter(w, meter), control, bar.update))
	})
	if err != nil {
		return err
	}

	switch limits := policy.Unverified().Limits; {
	case f.packer.Len() == 0:
		warnings = append(warnings, "there was nothing to pack, so the bundle is empty")
	case f.packer.Len() >= limits.Entries:
		warnings = append(warnings, fmt.Sprintf("a policy allows %d entries by default; raise limits.entries", limits.Entries))
	case meter.Size() > limits.BundleSize:
		warnings = append(warnings, fmt.Sprintf("a policy allows %s by default; raise limits.bundle_size", formatSize(limits.BundleSize)))
	}
	for _, w := range append(warnings, f.packer.Warnings()...) {
		c.warnf("%s", w)
	}
	noun := "entries"
	if f.packer.Len() == 1 {
		noun = "entry"
	}
	c.notef("wrote %s: %d %s, %s, not signed yet", out.name(), f.packer.Len(), noun, formatSize(meter.Size()))
	c.reportFit(pack.Fit{Size: meter.Size() + pack.SignatureRoom, Text: true, Gzipped: meter.Gzipped() + pack.SignatureRoom})
	return nil
}

func (f *packFlags) gather(ctx context.Context, c *console, source string) error {
	if info, err := os.Stat(source); source != "-" && err == nil && info.IsDir() {
		if info, err := f.statOutput(c); err == nil {
			f.packer.Exclude = []fs.FileInfo{info}
		}
		return packFailure(f.packer.AddDir(source))
	}
	data, err := c.readInput(ctx, source, pack.MaxSize)
	if err != nil {
		return err
	}
	err = f.packer.AddArchive(data)
	if errors.Is(err, archive.ErrFormat) {
		err = fmt.Errorf("%w; to pack a single file, put it in a directory or name it in --entry", err)
	}
	if err != nil {
		return malformedBundle(source, err)
	}
	return nil
}

func (f *packFlags) statOutput(c *console) (fs.FileInfo, error) {
	if stdout, ok := c.out.(*os.File); ok && f.output == "-" {
		return stdout.Stat() // the shell may have opened a file in the tree
	}
	return os.Stat(f.output)
}

// packFailure tells what cannot be read from what a bundle cannot hold.
func packFailure(err error) error {
	if _, ok := errors.AsType[syscall.Errno](err); ok || err == nil {
		return err
	}
	return withExit(exitMalformed, err)
}

func (c *console) reportFit(fit pack.Fit) {
	for _, line := range fit.Report() {
		c.notef("%s", line)
	}
}
