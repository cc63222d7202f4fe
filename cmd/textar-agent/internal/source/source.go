//go:build linux

// Package source finds a machine's user-data and instance id: on a seed drive,
// in firmware, in a file or at a cloud's metadata service.
//
// To add a source, write its file and give it a line in table, and let the
// policy package accept its name.
package source

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

var (
	// ErrNotPresent means that a source is not there to ask: its drive was
	// removed, or its service is switched off. It says nothing about the instance.
	ErrNotPresent = errors.New("the source is not present")
	// ErrTooLarge means that the user-data is past Machine.MaxSize.
	ErrTooLarge = fetch.ErrTooLarge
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
	// InstanceID returns the instance's id, or "" on a machine that has none.
	// Compare ids with Machine.Changed.
	InstanceID(ctx context.Context) (string, error)
	// UserData returns the user-data, or nil and no error when there is none.
	UserData(ctx context.Context) ([]byte, error)
}

// kind is a line of the table.
type kind struct {
	name string
	// detect tells a cloud by its firmware. It is nil for a local source,
	// which costs little enough to look for on every machine.
	detect func(*Machine) bool
	// find returns those of the kind's sources that are present.
	find func(context.Context, *search, policy.Source) []Source
}

// table lists the sources in the order that `auto` tries them.
func table() []kind {
	return []kind{
		{"credential", nil, findCredential},
		{"cmdline", nil, findCmdline},
		{"file", nil, findFiles},
		{"fw_cfg", nil, findFwCfg},
		{"nocloud", nil, findNoCloud},
		{"configdrive", nil, findConfigDrive},
		{"cloud-init", nil, findCloudInit},
		{"ec2", onEC2, cloud(newEC2)},
		{"gce", onGCE, cloud(newGCE)},
		{"azure", onAzure, cloud(newAzure)},
		{"openstack", onOpenStack, cloud(newOpenStack)},
		{"digitalocean", onDigitalOcean, cloud(newDigitalOcean)},
		{"hetzner", onHetzner, cloud(newHetzner)},
	}
}

// Present yields the sources that the policy lists and this machine has, in
// order and each once. It looks for a source only when the loop gets that far,
// and never uses the network. A source that is there but unusable is yielded,
// and its methods say what is wrong.
func (m *Machine) Present(ctx context.Context, listed []policy.Source) iter.Seq[Source] {
	return m.present(ctx, listed, "")
}

// Find returns the source with the given Ref. The error is ErrNotPresent when
// the machine no longer has it or the policy no longer lists it.
func (m *Machine) Find(ctx context.Context, listed []policy.Source, ref string) (Source, error) {
	name, _, _ := strings.Cut(ref, " ")
	for src := range m.present(ctx, listed, name) {
		if src.Ref() == ref {
			return src, nil
		}
	}
	return nil, fmt.Errorf("%s: %w", ref, ErrNotPresent)
}

// present is Present, narrowed to one kind unless only is empty.
func (m *Machine) present(ctx context.Context, listed []policy.Source, only string) iter.Seq[Source] {
	return func(yield func(Source) bool) {
		s := &search{Machine: m}
		refs := map[string]int{}
		for _, spec := range m.expand(listed) {
			k := kindOf(spec)
			if only != "" && k.name != only {
				continue
			}
			for _, src := range k.find(ctx, s, spec) {
				// Two URLs may differ only in what a Ref leaves out.
				refs[src.Ref()]++
				if n := refs[src.Ref()]; n > 1 {
					src = renamed{src, fmt.Sprintf("%s #%d", src.Ref(), n)}
				}
				if !yield(src) {
					return
				}
			}
		}
	}
}

// expand replaces `auto` by what it means on this machine, and drops repeats.
func (m *Machine) expand(listed []policy.Source) []policy.Source {
	var specs []policy.Source
	add := func(spec policy.Source) {
		if !slices.Contains(specs, spec) {
			specs = append(specs, spec)
		}
	}
	for _, spec := range listed {
		if spec.Name != "auto" {
			add(spec)
			continue
		}
		for _, k := range table() {
			if k.detect == nil || k.detect(m) {
				add(policy.Source{Name: k.name})
			}
		}
	}
	return specs
}

func kindOf(spec policy.Source) kind {
	switch {
	case spec.File != "":
		return kind{name: "file", find: findListedFile}
	case spec.URL != "":
		return kind{name: "url", find: findListedURL}
	}
	for _, k := range table() {
		if k.name == spec.Name {
			return k
		}
	}
	return kind{name: spec.Name, find: func(context.Context, *search, policy.Source) []Source {
		return []Source{broken{label{ref: spec.Name}, errors.New("there is no source of this name; correct boot.sources")}}
	}}
}

// search is one pass over the table. Its sources share one scan of the drives.
type search struct {
	*Machine
	scanned bool
	drives  []drive
	scanErr error
}

// label gives a source its names. A ref starts with the name of its kind.
// Detail is for what may differ between boots, such as a device name.
type label struct {
	ref, detail string
	network     bool
}

func (l label) Ref() string   { return l.ref }
func (l label) Network() bool { return l.network }
func (l label) Name() string  { return strings.TrimSpace(l.ref + " " + l.detail) }

type renamed struct {
	Source
	ref string
}

func (r renamed) Ref() string { return r.ref }

// broken is a source that cannot be used, which must not pass for an absent one.
type broken struct {
	label
	err error
}

func (b broken) InstanceID(context.Context) (string, error) { return "", b.err }
func (b broken) UserData(context.Context) ([]byte, error)   { return nil, b.err }
