package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// listing is the document that list --json prints.
type listing struct {
	Digest       string        `json:"sha256,omitempty"`
	CreationDate time.Time     `json:"creation_date,omitzero"`
	Expires      time.Time     `json:"expires,omitzero"`
	Audience     string        `json:"audience,omitempty"`
	Features     []string      `json:"features,omitempty"`
	Layers       []string      `json:"layers,omitempty"`
	Encrypted    bool          `json:"encrypted"`
	Entries      []listedEntry `json:"entries"`
}

type listedEntry struct {
	Name     string            `json:"name"`
	Type     textar.Type       `json:"type"`
	Line     int               `json:"line"`
	Size     int64             `json:"size"`
	Mode     string            `json:"mode,omitempty"`
	Owner    string            `json:"owner,omitempty"`
	Group    string            `json:"group,omitempty"`
	Target   string            `json:"target,omitempty"`
	ACLPosix []string          `json:"aclposix1e,omitempty"`
	ACLNFSv4 []string          `json:"aclnfsv4,omitempty"`
	Xattrs   map[string]string `json:"xattrs,omitempty"`
}

func listCommand(c *console) *cobra.Command {
	var f inspectFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "list BUNDLE",
		Short: "List a bundle's entries",
		Long: `Print each entry's type, mode, owner, size in bytes and name. A - stands for what the bundle leaves open,
and a + after the mode for ACLs or extended attributes.

` + inspectHelp,
		Example: `  textar-agent list web.textar
  textar-agent list --json --identity host.key user-data`,
		Args: wantArgs("BUNDLE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			b, opened, err := f.open(cmd.Context(), c, args[0])
			if err != nil {
				return err
			}
			l := newListing(b, opened)
			if asJSON {
				return c.printJSON(l)
			}
			l.noteFreshness(c)
			return l.print(c.out)
		},
	}
	f.addFlags(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON document")
	return cmd
}

func newListing(b *textar.Bundle, opened *envelope.Result) listing {
	l := listing{
		CreationDate: b.Control.CreationDate, Expires: b.Control.Expires,
		Audience: b.Control.Audience, Features: b.Control.Features,
		Layers: opened.Layers, Encrypted: opened.Sealed,
		Entries: make([]listedEntry, len(b.Entries)),
	}
	// If the line ends have been converted, only a key can tell which bytes were signed.
	if first, _, _ := bytes.Cut(b.Data, []byte("\n")); !bytes.HasSuffix(first, []byte("\r")) {
		verdict, _ := dispatch.Verify(policy.Unverified(), "", b.Data) // a refused bundle has a digest too
		l.Digest = verdict.Digest
	}
	for i, e := range b.Entries {
		l.Entries[i] = listedEntry{
			Name: e.Name, Type: e.Type, Line: e.Line, Size: e.Size(), Target: e.Target,
			Owner: e.Owner, Group: e.Group, ACLPosix: e.ACLPosix, ACLNFSv4: e.ACLNFSv4, Xattrs: e.Xattrs,
		}
		if e.HasMode {
			l.Entries[i].Mode = fmt.Sprintf("%04o", unixmode.Bits(e.Mode))
		}
	}
	return l
}

// noteFreshness uses standard error, so that standard output is one line an entry.
func (l listing) noteFreshness(c *console) {
	if l.Digest != "" {
		c.notef("sha256: %s", l.Digest)
	}
	if !l.CreationDate.IsZero() {
		c.notef("date: %s", l.CreationDate.Format(time.RFC3339))
	}
	if !l.Expires.IsZero() {
		c.notef("expires: %s", l.Expires.Format(time.RFC3339))
	}
	if l.Audience != "" {
		c.notef("audience: %s", l.Audience)
	}
}

func (l listing) print(out io.Writer) error {
	// One long type or owner must not push every name off the screen.
	const widest = 32
	var widths [4]int
	for _, e := range l.Entries {
		for i, cell := range e.cells() {
			if n := utf8.RuneCountInString(cell); n <= widest {
				widths[i] = max(widths[i], n)
			}
		}
	}
	w := bufio.NewWriter(out)
	for _, e := range l.Entries {
		name, cells := e.Name, e.cells()
		if e.Type == textar.TypeSymlink {
			name += " -> " + e.Target
		}
		fmt.Fprintf(w, "%-*s  %-*s  %-*s  %*s  %s\n",
			widths[0], cells[0], widths[1], cells[1], widths[2], cells[2], widths[3], cells[3], safetext.Escape(name))
	}
	return w.Flush()
}

// cells returns the columns before the name.
func (e listedEntry) cells() [4]string {
	cell := func(s string) string {
		if s == "" {
			return "-"
		}
		return safetext.Escape(s)
	}
	mode, owner := cell(e.Mode), cell(e.Owner)
	if len(e.ACLPosix)+len(e.ACLNFSv4)+len(e.Xattrs) > 0 {
		mode += "+"
	}
	if e.Group != "" {
		owner += ":" + cell(e.Group)
	}
	return [4]string{cell(string(e.Type)), mode, owner, strconv.FormatInt(e.Size, 10)}
}
