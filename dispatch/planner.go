//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/facts"
)

// A planner builds one plan.
type planner struct {
	agent  *Agent
	boot   *Boot
	target *target
	bundle *admission
	found  *findings
	// The agenda is the result. Its state starts as what is on record, and ends as
	// the run should first save it.
	agenda

	schedule *schedule
	values   *valueFinder
	// beforeMain and main show the root as it will be just before the main
	// transaction, and just after it.
	beforeMain, main *layout.Layout
	// view is the last layout that was shown to a job or a watcher, and viewed is
	// how many files it holds.
	view   *layout.Layout
	viewed int
	// laterErrors holds the errors that handlers report once the files are written.
	laterErrors *findings

	// beginsUpdate says that this is an update's first run, and replaced counts the bytes that it would keep.
	beginsUpdate bool
	replaced     int64
	// restored holds the paths that a rollback has just put back.
	restored []string
}

func newPlanner(t *target, bundle *admission, saved *state.State) *planner {
	boot := t.agent.boot()
	saved.BecomeInstance(boot.InstanceID, boot.SameMachine)
	p := &planner{
		agent: t.agent, boot: boot, target: t, bundle: bundle, found: bundle.found,
		agenda:      agenda{state: saved, plan: &Plan{Root: t.root.Path(), Files: []PlannedFile{}, Skipped: []Note{}}},
		laterErrors: &findings{bundle: bundle.found.bundle},
	}
	if t.agent.Boot != nil && bundle.archive != nil {
		p.enterBundle()
		if boot.updating(saved) {
			p.startReadingMade(t)
		}
	}
	if bundle.archive != nil {
		p.values = takeValues(t.agent, bundle, saved)
	}
	p.schedule = newSchedule(t.agent, bundle, saved)
	return p
}

// planSteps asks the handlers, the jobs and the watchers what is to be done, and
// makes steps of that.
func (p *planner) planSteps(ctx context.Context) {
	root, main := p.target.root, mainStep()
	p.main = p.target.newLayout(nil)
	p.schedule.decide(main)
	p.steps = []*step{main}

	r := newRouter(p.agent.Policy, p.agent.Handlers, p.found, Request{Root: root.FS(), Live: root.Live(), planned: p.main})
	if ask := p.boot.Hostname; ask != nil {
		r.request.hostname = func() string { return ask(ctx) }
	}
	r.request.LaterBoot, r.request.memory = !main.pending(), func(name string) string { return p.state.Memory[name] }
	r.request.discreet = p.bundle.sealed || p.agent.Boot != nil
	r.request.memoryHasGaps = p.agent.Boot != nil && !p.state.Progress.Remembered
	r.request.Updating = p.boot.Undo || p.boot.updating(p.state) && !p.boot.Afresh
	r.addFile = func(f *layout.File) {
		main.files = append(main.files, f)
		p.main.Add(f)
	}
	if !main.pending() {
		r.addFile, r.handlerErrors = func(*layout.File) {}, p.laterErrors
	}
	r.claims.add(p.boot.Claims)
	if p.beginsUpdate && !p.state.Update.Before.Progress.Recorded {
		p.noteOlderAgentsWork(ctx, r.request)
	}
	if p.bundle.archive != nil {
		r.facts = p.settleFacts(ctx)
		r.values = p.values.newSet(p.bundle, p.target.facts)
		r.route(ctx, p.bundle)
		p.values.finish(r.values)
		p.plan.Values = r.values.report()
	}
	if main.pending() {
		p.planRotation(r.add)
	}
	if p.boot.Undo {
		p.planUndo(ctx, r)
	} else if p.bundle.archive != nil {
		p.planAssets(ctx, r)
	}
	p.takeActions(r)
	p.planJobs(ctx, r)
	r.askWatchers(ctx, func(req *Request) { p.showStepsUpTo(place(Files, nil), req) })
	p.takeActions(r)

	p.plan.Skipped, p.plan.Claims = append(p.plan.Skipped, r.skipped...), r.claims
	p.schedule.explainSkipped(p.steps)
	p.schedule.judgeLaterErrors(p.laterErrors.problems, p.steps)
}

// takeActions makes steps of the actions that the router has gathered.
func (p *planner) takeActions(r *router) {
	for _, a := range r.actions {
		s := newStep(a, p.state.Salt)
		if p.agent.Diff {
			s.report.Script, s.report.NoScript = a.showScript(p.bundle.sealed)
		}
		p.schedule.decide(s)
		p.steps = append(p.steps, s)
	}
	r.actions = nil
	p.sortSteps()
}

func (p *planner) sortSteps() {
	slices.SortStableFunc(p.steps, func(a, b *step) int { return place(a.Phase, a.job()) - place(b.Phase, b.job()) })
	for i, s := range p.steps {
		s.index = i
	}
}

// showStepsUpTo lets a request see the files of the steps up to a [place].
// Each call is for the same place as the last, or for a later one.
func (p *planner) showStepsUpTo(limit int, req *Request) {
	steps := slices.DeleteFunc(slices.Clone(p.steps), func(s *step) bool { return place(s.Phase, s.job()) > limit })
	written := transactions(steps)
	req.soFar = &soFar{forecasts: forecasts{}}
	for _, s := range pendingSteps(steps) {
		req.soFar.files = append(req.soFar.files, s.files...)
		req.soFar.forecasts.add(s.Forecast)
	}
	if len(written) == 1 && written[0].isMain() {
		return // that is what every handler sees
	}
	if p.view == nil || p.viewed != len(req.soFar.files) {
		if p.view != nil {
			p.view.Close()
		}
		p.view, p.viewed = p.layOut(steps), len(req.soFar.files)
	}
	req.planned = p.view
}

// conclude turns what was found into the agenda, or into the reason that there is none.
func (p *planner) conclude(ctx context.Context) (agenda, error) {
	for _, l := range []*layout.Layout{p.beforeMain, p.main, p.view} {
		if l != nil {
			l.Close()
		}
	}
	if ctx.Err() != nil {
		return agenda{}, context.Cause(ctx)
	}
	if err := p.target.fault(p.found, p.laterErrors); err != nil {
		return agenda{}, err
	}
	p.dropFailedJobs()
	if p.boot.NoBundle && !p.boot.Undo {
		p.steps = slices.DeleteFunc(p.steps, (*step).isMain)
		p.sortSteps()
	}
	p.plan.Steps = reports(p.steps)
	var err error
	p.plan.Verdict, err = p.bundle.conclude()
	if err == nil && !p.boot.NoBundle {
		p.recordDates()
	}
	if p.bundle.archive != nil {
		p.body = body(p.bundle.archive)
	}
	return p.agenda, err
}

// settleFacts decides which facts this run has, and has a boot store them with
// its bundle, so that later boots plan the same.
func (p *planner) settleFacts(ctx context.Context) (source factSource) {
	believed := p.agent.Policy.Platform.Facts
	if !believed && len(p.agent.Facts) == 0 {
		return factSource{withheld: errors.New("the policy has platform.facts: false; set that to true, or in a dry run give --fact NAME=VALUE")}
	}
	var platform map[string]string
	if believed {
		platform = p.state.Progress.Facts
	}
	ask := believed && platform == nil && p.agent.Boot != nil
	if ask {
		platform, source.withheld = p.askPlatform(ctx)
	}
	source.values = facts.Merge(facts.OfRoot(p.target.root.FS()), factsOfKernel(), platform, p.agent.Facts)
	valid := maps.Clone(source.values)
	for _, name := range facts.Names() {
		if value, given := valid[name]; given && !facts.Valid(value) {
			p.found.warn(0, "", "scripts do not get the fact "+name+", since a fact is "+facts.Rule)
			delete(valid, name)
		}
	}
	if p.target.facts = valid; ask && source.withheld == nil {
		p.state.Progress.Facts = valid
	}
	return source
}

func factsOfKernel() map[string]string {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	return map[string]string{facts.Machine: unix.ByteSliceToString(name.Machine[:])}
}

func (p *planner) askPlatform(ctx context.Context) (told map[string]string, err error) {
	if ask := p.agent.Boot.Facts; ask != nil {
		if told, err = ask(ctx); err != nil {
			err = fmt.Errorf("the platform's facts are not known: %w", err)
			p.found.warn(0, "", err.Error())
		}
	}
	return facts.Merge(map[string]string{facts.InstanceID: p.state.Instance}, told), err
}
