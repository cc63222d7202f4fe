//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/internal/state"
)

// An Update says what [Boot.Update] is to do.
type Update struct {
	// Bundle is the user-data that an administrator has chosen, and Name is what messages
	// call it. With none, the policy's sources are asked.
	Name   string
	Bundle []byte
	// Prune removes what earlier bundles have made and this one lacks, whatever the policy says.
	Prune bool
	// Scheduled leaves an update that has failed as it is, since nobody has mended anything.
	Scheduled bool
	DryRun    bool
}

// An Outcome is what an update or a rollback has come to.
type Outcome struct {
	// Plan is that of the update's bundle. It is nil if the machine has that bundle already.
	Plan *dispatch.Plan
	// Undo is the plan that took an update back, if one was, and Earlier that of the bundle which then ran.
	Undo, Earlier *dispatch.Plan
}

// ErrUnreachable is the cause when the sources of updates give no answer.
var ErrUnreachable = errors.New("the machine keeps its bundle")

// errNoChange ends an update to the stored bundle, before anything is written, if it would do nothing new.
var errNoChange = errors.New("the machine is as its bundle says")

// Update changes the bundle of a running machine:
//
//	finish what was cut short -> ask the sources -> decide -> run one plan -> take it back if it fails
//
// If the sources have nothing new, it writes nothing. Errors are as for [dispatch.Agent.Apply].
func (b *Boot) Update(ctx context.Context, u Update) (out Outcome, err error) {
	s, err := b.startUp(ctx, u.DryRun)
	if err != nil {
		return out, err
	}
	defer s.close()
	s.prune = u.Prune

	// This comes first, because the update that was cut short may have broken the network.
	var earlier error
	if !u.DryRun && u.Bundle == nil && (s.store.isCutShort() || s.Agent.Policy.Updates.Revert && s.store.hasFailedUpdate()) {
		out, earlier = s.finishUpdate(ctx)
	}
	from := s.offer(ctx, u)
	if from.Err != nil {
		return out, errors.Join(earlier, s.noteFailedFetch(ctx, from))
	}
	d := s.decideUpdate(u, from)
	if stored := s.store.stored; (u.Prune || len(s.Agent.Vars) > 0) && d.Found == nil && d.Err == nil && stored != nil {
		// With no new bundle, it is the stored one that says what to prune, or takes the values.
		if u.Bundle, err = stored.ReadBundle(s.store.dir); err != nil {
			return out, err
		}
		u.Name = cmp.Or(stored.From, stored.SourceName)
		from = s.offer(ctx, u)
		d = s.decideUpdate(u, from)
	}
	if d.Found != nil || d.Resigned != nil {
		// Another process may have updated the machine by the time that it is this one's turn.
		if err := s.awaitTurn(ctx); err != nil {
			return out, err
		}
		d = s.decideUpdate(u, from)
	}
	s.warnings.add(d.Warnings...)
	switch {
	case d.Err != nil:
		s.noteRefusal(ctx, state.ByUpdate, from.Name, s.verdictOf(from.Bundle, time.Time{}), d.Err)
		return out, errors.Join(earlier, d.Err)
	case d.Found != nil:
		return s.runUpdate(ctx, d, u)
	}
	s.store.resign(ctx, d)
	s.store.noteAnswer(ctx, from)
	if !u.DryRun && !u.Scheduled && out.Plan == nil && s.store.hasFailedUpdate() {
		return s.finishUpdate(ctx)
	}
	return out, cmp.Or(earlier, s.store.err)
}

// startUp starts a session on a machine that has booted.
func (b *Boot) startUp(ctx context.Context, dryRun bool) (*session, error) {
	s, err := b.start(dryRun)
	if err != nil {
		return nil, err
	}
	if s.store.err != nil {
		s.close()
		return nil, s.store.err
	}
	s.up = true
	s.fetchKeysBy(ctx, keysource.Options{})
	return s, nil
}

// awaitTurn waits until no other process is updating the machine, and reads the state again.
func (s *session) awaitTurn(ctx context.Context) (err error) {
	if s.store.dryRun || s.unlock != nil {
		return nil
	}
	if !state.Exists(s.store.dir) {
		return nil // a refused bundle leaves no trace, and saving the bundle notices a rival
	}
	if s.unlock, err = state.LockUpdates(ctx, s.store.dir, s.store.waiting); err != nil {
		return err
	}
	// A boot or an explicit run may be under way too.
	dir, err := state.Lock(ctx, s.store.dir, s.store.waiting)
	if err != nil {
		return err
	}
	defer dir.Close()
	s.store.read()
	return s.store.err
}

// offer returns the bundle to consider.
func (s *session) offer(ctx context.Context, u Update) *instance.Answer {
	stored := s.store.stored
	if u.Bundle != nil {
		return &instance.Answer{Name: u.Name, Bundle: u.Bundle, Offer: state.Offer{Digest: state.Digest(u.Bundle)}}
	}
	seen := s.store.state.Seen
	if stored != nil && seen == (state.Offer{}) {
		seen = stored.Offered
	}
	if s.Agent.Force {
		seen = state.Offer{}
	}
	return s.sources.poll(ctx, seen)
}

func (s *session) decideUpdate(u Update, from *instance.Answer) instance.Decision {
	answers := instance.Answers{Search: from}
	for {
		d := instance.DecideUpdate(s.known(), u.Bundle != nil || s.Agent.Force, answers)
		if d.Ask == instance.Decided {
			return d
		}
		s.answerLocally(d, &answers)
	}
}

// runUpdate runs the bundle that was decided on, and takes it back if it fails and the policy says so.
func (s *session) runUpdate(ctx context.Context, d instance.Decision, u Update) (out Outcome, err error) {
	if !u.DryRun && s.store.isBeingUndone() {
		if out, err := s.finishUpdate(ctx); s.store.isBeingUndone() {
			return out, err
		}
		d = s.decideUpdate(u, &d.Source)
	}
	if d.Found == nil {
		return out, d.Err
	}
	out.Plan, err = s.runFound(ctx, d, &runOptions{})
	switch {
	case u.DryRun:
		return out, err
	case errors.Is(err, errNoChange):
		d.Resigned = d.Found.Data
		s.store.read()
		s.store.resign(ctx, d)
		s.store.noteAnswer(ctx, &d.Source)
		return Outcome{}, s.store.err
	case !s.accepted && errors.Is(err, envelope.ErrKeyUnavailable):
		d.Source.Err = errors.New(err.Error()) // the bundle is not refused
		return Outcome{}, s.noteFailedFetch(ctx, &d.Source)
	case !s.accepted && ctx.Err() == nil:
		s.noteRefusal(ctx, state.ByUpdate, d.Source.Name, verdictIn(out.Plan), err)
		return out, err
	case !s.accepted:
		return out, err
	}
	s.store.noteAnswer(ctx, &d.Source)
	out.Undo, out.Earlier, err = s.concludeUpdate(ctx, err)
	return out, err
}

// finishUpdate goes on with an update or a rollback that has not ended well.
func (s *session) finishUpdate(ctx context.Context) (out Outcome, err error) {
	if err := s.awaitTurn(ctx); err != nil {
		return out, err
	}
	if s.store.isBeingUndone() {
		out.Undo, out.Earlier, err = s.takeBack(ctx, nil)
		return out, err
	}
	if s.store.isCutShort() || s.store.hasFailedUpdate() {
		out.Plan, err = s.runStored(ctx, s.keepStored(), runOptions{})
		out.Undo, out.Earlier, err = s.concludeUpdate(ctx, err)
	}
	return out, err
}

// keepStored is the decision to run the stored bundle, with no question to any source.
func (s *session) keepStored() instance.Decision {
	return instance.Decision{Stored: s.store.stored, SameMachine: true}
}

// changesNothing reports whether a plan has no file to change, and no once-only step to run.
func changesNothing(plan *dispatch.Plan) bool {
	return !slices.ContainsFunc(plan.Files, func(f dispatch.PlannedFile) bool { return f.Op != dispatch.Unchanged }) && len(DueSteps(plan)) == 0
}

// DueSteps returns the bundle's once-only actions that a plan has yet to run.
func DueSteps(plan *dispatch.Plan) []dispatch.Step {
	return slices.DeleteFunc(slices.Clone(plan.Steps), func(s dispatch.Step) bool {
		return s.Job || s.Status != dispatch.Pending || s.Frequency == dispatch.PerBoot || s.Transaction
	})
}

// Compare plans the stored bundle as if its files had yet to be written, and changes nothing.
func (b *Boot) Compare(ctx context.Context) (*dispatch.Plan, error) {
	s, err := b.startUp(ctx, true)
	if err != nil {
		return nil, err
	}
	defer s.close()
	record := s.store.stored
	if record == nil {
		return nil, errors.New("no bundle is stored, so there is nothing to compare with; a boot stores one, and so does 'textar-agent update'")
	}
	data, err := record.ReadBundle(s.store.dir)
	if err != nil {
		return nil, err
	}
	agent, machine := s.Agent, s.machine(s.keepStored())
	agent.Boot = &dispatch.Boot{
		InstanceID: record.Instance, SameMachine: true, Accepted: record.Accepted, Claims: dispatch.Claims(record.Claims),
		Up: true, Updated: time.Now(), Afresh: true, Facts: machine.Facts, Values: s.platformValues, Hostname: machine.Hostname,
	}
	return agent.Plan(ctx, storedBundle, data)
}

// noteFailedFetch puts on record that the sources have given no bundle, and returns the error for that.
func (s *session) noteFailedFetch(ctx context.Context, from *instance.Answer) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(from.Err, fetch.ErrTooLarge), errors.Is(from.Err, errNoBundle):
		s.noteRefusal(ctx, state.ByUpdate, from.Name, nil, from.Err)
		return dispatch.Problems{{Note: dispatch.Note{Message: from.Err.Error()}, Malformed: true}}
	case errors.Is(from.Err, fetch.ErrCutShort):
		s.store.noteAttempt(ctx, newEvent(state.ByUpdate, from.Name, nil, state.CutOff, from.Err))
	default:
		s.store.noteAttempt(ctx, newEvent(state.ByUpdate, from.Name, nil, state.Unreachable, from.Err))
	}
	return fmt.Errorf("%w; %w", from.Err, ErrUnreachable)
}
