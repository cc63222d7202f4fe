//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/state"
)

// This file reads and writes what the state says of updates.

// update returns the record of the update that has brought the stored bundle. It is nil
// if none has, or if that was cut short between storing the bundle and its first step.
func (s *store) update() *state.Update {
	if s.isReadable() && s.stored != nil && s.state.Update != nil && s.state.Update.Began.Equal(s.stored.Updated) {
		return s.state.Update
	}
	return nil
}

// hasOpenUpdate reports whether the stored bundle came as an update that has yet to end well.
func (s *store) hasOpenUpdate() bool {
	return s.stored != nil && !s.stored.Updated.IsZero() && (s.update() == nil || s.update().IsOpen())
}

// isBeingUndone reports whether a rollback has begun, and has yet to store the earlier bundle.
func (s *store) isBeingUndone() bool {
	update := s.update()
	return update != nil && (update.Stage == state.Undoing || update.Stage == state.Undone)
}

// isFinished reports whether a bundle is the stored one, and all of it is done.
func (s *store) isFinished(digest string) bool {
	return s.stored != nil && s.state.Progress.Bundle == digest && s.state.Progress.Complete && (s.stored.Updated.IsZero() || s.update() != nil)
}

// readBundle returns the bundle of a record.
func (s *store) readBundle(record state.Boot) ([]byte, error) {
	if s.readOnly && s.resigned != nil {
		return s.resigned, nil
	}
	return record.ReadBundle(s.dir)
}

// hasFailedUpdate reports whether an update has come to its end, and not well.
func (s *store) hasFailedUpdate() bool {
	event := s.state.History.Of(s.state.Progress.Bundle)
	return s.update().IsOpen() && event != nil && event.Result == state.Failed
}

// isCutShort reports whether an update or a rollback was stopped before its end. It may also be under way.
func (s *store) isCutShort() bool {
	update, last := s.state.Update, s.state.Last
	switch {
	case s.stored == nil:
		return false
	case update != nil && update.Stage == state.Undone, s.isBeingUndone():
		return true
	case s.state.Progress.Returning:
		return last != nil && (last.Result == state.Running || last.Result == state.Interrupted)
	}
	return s.hasOpenUpdate() && !s.hasFailedUpdate() && (s.update() == nil || update.Stage != state.Rebooting)
}

// restorePrevious makes the bundle before the last update the stored one again.
func (s *store) restorePrevious(ctx context.Context, failure error) {
	s.amend(ctx, func(dir *state.Dir, saved *state.State) error {
		undone := s.stored
		// The history goes first, since it is what keeps the bundle from being tried again.
		if event := saved.History.Of(saved.Progress.Bundle); event != nil && s.update() != nil {
			if failure == nil && event.Error != "" {
				failure = errors.New(event.Error)
			}
			event.End(state.TakenBack, failure)
			saved.Attempt = nil
			// The same bundle may have been applied twice, and then it is still the machine's.
			if saved.Update.Before.Progress.Bundle == event.Digest {
				saved.History.Add(state.Event{
					Time: time.Now().UTC(), Digest: event.Digest, Date: event.Date, Signers: event.Signers, Source: "rollback", By: state.ByUpdate, Result: state.Done,
				})
			}
		}
		if err := dir.Save(saved); err != nil {
			return err
		}
		if s.stored = undone.Previous; s.stored == nil {
			err := dir.ForgetBoot()
			if err == nil && saved.Update != nil && saved.Update.Stage == state.Undone {
				saved.EndUndo()
				err = saved.Sweep(s.root)
			}
			return err
		}
		s.stored.Source, s.stored.SourceName, s.stored.SourceID = undone.Source, undone.SourceName, undone.SourceID
		s.stored.UUID, s.stored.Offered, s.stored.OfferedDate = undone.UUID, undone.Offered, undone.OfferedDate
		return dir.SaveBoot(s.stored, nil)
	})
}

// resign stores the same bundle under other signatures, if a source has brought those.
func (s *store) resign(ctx context.Context, d instance.Decision) {
	if d.Resigned == nil || s.stored == nil {
		return
	}
	was, digest := s.stored.Bundle, state.Digest(d.Resigned)
	if digest == was {
		return
	}
	s.resigned = d.Resigned
	if s.readOnly {
		return
	}
	s.amend(ctx, func(dir *state.Dir, _ *state.State) error {
		if s.stored == nil || s.stored.Bundle != was {
			return errRival
		}
		if d.Source.Ref == s.stored.Source {
			s.stored.Offered = d.Source.Offer
		}
		s.stored.Bundle = digest
		err := dir.SaveBoot(s.stored, d.Resigned)
		d.Stored.Bundle, d.Stored.Offered = s.stored.Bundle, s.stored.Offered
		return err
	})
}

var errRival = errors.New("another textar-agent has changed the stored bundle meanwhile; try again")

// noteAnswer puts on record that a source's answer needs no second look. If that is known, it writes nothing.
func (s *store) noteAnswer(ctx context.Context, from *instance.Answer) {
	if from.Ref == "" || !s.isReadable() || !state.Exists(s.dir) {
		return
	}
	known := s.state.Seen
	if s.stored != nil {
		known = cmp.Or(known, s.stored.Offered, state.Offer{Digest: s.stored.Bundle})
	}
	offer := cmp.Or(from.Offer, known)
	if s.readOnly || offer == known && s.state.Attempt == nil {
		return
	}
	s.amend(context.WithoutCancel(ctx), func(_ *state.Dir, saved *state.State) error {
		saved.Seen, saved.Attempt = offer, nil
		return nil
	})
}

// noteAttempt puts an update that was not accepted on record, unless the last was just the same.
func (s *store) noteAttempt(ctx context.Context, event state.Event) {
	if s.readOnly || event.Repeats(s.state.Attempt) || !state.Exists(s.dir) {
		return
	}
	s.amend(ctx, func(_ *state.Dir, saved *state.State) error {
		if saved.Attempt = &event; event.Result != state.Unreachable {
			saved.History.Add(event)
		}
		return nil
	})
}

func (s *session) noteRefusal(ctx context.Context, by, source string, verdict *dispatch.Verdict, err error) {
	if !errors.Is(err, envelope.ErrKeyUnavailable) {
		s.store.noteAttempt(ctx, newEvent(by, source, verdict, state.Refused, err))
	}
}

// newEvent describes a bundle that was not accepted. The verdict is nil if it could not be read.
func newEvent(by, source string, verdict *dispatch.Verdict, result state.Result, err error) state.Event {
	event := state.Event{Time: time.Now().UTC(), Source: source, By: by}
	if verdict != nil {
		event.Digest, event.Date, event.Signers = verdict.Digest, verdict.Date, verdict.Signers
	}
	event.End(result, err)
	return event
}

func verdictIn(plan *dispatch.Plan) *dispatch.Verdict {
	if plan == nil {
		return nil
	}
	return &plan.Verdict
}
