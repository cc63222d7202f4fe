//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/state"
)

// maxTries is how many boots start one step.
const maxTries = 3

// A planner builds one plan.
type planner struct {
	agent  *Agent
	target *target
	bundle *admission
	found  *findings
	// state starts as what is on record, and ends as the run should first save it.
	state *state.State

	plan  *Plan
	steps []*step
	// beforeMain and main show the root as it will be just before the main
	// transaction, and just after it.
	beforeMain, main *layout.Layout
	// excused holds the handlers' errors that concern only finished work.
	excused *findings
}

func newPlanner(t *target, bundle *admission, saved *state.State) *planner {
	if boot := t.agent.Boot; boot != nil && bundle.archive != nil {
		saved.BecomeInstance(boot.InstanceID, boot.SameMachine)
		if digest := state.Digest(body(bundle.archive)); saved.Progress.Bundle != digest || t.agent.Force {
			saved.StartBundle(digest)
		}
	}
	return &planner{
		agent: t.agent, target: t, bundle: bundle, found: bundle.found, state: saved, excused: &findings{bundle: bundle.found.bundle},
		plan: &Plan{Root: t.root.Path(), Files: []PlannedFile{}, Skipped: []Note{}},
	}
}

// accepted returns when an earlier boot accepted the bundle, or the zero time.
func (b *Boot) accepted() time.Time {
	if b == nil {
		return time.Time{}
	}
	return b.Accepted
}

func (b *Boot) hostname(ctx context.Context) func() string {
	if b == nil || b.Hostname == nil {
		return nil
	}
	return func() string { return b.Hostname(ctx) }
}

// committed reports whether an earlier boot wrote a transaction's files.
func (p *planner) committed(key string) bool {
	return p.agent.Boot != nil && (p.state.Progress.Complete || slices.Contains(p.state.Progress.Committed, key))
}

// planSteps asks the handlers what the entries come to, and makes steps of that.
func (p *planner) planSteps(ctx context.Context) {
	root := p.target.root
	p.main = p.target.newLayout(nil)
	var files []*layout.File
	r := &router{
		policy: p.agent.Policy, handlers: p.agent.Handlers, found: p.found, handlerErrors: p.found, facts: p.settleFacts(ctx),
		request: Request{Root: root.FS(), Live: root.Live(), planned: p.main, hostname: p.agent.Boot.hostname(ctx)},
		addFile: func(f *layout.File) {
			files = append(files, f)
			p.main.Add(f)
		},
	}
	if p.committed(mainKey) {
		r.addFile, r.handlerErrors = func(*layout.File) {}, p.excused
	}
	r.route(ctx, p.bundle)
	p.followNetworkFiles(r)
	p.followSSHPort(r)
	p.plan.Skipped, p.plan.Claims = append(p.plan.Skipped, r.skipped...), r.claims

	p.steps = []*step{mainStep(files)}
	for _, a := range r.actions {
		s := newStep(a, p.state.Salt)
		if p.agent.Diff {
			s.report.Script, s.report.NoScript = a.showScript(p.bundle.sealed)
		}
		p.steps = append(p.steps, s)
	}
	p.schedule()
	p.judgeExcused()
}

// schedule puts the steps in order, and decides which of them are to run.
func (p *planner) schedule() {
	slices.SortStableFunc(p.steps, func(a, b *step) int { return a.Phase.order() - b.Phase.order() })
	seen := map[string]int{}
	for i, s := range p.steps {
		s.index = i
		// Two actions may be alike in every way, and each needs its own record.
		if seen[s.key]++; seen[s.key] > 1 {
			s.key = state.Digest(fmt.Appendf(nil, "%s\x00%d", s.key, seen[s.key]))
		}
		// The state is saved before any file is written. So if the run crashes
		// after the files, the next one still knows that this action is due.
		if s.Drifted && !p.committed(mainKey) && p.state.Steps[s.key].Result == state.Done {
			delete(p.state.Steps, s.key)
		}
		record := p.state.Steps[s.key]
		if record.Input != s.input || p.agent.Force {
			record = state.Record{}
		}
		switch s.report.Status = p.statusOf(s, record); s.report.Status {
		case AlreadyDone:
			s.report.Started, s.report.Seconds = record.Started, record.Seconds
		case Pending:
			if s.givenUp = p.giveUp(s, record); s.givenUp != nil {
				s.report.Status, s.report.Error = Failed, s.givenUp.Error()
				p.found.warnOf(s.origin, s.Summary+": "+s.givenUp.Error())
			}
		}
	}
}

func (p *planner) statusOf(s *step, record state.Record) Status {
	boot := p.agent.Boot
	switch {
	case s.isTransaction() && p.committed(s.key):
		return AlreadyDone
	case s.isTransaction():
		return Pending
	case s.Frequency == PerBoot && s.Phase.order() < boot.first().order():
		return AlreadyDone
	case s.Frequency == PerBoot:
	case record.Result == state.Interrupted && boot != nil:
		return Interrupted
	case record.Result == state.Done, boot != nil && p.state.Progress.Complete:
		return AlreadyDone
	}
	if s.isScript() && p.target.scripts == ScriptsSkip {
		return Skipped
	}
	return Pending
}

// giveUp says why a boot does not start a once-only action again, or returns nil.
func (p *planner) giveUp(s *step, record state.Record) error {
	const remedy = "; run 'textar-agent boot --force' to start over"
	switch {
	case p.agent.Boot == nil || s.Frequency == PerBoot:
		return nil
	case record.Tries >= maxTries:
		return fmt.Errorf("given up after %d tries"+remedy, maxTries)
	case record.RanToEnd && s.isScript() && p.agent.Policy.Boot.NoRetry:
		return errors.New("it has failed before, and the policy has boot.retry_failed: false" + remedy)
	}
	return nil
}

// judgeExcused decides on the errors that handlers report at a later boot. The
// root has changed since the bundle was accepted, and finished work is not judged
// against that. The errors count only if an action that is still due is missing.
func (p *planner) judgeExcused() {
	if len(p.excused.problems) == 0 {
		return
	}
	planned := map[string]bool{}
	for _, s := range p.steps {
		if !s.isMain() {
			planned[s.dueName()] = true
		}
	}
	progress := p.state.Progress
	missing := slices.ContainsFunc(progress.Due, func(name string) bool { return !planned[name] })
	for _, problem := range p.excused.problems {
		switch {
		case missing, progress.Due == nil && !progress.Complete:
			p.found.add(problem)
		case progress.Due == nil: // there is no telling whether a per-boot action is lost
			p.found.warn(problem.Line, problem.Entry, "passed over, since an earlier boot finished the bundle: "+problem.Message)
		}
	}
}

// conclude turns what was found into the agenda, or into the reason that there is none.
func (p *planner) conclude(ctx context.Context) (agenda, error) {
	for _, l := range []*layout.Layout{p.beforeMain, p.main} {
		if l != nil {
			l.Close()
		}
	}
	if ctx.Err() != nil {
		return agenda{}, context.Cause(ctx)
	}
	if err := p.target.fault(p.found, p.excused); err != nil {
		return agenda{}, err
	}
	var err error
	p.plan.Steps = reports(p.steps)
	if p.plan.Verdict, err = p.bundle.conclude(); err == nil {
		p.recordDates()
	}
	return agenda{p.plan, p.state, p.steps}, err
}
