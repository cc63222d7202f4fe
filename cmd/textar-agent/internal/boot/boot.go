//go:build linux

// Package boot is what happens each time that a machine starts. This file is the
// whole of it, from the top down:
//
//	read the state -> ask the sources -> decide -> run one plan -> report
//
// Package instance makes the decision, package setup plans the policy's jobs, and
// package dispatch carries out the jobs and the bundle together.
//
// Under systemd a boot is two processes. [Boot.RunNetwork] goes before the network
// daemon, and hands the sources' answers over to [Boot.Run].
//
// [Boot.Update] and [Boot.Rollback] change the bundle of a machine that is running, by the same means.
package boot

import (
	"context"
	"errors"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/internal/state"
)

// A Boot is one start of a machine.
type Boot struct {
	Agent   dispatch.Agent
	Machine *source.Machine
	// Hooks has the functions Ready and ShuttingDown of a [dispatch.Boot].
	Hooks dispatch.Boot
	// Online, if set, waits for the network before the late stage. It is told whether
	// the boot has only just changed the settings of a network that was up.
	Online func(ctx context.Context, reconfigured bool) error
	// Postpone, if set, says that [Boot.RunNetwork] runs ahead of the network daemon and
	// of logins. It is called if nothing is due before those, to put [Boot.Run] off.
	Postpone func(context.Context) error
	// Reboot, if set, restarts a machine that has booted with the files of an update which is then taken back.
	Reboot func(context.Context) error
	// NoPolicy, if set, says that the agent's policy only stands in for a missing one.
	// It is the error if there turns out to be a bundle. BadPolicy is for a policy
	// that is damaged. It is the error in any case, and no source is asked.
	NoPolicy, BadPolicy error
	// Warn is told of what was passed over, and Announce of what belongs on the machine's console.
	Warn, Announce func(message string)
	// ShortTimeout bounds a question that a later boot can do without. Zero means 5 s.
	ShortTimeout time.Duration

	// reportAnywhere lets a test have reports under another root.
	reportAnywhere bool
}

// Plans holds a plan for each thing that a boot has tried, in this order. The last
// is the one that ran.
type Plans struct {
	// Found is of a bundle from a source, and Stored of the stored one.
	Found, Stored *dispatch.Plan
	// NoBundle has only the policy's jobs.
	NoBundle *dispatch.Plan
}

// Run carries out the boot, or what [Boot.RunNetwork] has left of it. Errors are
// as for [dispatch.Agent.Apply].
func (b *Boot) Run(ctx context.Context) (Plans, error) {
	s, err := b.start(false)
	if err != nil {
		return Plans{}, err
	}
	defer s.close()
	s.store.noticeMissing()
	s.fetchKeysBy(ctx, s.keyRetries())
	earlier := takeOver(s.store.root)
	s.warnings.keep(earlier.Warnings...)
	s.sources.description, s.sources.described = earlier.Description, earlier.Described
	s.sources.values = earlier.Values
	if earlier.Answers.Search == nil && earlier.Answers.Identify == nil { // the search may be long, and `status` should show it
		s.store.beginRun(ctx)
	}
	d := s.decide(ctx, &earlier.Answers)
	s.enter(ctx, d)

	end := s.newEnding(d)
	var plans Plans
	if !s.store.isBeingUndone() || s.NoPolicy != nil || s.BadPolicy != nil {
		plans, err = s.runWhatIsDecided(ctx, d, runOptions{staged: earlier.Staged, ending: end})
	}
	if s.mustRevert(ctx, err) || err == nil && s.store.isBeingUndone() {
		plans, err = s.revertAtBoot(ctx, err, runOptions{ending: end}, plans.Found == nil || plans.Stored != nil)
	}
	end.finish(ctx, err)
	if !s.accepted {
		s.store.failRun(ctx, d, err, s.warnings.all())
	}
	end.wait()
	return plans, err
}

// Plan works out what [Boot.Run] would do, and changes nothing.
func (b *Boot) Plan(ctx context.Context) (Plans, error) {
	s, err := b.start(true)
	if err != nil {
		return Plans{}, err
	}
	defer s.close()
	s.fetchKeysBy(ctx, keysource.Options{})
	d := s.decide(ctx, &instance.Answers{})
	s.enter(ctx, d)
	return s.runWhatIsDecided(ctx, d, runOptions{})
}

// runWhatIsDecided tries the bundle that was found, then the stored one, and then
// none. The first that is accepted runs, together with the policy's jobs.
func (s *session) runWhatIsDecided(ctx context.Context, d instance.Decision, o runOptions) (plans Plans, err error) {
	o.failure = errors.Join(s.store.err, d.Err)
	if d.Found != nil && o.failure == nil {
		plans.Found, err = s.runFound(ctx, d, &o)
		if s.accepted {
			return plans, err
		}
		o.failure = err
		if isRefusal(err) {
			s.noteRefusal(ctx, state.ByBoot, d.Source.Name, verdictIn(plans.Found), err)
		}
		if isRefusal(err) && d.Stored != nil {
			s.warnings.add(d.Source.Name + ": the changed bundle is refused, so this boot goes on with the stored one")
		}
	}
	if d.Stored != nil && s.store.err == nil && (err == nil || isRefusal(err)) {
		plans.Stored, err = s.runStored(ctx, d, o)
		if s.accepted {
			return plans, err
		}
		o.failure = errors.Join(o.failure, err)
	}
	s.explainForeign(ctx, d)
	plans.NoBundle, err = s.runJobs(ctx, d, o)
	if !s.accepted && o.failure != nil {
		return plans, o.failure
	}
	return plans, err
}

// RunNetwork is the part of a boot that comes before the network daemon. It finds
// the bundle if it can, and runs the network stage. Whatever goes wrong with the
// bundle is left for [Boot.Run] to meet again and to record, so that a boot has one result.
func (b *Boot) RunNetwork(ctx context.Context) error {
	s, err := b.start(false)
	if err != nil {
		return err
	}
	defer s.close()
	if s.besideCloudInit || b.BadPolicy != nil || s.store.isBeingUndone() {
		return nil
	}
	s.store.noticeHidden()
	s.fetchKeysBy(ctx, keysource.Options{Timeout: earlyWait})
	if b.Postpone != nil && s.nothingIsDue(ctx) {
		return b.Postpone(ctx)
	}
	var next handover
	d, sure := s.decideEarly(ctx, &next.Answers)

	// A bundle with nothing to do yet is not begun, so the rest of the boot can still refuse it.
	o := runOptions{through: dispatch.Network, undecided: !sure || d.Stored != nil}
	if d.Found != nil {
		_, err = s.runFound(ctx, d, &o)
	}
	// On a machine that may be a clone, the stored bundle may be another's.
	if d.Stored != nil && d.Stored.Network && (sure || !s.mayBeClone()) && (d.Found == nil || isRefusal(err)) {
		_, err = s.runStored(ctx, d, o)
	}
	if s.accepted && err == nil {
		next.Staged = s.store.stored.Bundle
	} else {
		_, err = s.runJobs(ctx, d, o)
	}
	next.Description, next.Described, next.Warnings = s.sources.description, s.sources.described, s.warnings.all()
	next.Values = s.sources.values
	return errors.Join(err, next.leave(s.store.root))
}

func isRefusal(err error) bool {
	_, refused := errors.AsType[dispatch.Problems](err)
	return refused
}
