//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/state"
)

// A finding is what a source says of this machine. Any part may be missing.
type finding struct {
	// Name and Ref are the source's.
	Name, Ref string
	Instance  string
	// Same says that this is the instance of the stored bundle. A bundle in the
	// finding is then an update.
	Same bool
	// Moved says that the source vouches for the instance under a new DMI UUID.
	Moved bool

	data []byte // a bundle
}

func findingOf(src source.Source, instance string, data []byte) finding {
	return finding{Name: src.Name(), Ref: src.Ref(), Instance: instance, data: data}
}

// find asks the sources which instance this is, and for its bundle if that is not stored.
func (b *Boot) find(ctx context.Context, stored *state.Boot) (finding, error) {
	if stored == nil {
		return b.search(ctx)
	}
	return b.revisit(ctx, stored)
}

// search returns the first source's bundle or, with none, the first instance id.
// A source that fails ends the search: going on would give the first boot to a
// bundle of lower rank.
func (b *Boot) search(ctx context.Context) (finding, error) {
	settings := b.Agent.Policy.Boot
	ctx, cancel := context.WithTimeout(ctx, settings.Timeout)
	defer cancel()
	var first source.Source
	for src := range b.Machine.Present(ctx, settings.Sources) {
		data, err := b.bundleOf(ctx, src)
		switch {
		case errors.Is(err, source.ErrNotPresent):
			b.Warn(fmt.Sprintf("%s: %v", src.Name(), err))
			continue
		case err != nil:
			return finding{}, fmt.Errorf("%s: %w", src.Name(), b.explainUnreachable(err))
		case data == nil:
			first = cmp.Or(first, src)
			continue
		}
		instance, err := src.InstanceID(ctx)
		if err != nil {
			return finding{}, fmt.Errorf("%s: read the instance id: %w", src.Name(), err)
		}
		return findingOf(src, instance, data), nil
	}
	// If time ran out, sources may have gone unseen.
	if err := context.Cause(ctx); err != nil || first == nil {
		return finding{}, err
	}
	ctx, cancel = b.briefly(ctx)
	defer cancel()
	instance, _ := first.InstanceID(ctx) // there is nothing to do either way
	return findingOf(first, instance, nil), nil
}

func (b *Boot) briefly(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, min(cmp.Or(b.Brief, 5*time.Second), b.Agent.Policy.Boot.Timeout))
}

// bundleOf returns a source's user-data, or nil if that is of another kind.
func (b *Boot) bundleOf(ctx context.Context, src source.Source) ([]byte, error) {
	data, err := ask(ctx, b, src, src.UserData)
	if errors.Is(err, source.ErrTooLarge) {
		return nil, fmt.Errorf("%w; raise limits.bundle_size in the policy", err)
	} else if err != nil || len(data) == 0 {
		return nil, err
	}
	pol := b.Agent.Policy
	if envelope.Foreign(data, envelope.Options{MaxSize: pol.Limits.BundleSize, KeyFiles: pol.Decrypt}) {
		b.foreign = cmp.Or(b.foreign, src.Name()+": "+describeForeign(data))
		return nil, nil
	}
	return data, nil
}

// revisit finds out whether the machine is still the same instance as on record.
// If so, there is no error, and the finding names the source only if that said so.
func (b *Boot) revisit(ctx context.Context, stored *state.Boot) (found finding, err error) {
	settings := b.Agent.Policy.Boot
	uuid := b.Machine.Identity().UUID
	moved := stored.UUID != "" && uuid != "" && b.Machine.Identity().Changed(stored.UUID, uuid)
	if moved {
		// The disk may be a clone's, whose user-data is anywhere.
		if found, err = b.search(ctx); found.data != nil && b.Machine.Identity().Changed(stored.Instance, found.Instance) {
			return found, nil
		} else if err != nil {
			b.Warn(err.Error())
		}
	}

	asking, cancel := b.briefly(ctx)
	defer cancel()
	src, err := b.Machine.Find(asking, settings.Sources, stored.Source)
	var instance string
	if err == nil {
		instance, err = ask(asking, b, src, src.InstanceID)
	}
	switch {
	case errors.Is(err, source.ErrNotPresent):
		return finding{Same: true}, nil
	case err != nil:
		b.Warn(fmt.Sprintf("%s: going on as the same instance, since its id cannot be read: %v", stored.SourceName, err))
		return finding{Same: true}, nil
	case b.Machine.Identity().Changed(stored.Instance, instance):
		if found, err = b.search(ctx); found.data == nil {
			return findingOf(src, instance, nil), err
		} else if b.Machine.Identity().Changed(stored.Instance, found.Instance) {
			return found, nil
		}
		return finding{Same: true}, nil // a source of higher rank still has the old id
	}
	found = findingOf(src, stored.Instance, nil)
	if found.Same, found.Moved = true, moved; settings.ApplyUpdates {
		found.data = b.changedBundle(ctx, src, stored)
	}
	return found, nil
}

// changedBundle returns the source's bundle if it differs from the stored one.
func (b *Boot) changedBundle(ctx context.Context, src source.Source, stored *state.Boot) []byte {
	ctx, cancel := context.WithTimeout(ctx, b.Agent.Policy.Boot.Timeout)
	defer cancel()
	data, err := b.bundleOf(ctx, src)
	if err != nil {
		b.Warn(fmt.Sprintf("%s: going on with the stored bundle: %v", src.Name(), err))
	}
	if state.Digest(data) == stored.Bundle {
		return nil
	}
	return data
}
