//go:build linux

// Package instance decides which instance a machine is, and which bundle it runs.
//
// A machine has one current bundle, which a boot stores when it accepts it. The
// sources may name another instance, or offer another bundle. [Decide] weighs
// that against the state, and does no input or output, so that both units of a
// boot and its dry run come to the same decision.
package instance

import (
	"cmp"
	"errors"
	"fmt"
	"maps"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

// Known is what there is to go by without asking a source.
type Known struct {
	Identity platform.Identity
	State    *state.State
	// Stored is the record of the stored bundle, or nil.
	Stored *state.Boot
	// ApplyUpdates is the policy's boot.updates.
	ApplyUpdates bool
}

// A Decision says what a boot runs, and why.
type Decision struct {
	// Ask is what has to be found out first. Unless it is [Decided], only Found is set, for [Rank],
	// and Source, for [Compare].
	Ask Question

	// Found is a bundle from a source, which is tried first.
	Found *Found
	// Stored is the stored bundle's record, if the machine keeps that bundle. It runs
	// unless Found is accepted.
	Stored *state.Boot
	// Resigned is the stored bundle under other signatures, to be stored in its place.
	Resigned []byte
	// Source is the answer that the decision rests on.
	Source Answer
	// Instance is the instance's id, if a source has told it. New says that it is
	// not the one on record.
	Instance string
	New      bool
	// SameMachine says that the state was written on this very machine, and not on
	// one that it was cloned from.
	SameMachine bool
	// KeepsRank says that a bundle of unlimited keys is dropped, and that the machine
	// still takes no bundle of limited keys in its place.
	KeepsRank bool

	Warnings []string
	// Err is why the boot fails, whatever else it does.
	Err error
}

// Found is a bundle, and the record to store with it if it is accepted.
type Found struct {
	Data   []byte
	Digest string
	Record state.Boot
	// IsUpdate says that it is for an instance that has begun, and so can be taken back.
	IsUpdate bool
}

// Decide returns which bundle runs, or else the next question. Call it again with
// the answer to that.
func Decide(k Known, a Answers) Decision {
	d := Decision{SameMachine: k.Identity.Is(k.State.Machine) || k.Stored != nil && k.Identity.Is(k.Stored.UUID)}
	if k.Stored == nil {
		d = d.withoutStored(k, a)
	} else {
		d = d.withStored(k, a)
	}
	if d.Ask != Decided {
		return Decision{Ask: d.Ask, Source: d.Source}
	}
	if a.Search != nil {
		d.Warnings = append(d.Warnings, a.Search.Warnings...)
	}
	return d.ranked(k, a.Rank)
}

func (d Decision) withoutStored(k Known, a Answers) Decision {
	if a.Search == nil {
		return Decision{Ask: Search}
	}
	found, recorded := *a.Search, k.State.Instance
	// Another source's id means no new instance if it comes with no bundle: the usual source may just be gone.
	standIn := found.Bundle == nil && found.Ref != k.State.InstanceSource
	if found.Instance != "" && (recorded == "" || !standIn && k.Identity.Changed(recorded, found.Instance)) {
		return d.newInstance(k, found)
	}
	d.Source, d.Err = found, found.Err
	if found.Instance != "" {
		d.Instance = recorded
	}
	return d.offer(k, found, d.Instance)
}

func (d Decision) withStored(k Known, a Answers) Decision {
	stored := *k.Stored
	isOther := func(answer *Answer) bool {
		return k.Identity.Changed(cmp.Or(stored.SourceID, stored.Instance), answer.Instance)
	}

	// Under another DMI UUID the disk may be a clone's, whose user-data is anywhere.
	moved := stored.UUID != "" && k.Identity.Changed(stored.UUID, k.Identity.UUID)
	switch {
	case moved && a.Search == nil:
		return Decision{Ask: Search}
	case moved && a.Search.Bundle != nil && isOther(a.Search):
		return d.newInstance(k, *a.Search)
	case a.Identify == nil:
		return Decision{Ask: Identify}
	case (a.Identify.Unlisted || isOther(a.Identify)) && a.Search == nil:
		return Decision{Ask: Search}
	}

	own, found := *a.Identify, a.Search
	if isOther(&own) && found.Bundle == nil {
		own.Foreign, own.Err = found.Foreign, found.Err
		return d.newInstance(k, own)
	} else if isOther(&own) && isOther(found) {
		return d.newInstance(k, *found)
	}

	d.Stored, d.Source = &stored, own
	if found != nil && found.Err != nil {
		d.warn("%v", found.Err)
	}
	switch {
	case own.Unlisted && found.Bundle != nil:
		// The policy names another source now. That makes no other instance, whatever id it has.
		return d.update(k, *found, a.Compare, true)
	case own.Err != nil:
		d.warn("%s: going on as the same instance, since its id cannot be read: %v", stored.SourceName, own.Err)
	case own.Absent, own.Unlisted, isOther(&own): // in the last case, a source before it still has the old id
	case !k.ApplyUpdates && !own.Local && a.StoredIsRefused == nil:
		return Decision{Ask: Recheck}
	case !k.ApplyUpdates && !own.Local && !*a.StoredIsRefused: // if it is, the source may have new signatures for it
		return d.update(k, own, nil, false)
	case a.Fetch == nil:
		return Decision{Ask: Fetch}
	default:
		own.Bundle, own.Offer, own.Err = a.Fetch.Bundle, a.Fetch.Offer, a.Fetch.Err
		return d.update(k, own, a.Compare, k.ApplyUpdates)
	}
	return d
}

// newInstance deals with a source that has another id than the one on record.
// Some platforms give a machine a new id whenever its settings are edited. So the
// same machine keeps its bundle until another is accepted, or its source has none.
func (d Decision) newInstance(k Known, from Answer) Decision {
	d.Source, d.Instance, d.New, d.Err = from, from.Instance, true, from.Err
	// If an earlier boot kept the bundle under this id, another UUID is only new hardware.
	kept := k.Stored != nil && from.Instance == k.State.Setup.Instance
	d.SameMachine = d.SameMachine || kept
	if k.Stored != nil && (kept || k.Identity.Is(k.Stored.UUID)) && (from.Bundle != nil || from.Err != nil) {
		d.Stored = new(*k.Stored)
		d.Stored.UUID = cmp.Or(k.Identity.UUID, k.Stored.UUID)
		// The user-data of the first boot must not take the place of the updates since.
		if k.Stored.From != "" && from.Bundle != nil && from.Digest == k.Stored.Offered.Digest && from.Digest != k.Stored.Bundle {
			return d
		}
	} else if k.Stored != nil && from.Bundle == nil {
		d.warn("%s: the instance id has changed and there is no bundle for the new one, so the stored bundle is dropped, with its per-boot actions and its claims", from.Name)
	}
	return d.offer(k, from, from.Instance)
}

// offer makes a source's bundle, if it has one, the first to try.
func (d Decision) offer(k Known, from Answer, instance string) Decision {
	if from.Bundle != nil {
		d.Found = &Found{Data: from.Bundle, Digest: from.Digest, Record: state.Boot{Source: from.Ref, SourceName: from.Name, Instance: instance, UUID: k.Identity.UUID, Offered: from.Offer}}
		if from.Instance != instance {
			d.Found.Record.SourceID = from.Instance
		}
	}
	return d
}

// ranked keeps a bundle of limited keys from taking the place of one that unlimited
// keys signed. The rank belongs to the machine, so no change of id gets around it.
func (d Decision) ranked(k Known, rank *Ranks) Decision {
	dropped := k.Stored != nil && d.Stored == nil && d.SameMachine
	heldBefore := k.State.Unlimited && (d.SameMachine || !d.New)
	matters := dropped || d.Found != nil && (d.Stored != nil || heldBefore)
	if !matters {
		return d
	}
	if rank == nil {
		return Decision{Ask: Rank, Found: d.Found}
	}
	d.KeepsRank = dropped && !rank.StoredIsLimited
	held := heldBefore || d.KeepsRank || d.Stored != nil && !rank.StoredIsLimited
	if d.Found == nil || !rank.FoundIsLimited || !held {
		return d
	}
	if d.Stored != nil {
		d.warn("%s: the changed bundle is ignored: %s", d.Source.Name, outranked)
	} else {
		message := outranked + "; have an unlimited key sign it, or run 'textar-agent clean'"
		d.Err = errors.Join(d.Err, dispatch.Problems{{Note: dispatch.Note{Bundle: d.Source.Name, Message: message}}})
	}
	d.Found = nil
	return d
}

const outranked = "it rests on keys with paths or types, and may not displace one that unlimited keys signed"

func (d *Decision) warn(format string, args ...any) {
	d.Warnings = append(d.Warnings, fmt.Sprintf(format, args...))
}

// Enter changes a state to be that of the instance decided on, whatever becomes of
// its bundle. Otherwise what an explicit run does meanwhile would count for the
// wrong one. Where the stored bundle is kept, its progress is kept with it, and
// only the policy's jobs start afresh.
func (d Decision) Enter(s *state.State, identity platform.Identity) {
	s.Unlimited = s.Unlimited || d.KeepsRank
	if d.New {
		s.InstanceSource, s.Machine = d.Source.Ref, identity.UUID
	} else if d.Instance != "" { // the instance may have moved to other hardware
		s.Machine = cmp.Or(identity.UUID, s.Machine)
	}
	if d.New && d.Stored == nil {
		s.BecomeInstance(d.Instance, d.SameMachine)
	}

	setup := &s.Setup
	id := cmp.Or(d.Instance, setup.Instance, s.Instance)
	// Where there are no two ids to compare, the machine's own decides.
	cloned := identity.Changed(setup.Machine, identity.OwnID())
	if setup.Instance != id || id == "" && cloned {
		// If a platform has only now turned up, this is still the machine whose host keys people know.
		sameKeys := setup.Instance == "" && !cloned
		maps.DeleteFunc(setup.Records, func(name, _ string) bool {
			return name != state.ImageHostnameRecord && (name != state.FreshKeysRecord || !sameKeys)
		})
		setup.First = setup.First || d.New
	}
	setup.Instance, setup.Machine = id, identity.OwnID()
}
