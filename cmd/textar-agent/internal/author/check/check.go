// Package check finds the mistakes in user-data, and says where they stand in
// the files that their author edits. The judging is done by the handlers that
// read the entries at boot, through [dispatch.Checker].
package check

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/pack"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A Checker checks bundles with the built-in handlers, and verifies no signature.
type Checker struct{ dispatch.Checker }

// New returns a checker that allows whatever some policy could, within the
// default limits.
func New() *Checker {
	pol := policy.Unverified()
	pol.Files.Setuid, pol.Files.XattrNamespaces = true, []string{"user", "trusted", "security", "system"}
	pol.Signatures.Rotation = true
	return &Checker{dispatch.Checker{Policy: pol, Handlers: handlers.Builtin()}}
}

// UseRules takes over what a policy says, apart from who must sign and for whom.
func (c *Checker) UseRules(from *policy.Policy) {
	to := c.Policy
	to.Entries, to.Files, to.Handlers = from.Entries, from.Files, from.Handlers
	to.Signatures.Rotation = from.Signatures.Rotation
	to.Decrypt, to.Platform, to.Limits = from.Decrypt, from.Platform, from.Limits
	to.KeySources, to.FetchKeys = from.KeySources, from.FetchKeys
}

// UserData checks a bundle in any wrapping. The findings are at the lines of the
// bundle itself. The error is that of a key source or, here and below, of the context.
func (c *Checker) UserData(ctx context.Context, name string, data []byte) ([]Finding, error) {
	opened, err := envelope.Unwrap(data, envelope.Options{MaxSize: c.Policy.Limits.BundleSize, KeyFiles: c.Policy.Decrypt, FetchedKeys: keysource.Of(c.Policy)})
	switch {
	case errors.Is(err, envelope.ErrKeyUnavailable):
		return nil, fmt.Errorf("%s: %w", name, err)
	case errors.Is(err, envelope.ErrNoKey) && len(c.Policy.KeySources) == 0:
		return []Finding{{File: name, Severity: Error, Message: "the bundle is sealed, and no key that was given opens it; name its secret key with --identity"}}, nil
	case err != nil:
		return []Finding{{File: name, Severity: Error, Message: err.Error()}}, nil //nolint:nilerr // it is a finding
	}
	if opened.Values != nil {
		withPart := *c
		withPart.Vars = opened.Values
		maps.Copy(withPart.Vars, c.Vars)
		c = &withPart
	}
	b, err := textar.Parse(opened.Data, c.Policy.Limits.Entries)
	if first, _, _ := bytes.Cut(opened.Data, []byte("\n")); err == nil && bytes.HasSuffix(first, []byte("\r")) && isSigned(b) {
		b = asSigned(opened, b, c.Policy.Limits.Entries)
	}
	if err != nil {
		return c.judge(ctx, name, opened.Data) // which gives each fault its line
	}
	return c.Bundle(ctx, name, b)
}

func isSigned(b *textar.Bundle) bool {
	return slices.ContainsFunc(b.Entries, func(e *textar.Entry) bool { return e.Type.IsSignature() })
}

// asSigned undoes a conversion to Windows line ends. A machine takes the form that
// the signature fits. With no key to try, this takes the likeliest.
func asSigned(opened *envelope.Result, converted *textar.Bundle, maxEntries int) *textar.Bundle {
	for form := range opened.Repairs() {
		if b, err := textar.Parse(form, maxEntries); err == nil {
			return b
		}
	}
	return converted
}

// Bundle checks a bundle that has been parsed, and is called name.
func (c *Checker) Bundle(ctx context.Context, name string, b *textar.Bundle) ([]Finding, error) {
	found, err := c.judge(ctx, name, b.Data)
	for _, w := range pack.Lint(b) {
		// For a type that nothing handles, the lint has the better remedy.
		found = slices.DeleteFunc(found, func(f Finding) bool {
			return f.Line == w.Line && f.Severity == Warning && strings.HasPrefix(f.Message, "skipped: ")
		})
		found = append(found, Finding{File: name, Line: w.Line, Entry: w.Name, Severity: Warning, Message: w.Msg})
	}
	slices.SortStableFunc(found, func(a, b Finding) int { return cmp.Or(a.Line-b.Line, a.Column-b.Column) })
	return found, err
}

// Packed checks what was just packed. The findings are in the files that went
// in, and one about the bundle as a whole has no File.
func (c *Checker) Packed(ctx context.Context, b *pack.Bundle) ([]Finding, error) {
	found, err := c.Bundle(ctx, "", b.Bundle)
	for i := range found {
		f := &found[i]
		place := b.SourceOfLine(f.Line)
		if at := b.EntryAt(f.Line); at >= 0 {
			e := b.Entries[at]
			f.Entry = strings.TrimPrefix(strings.TrimPrefix(f.Entry, e.Name), ": ")
			f.Column = max(0, f.Column-len(cmp.Or(e.Prefix, "X")))
			if f.ContentLine > 0 {
				place, f.ContentLine = b.Source(e, f.ContentLine), 0
			}
		}
		f.File, f.Line = place.File, place.Line
	}
	return found, err
}

func (c *Checker) judge(ctx context.Context, name string, data []byte) (found []Finding, err error) {
	plan, err := c.Check(ctx, name, data)
	if plan == nil {
		return nil, err
	}
	add := func(n dispatch.Note, severity Severity) {
		found = append(found, Finding{File: name, Line: n.Line, Column: n.Column, ContentLine: n.ContentLine, Entry: n.Entry, Severity: severity, Message: n.Message})
	}
	for _, problem := range plan.Problems {
		add(problem.Note, Error)
	}
	for _, warning := range plan.Warnings {
		add(warning, Warning)
	}
	return found, nil
}
