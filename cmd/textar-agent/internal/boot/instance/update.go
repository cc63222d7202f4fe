//go:build linux

package instance

import (
	"cmp"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// This file decides what becomes of another bundle for the same instance, whether a boot
// has found it or the command update has.

// DecideUpdate is [Decide] for a machine that is running. The answer to Search is the bundle
// in question, and chosen says that an administrator has named it, and no source has offered it.
// The machine stays the instance that it is, so no source is asked for an id.
func DecideUpdate(k Known, chosen bool, a Answers) Decision {
	from := *a.Search
	d := Decision{Source: from, Instance: k.State.Instance, SameMachine: true, Warnings: from.Warnings}
	if k.Stored != nil {
		d.Stored, d.Instance = new(*k.Stored), k.Stored.Instance
	}
	dealtWith := []string{k.State.Seen.Digest}
	if k.Stored != nil {
		dealtWith = append(dealtWith, k.Stored.Bundle, k.Stored.Offered.Digest)
	}
	switch {
	case from.Bundle == nil || !chosen && slices.Contains(dealtWith, from.Digest):
		return d
	case a.Compare == nil:
		return Decision{Ask: Compare, Source: from}
	case a.Compare.HasValues && from.OnlyUpdates:
		return d.refuse("values come with it, and those are not signed; publish the bundle alone, and a machine keeps the values that it has")
	case a.Compare.IsStored && !chosen:
		d.Resigned = from.Bundle
		return d
	case a.Compare.TakenBack && !chosen:
		d.warn("%s: %s", from.Name, staysTakenBack)
		return d
	case a.Compare.Replaced && !chosen:
		// Two bundles may have the same date.
		return d.refuse("the machine has moved on from this bundle, which makes it a rollback; pack it with a later --date")
	}
	d = d.replace(k, from).ranked(k, a.Rank)
	if d.Ask == Decided && d.Found == nil && d.Err == nil {
		d.Warnings = from.Warnings
		return d.refuse(outranked + "; have an unlimited key sign it")
	}
	return d
}

const staysTakenBack = "its bundle was taken back, and is not tried again; publish a newer one, or name it to 'textar-agent update'"

func (d Decision) refuse(why string) Decision {
	d.Err = dispatch.Problems{{Note: dispatch.Note{Bundle: d.Source.Name, Message: why}}}
	return d
}

// update deals with a source that vouches for the stored bundle's instance, and may have another bundle for it.
func (d Decision) update(k Known, from Answer, compared *Comparison, allowed bool) Decision {
	d.Source, d.Instance = from, d.Stored.Instance
	if from.Err != nil && allowed {
		d.warn("%s: going on with the stored bundle: %v", from.Name, from.Err)
	}
	unchanged := from.Bundle == nil || from.Digest == d.Stored.Bundle || from.Digest == d.Stored.Offered.Digest
	if !unchanged && compared == nil {
		return Decision{Ask: Compare, Source: from}
	}
	// The bundle stays, and its source may be another than the one on record.
	if (unchanged || compared.IsStored) && from.Ref != d.Stored.Source {
		d.Stored.Source, d.Stored.SourceName, d.Stored.SourceID = from.Ref, from.Name, from.Instance
	}
	if d.Stored.UUID != "" {
		d.Stored.UUID = cmp.Or(k.Identity.UUID, d.Stored.UUID)
	}
	switch {
	case unchanged:
	case compared.IsStored:
		d.Resigned = from.Bundle
	case !allowed:
		d.warn("%s: the user-data has changed, and is ignored, since the policy's boot.updates is not apply", from.Name)
	case compared.TakenBack:
		d.warn("%s: %s", from.Name, staysTakenBack)
	default:
		d = d.offer(k, from, d.Instance)
		d.Found.IsUpdate = true
	}
	return d
}

// replace makes a bundle the update to try. Whatever it has come from, later boots ask the
// same source as before which instance this is, and know the user-data that it has had all along.
func (d Decision) replace(k Known, from Answer) Decision {
	record := state.Boot{Source: k.State.InstanceSource, SourceName: from.Name, Instance: d.Instance, UUID: k.Identity.UUID}
	if old := k.Stored; old != nil {
		record.Source, record.SourceName, record.SourceID = old.Source, old.SourceName, old.SourceID
		record.Offered, record.OfferedDate = cmp.Or(old.Offered, state.Offer{Digest: old.Bundle}), old.OfferedDate
	}
	record.From = from.Name
	if from.Ref != "" && from.Ref == record.Source {
		record.Offered = from.Offer
	}
	d.Found = &Found{Data: from.Bundle, Digest: from.Digest, Record: record, IsUpdate: true}
	return d
}
