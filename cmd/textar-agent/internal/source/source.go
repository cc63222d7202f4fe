//go:build linux

// Package source finds a machine's user-data, its instance id and what else its
// platform says about it: on a seed drive, in firmware, in a file or at a
// cloud's metadata service.
//
// To add a platform, name it in internal/text/platform, write its file in package
// cloud and give it a line in table.
package source

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

// What callers use is defined in package provider, which every kind of source imports.
type (
	// Machine is what the sources look at.
	Machine provider.Machine
	// Instance is what a platform says about the machine.
	Instance = provider.Instance
	// Parts selects the parts of an [Instance] to fetch.
	Parts = provider.Parts
	// Needs says what would let a machine with no network reach a source.
	Needs = provider.Needs
)

// The parts of an [Instance].
const (
	Hostname = provider.Hostname
	SSHKeys  = provider.SSHKeys
	Facts    = provider.Facts
	Network  = provider.Network
)

// The errors that callers tell from others.
var (
	ErrNotPresent = provider.ErrNotPresent
	ErrTooLarge   = provider.ErrTooLarge
)

// Source is one place that user-data can come from. A network source retries
// until the context ends. No method is safe for concurrent use.
type Source interface {
	// Name describes the source to people. It holds no credentials.
	Name() string
	// Ref is what to store so that Machine.Find finds the source at a later
	// boot. It holds no credentials.
	Ref() string
	// Network reports whether the user-data comes over the network.
	Network() bool
	// Needs says which temporary network the source can use. A network source
	// that can use none needs the machine's real one.
	Needs() Needs
	// InstanceID returns the instance's id, or "" on a machine that has none.
	// Compare ids with [platform.Identity.Changed].
	InstanceID(ctx context.Context) (string, error)
	// UserData returns the user-data, or nil and no error when there is none.
	UserData(ctx context.Context) ([]byte, error)
	// Describe fetches the wanted parts of what the platform says about the
	// machine. What goes wrong is in the result's Warnings.
	Describe(ctx context.Context, want Parts) Instance
	// HasValues reports whether the platform has meta-data or tags that its users can set.
	HasValues() bool
	// Values fetches those that have the given names. They are not checked.
	Values(ctx context.Context, names []string) (map[string]string, error)
}

// found implements Source. Its ref is that of src, with a number added if two sources share one.
type found struct {
	src       provider.Source
	ref, kind string
}

func (f *found) Name() string                                   { return f.src.Name() }
func (f *found) Ref() string                                    { return f.ref }
func (f *found) Network() bool                                  { return f.src.Network }
func (f *found) Needs() Needs                                   { return f.src.Needs }
func (f *found) InstanceID(ctx context.Context) (string, error) { return f.src.InstanceID(ctx) }
func (f *found) UserData(ctx context.Context) ([]byte, error)   { return f.src.UserData(ctx) }

func (f *found) Describe(ctx context.Context, want Parts) Instance {
	d := &provider.Description{Source: f.Name(), Want: want}
	if p, ok := platform.Named(f.kind); ok && d.Wants(Facts) {
		d.Platform, d.Cloud = p.Name, cmp.Or(p.Cloud, p.Name)
	}
	if want != 0 && f.src.Describe != nil {
		f.src.Describe(ctx, d)
	}
	return d.Instance
}

func (f *found) HasValues() bool { return f.src.Values != nil }

func (f *found) Values(ctx context.Context, names []string) (map[string]string, error) {
	values := provider.NewValues(names)
	if err := f.src.Values(ctx, values); err != nil {
		return nil, err
	}
	return values.Found, nil
}

func (m *Machine) shared() *provider.Machine { return (*provider.Machine)(m) }

// Identity returns the ids that tell the machine apart from its clones.
func (m *Machine) Identity() platform.Identity { return m.shared().Identity() }

// Present yields the sources that the policy lists and this machine has, in
// order and each once. It looks for a source only when the loop gets that far,
// and never uses the network. A source that is there but unusable is yielded,
// and its methods say what is wrong.
func (m *Machine) Present(ctx context.Context, listed []policy.Source) iter.Seq[Source] {
	return m.present(ctx, listed, func(kind) bool { return true })
}

// Find returns the source with the given Ref. The error is ErrNotPresent when
// the machine no longer has it or the policy no longer lists it.
func (m *Machine) Find(ctx context.Context, listed []policy.Source, ref string) (Source, error) {
	name, _, _ := strings.Cut(ref, " ")
	for src := range m.present(ctx, listed, func(k kind) bool { return k.name == name }) {
		if src.Ref() == ref {
			return src, nil
		}
	}
	return nil, fmt.Errorf("%s: %w", ref, ErrNotPresent)
}

// Lists reports whether the policy lists the source with the given Ref, whether
// or not the machine has it now. `auto` lists every kind that it can stand for.
func (m *Machine) Lists(listed []policy.Source, ref string) bool {
	name, _, _ := strings.Cut(ref, " ")
	inTable := slices.ContainsFunc(table(), func(k kind) bool { return k.name == name })
	refs := numbering{}
	for _, e := range m.expand(listed) {
		for _, own := range pathRefs(e.Source) {
			if refs.next(own) == ref {
				return true
			}
		}
	}
	return inTable && name != "file" && slices.ContainsFunc(listed, func(spec policy.Source) bool {
		if ref == platform.NoCloud+" endpoint" {
			return spec.Name == name && spec.Endpoint != ""
		}
		return spec.Name == name || spec.Name == "auto"
	})
}

// pathRefs returns the Refs of the files or the URL that an item of the policy names.
func pathRefs(spec policy.Source) (refs []string) {
	switch {
	case spec.File != "":
		return []string{"file " + spec.File}
	case spec.URL != "":
		return []string{"url " + fetch.Redact(spec.URL)}
	case spec.Name == "file":
		for _, name := range bundleFiles() {
			refs = append(refs, "file "+name)
		}
	}
	return refs
}

// numbering keeps Refs apart, since two URLs may differ only in what a Ref leaves out.
type numbering map[string]int

func (n numbering) next(ref string) string {
	n[ref]++
	if n[ref] == 1 {
		return ref
	}
	return fmt.Sprintf("%s #%d", ref, n[ref])
}

// Platform returns the first present source that can describe the machine, or
// nil. That need not be the source of the bundle. It never uses the network.
func (m *Machine) Platform(ctx context.Context, listed []policy.Source) Source {
	isPlatform := func(k kind) bool {
		_, ok := platform.Named(k.name)
		return ok
	}
	for src := range m.present(ctx, listed, isPlatform) {
		f := src.(*found)
		f.src.Network = f.src.Network || f.src.DescribesOverNetwork
		return src
	}
	return nil
}

// Report tells a platform that waits for it that the machine is ready or, if
// failure is not nil, why it is not. On other platforms it does nothing. It
// retries until the context ends.
func (m *Machine) Report(ctx context.Context, listed []policy.Source, failure error) error {
	for _, e := range m.expand(listed) {
		if k := kindOf(e.Source); k.report != nil {
			s := &seed.Search{Machine: m.shared(), Detected: e.detected}
			if err := k.report(ctx, s, e.Source, failure); err != nil {
				return fmt.Errorf("report to %s: %w", k.name, err)
			}
		}
	}
	return nil
}

// present is Present, narrowed to the kinds that are wanted.
func (m *Machine) present(ctx context.Context, listed []policy.Source, wanted func(kind) bool) iter.Seq[Source] {
	return func(yield func(Source) bool) {
		s := &seed.Search{Machine: m.shared(), OnOtherCloud: m.onOtherCloud}
		entries, refs := m.expand(listed), numbering{}
		s.NoLateDrives = slices.ContainsFunc(entries, func(e entry) bool { return e.detected && (e.Name == platform.EC2 || e.Name == platform.GCE) })
		for _, e := range entries {
			k := kindOf(e.Source)
			if !wanted(k) {
				continue
			}
			s.Detected = e.detected
			for _, p := range k.find(ctx, s, e.Source) {
				if !yield(&found{p, refs.next(p.Ref), k.name}) {
					return
				}
			}
		}
	}
}

// entry is an item of the policy's list, or one of those that `auto` stands for.
type entry struct {
	policy.Source
	detected bool
}

// expand replaces `auto` by what it means on this machine, and drops repeats.
func (m *Machine) expand(listed []policy.Source) []entry {
	var entries []entry
	add := func(spec policy.Source) {
		if !slices.ContainsFunc(entries, func(e entry) bool { return e.Source == spec }) {
			entries = append(entries, entry{spec, !slices.Contains(listed, spec)})
		}
	}
	for _, spec := range listed {
		if spec.Name != "auto" {
			add(spec)
			continue
		}
		for _, k := range table() {
			if k.detect == nil || k.detect(m.shared()) {
				add(policy.Source{Name: k.name})
			}
		}
	}
	return entries
}
