//go:build linux

package boot

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// This file answers a decision's questions about bundles.

// verdictOf verifies a bundle as of when it was accepted, or else as of now. The verdict
// is never nil, and has no digest if the bundle cannot be read.
func (s *session) verdictOf(data []byte, accepted time.Time) *dispatch.Verdict {
	agent := s.Agent
	agent.Boot = &dispatch.Boot{Accepted: accepted}
	verdict, err := agent.Verify("", data)
	if verdict == nil {
		return &dispatch.Verdict{Problems: dispatch.Problems{{Note: dispatch.Note{Message: err.Error()}}}}
	}
	return verdict
}

// compare finds out what the machine has had to do with a bundle.
func (s *session) compare(data []byte) *instance.Comparison {
	stored, saved := s.store.stored, s.store.state
	var accepted time.Time
	if stored != nil {
		accepted = stored.Accepted
	}
	inner := s.unwrap(data)
	c := &instance.Comparison{HasValues: inner.Values != nil}
	if isLaterThanAll(inner.Data, saved) {
		return c // that is the usual case, and verifying a large bundle twice would be slow
	}
	verdict := s.verdictOf(data, accepted)
	// Between storing a bundle and running it, the progress is still another's. So it is only a first test.
	if stored != nil && verdict.Digest != "" && verdict.Digest == saved.Progress.Bundle {
		old, _ := stored.ReadBundle(s.store.dir) // one that is damaged is like no other
		if s.verdictOf(old, accepted).Digest == verdict.Digest {
			// Other values make other files, and so are an update and no mere change of signatures.
			c.IsStored = len(verdict.Problems) == 0 && (stored.Limited || !verdict.Limited) && maps.Equal(s.unwrap(old).Values, inner.Values)
			return c
		}
	}
	if event := saved.History.Of(verdict.Digest); event != nil {
		c.Replaced, c.TakenBack = true, event.Result == state.TakenBack
	}
	return c
}

// unwrap takes the wrappers off user-data. If that fails, the result is empty, and running it says why.
func (s *session) unwrap(userData []byte) *envelope.Result {
	pol := s.Agent.Policy
	inner, err := envelope.Unwrap(userData, envelope.Options{MaxSize: pol.Limits.BundleSize, KeyFiles: pol.Decrypt, FetchedKeys: keysource.Of(pol)})
	if err != nil {
		return &envelope.Result{}
	}
	return inner
}

// isLaterThanAll reports whether a bundle's date tells it from all that the machine has had.
// The date is not verified yet, but it is part of the bundle's digest.
func isLaterThanAll(bundle []byte, saved *state.State) bool {
	control, _ := textar.NewReader(bytes.NewReader(bundle)).Control() // with an error it has no date
	dates := slices.AppendSeq([]time.Time{{}}, maps.Values(saved.Dates))
	for _, event := range saved.History {
		if event.Accepted() {
			dates = append(dates, event.Date)
		}
	}
	return control.CreationDate.After(slices.MaxFunc(dates, time.Time.Compare))
}

// storedIsRefused reports whether the stored bundle's signatures no longer pass.
func (s *session) storedIsRefused() bool {
	data, err := s.store.stored.ReadBundle(s.store.dir)
	return err == nil && len(s.verdictOf(data, s.store.stored.Accepted).Problems) > 0
}

// ranks finds out whether a bundle that was found, and the stored one, rest on limited
// keys. An older agent recorded a bundle as limited only if no unlimited key had signed
// it, so a stored bundle that is not on record as limited is verified again.
func (s *session) ranks(found *instance.Found, stored *state.Boot) *instance.Ranks {
	pol := s.Agent.Policy
	ranks := &instance.Ranks{StoredIsLimited: stored != nil && stored.Limited}
	anyLimited := pol.Signatures.Rotation || slices.ContainsFunc(pol.Keys, policy.Key.Limited) // if not, verifying would be wasted
	if anyLimited && found != nil {
		ranks.FoundIsLimited = s.verdictOf(found.Data, time.Time{}).Limited // running it reports the problems
	}
	if anyLimited && stored != nil && !stored.Limited {
		data, _ := stored.ReadBundle(s.store.dir) // running it reports the damage
		verdict := s.verdictOf(data, time.Time{})
		ranks.StoredIsLimited = len(verdict.Problems) == 0 && verdict.Limited
	}
	return ranks
}
