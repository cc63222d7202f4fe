package dispatch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/textaragent/textar-agent/internal/state"
)

// planJobs adds the steps of the policy's jobs, each on top of the steps before it.
func (p *planner) planJobs(ctx context.Context, r *router) {
	if len(p.found.problems) > 0 {
		return // none of this plan will happen
	}
	claims := Claims(p.state.ClaimedByHand)
	claims.add(r.claims)

	var jobs []*plannedJob
	for _, job := range p.agent.Jobs {
		if job.Phase.order() <= p.boot.last().order() {
			jobs = append(jobs, &plannedJob{Job: job})
		}
	}
	slices.SortStableFunc(jobs, func(a, b *plannedJob) int { return place(a.Phase, a) - place(b.Phase, b) })
	for _, job := range jobs {
		o := ownOrigin(job.Name)
		o.job = job
		req := r.newRequest(o)
		p.showStepsUpTo(place(job.Phase, job), req)
		var err error
		job.JobEffects, err = job.Plan(ctx, req, claims)
		if err != nil {
			p.found.fail(o, 0, false, err)
			continue
		}
		if job.SpareRoom > 0 && p.fitsBeforeLateStage(job.SpareRoom) {
			job.Phase, job.Last = Late, false
		}
		for _, a := range job.Actions {
			a.Phase, a.Frequency = job.Phase, cmp.Or(a.Frequency, PerInstance)
			s := &step{entryAction: newEntryAction(a, o, func(int) *origin { return o })}
			s.report = s.describe()
			s.report.Status = Pending
			p.steps = append(p.steps, s)
		}
		job.left = len(job.Actions)
		if job.left == 0 {
			p.recordJob(job)
		}
		p.sortSteps()
	}
}

// fitsBeforeLateStage reports whether the bundle is sure to need less than so many
// bytes until then. There is no telling with a command, or with an early action that
// does more than make accounts, such as one for a disk or a swap file.
func (p *planner) fitsBeforeLateStage(room int64) bool {
	const perFile = 8 << 10 // for its last block, and its inode
	for _, s := range p.steps {
		if !s.pending() || s.Phase.order() >= Late.order() {
			continue
		}
		if s.runsSomething() && (s.isScript() || s.report.Plugin != "" || s.Phase == Early && len(s.Users)+len(s.Groups) == 0) {
			return false
		}
		for _, f := range s.files {
			room -= perFile + int64(len(f.Append))
			if f.Content != nil {
				room -= f.Content.Size()
			}
		}
	}
	return room > 0
}

// recordJob stores the records of a job that has nothing to carry out.
func (p *planner) recordJob(job *plannedJob) {
	for name, value := range job.Records {
		p.recorded = p.recorded || p.state.Setup.Records[name] != value
	}
	p.state.Setup.Record(job.Records)
}

// place orders the steps of a run: by stage, and within a stage the jobs that go
// first, the bundle, and the jobs that go last.
func place(stage Phase, job *plannedJob) int {
	within := 1
	if job != nil && job.Last {
		within = 2
	} else if job != nil {
		within = 0
	}
	return 3*stage.order() + within
}

// dropFailedJobs takes the jobs that planning has found a problem with out of the plan.
func (p *planner) dropFailedJobs() {
	for _, s := range p.steps {
		if job := s.job(); job != nil && job.err != nil {
			s.report.Status, s.report.Error = Failed, job.err.Error()
			p.plan.Files = slices.DeleteFunc(p.plan.Files, func(f PlannedFile) bool { return f.Job && f.Entry == job.Name })
		}
	}
}

// claimByHand makes the claims of an explicit run hold at later boots. Growing is
// left out, because the bundle's own action for it is not repeated at those boots.
// Keeping the host name then means the name that the machine has by now.
func claimByHand(s *state.State, claims Claims) {
	claims.Growth, claims.KeepHostname = false, false
	all := Claims(s.ClaimedByHand)
	all.add(claims)
	s.ClaimedByHand = state.Claims(all)
}

var errNoFiles = errors.New("it has to wait until the bundle's files are written")

// runJobStep carries out a step of one of the policy's jobs. The step does not
// wait for the journal, since a machine with a full disk still needs its network,
// and its root grown. A job that is cut short is simply done again.
func (r *run) runJobStep(ctx context.Context, s *step) {
	job := s.job()
	if job.err != nil {
		return
	}
	switch {
	case job.NeedsFiles && !r.filesWritten:
		job.err = errNoFiles
		r.end(s, Failed, job.err)
	case s.isTransaction():
		job.err = r.runTransaction(ctx, s)
	default:
		job.err = r.runJobAction(ctx, s)
	}
	if job.err != nil {
		r.plan.Warnings = append(r.plan.Warnings, s.origin.note(Position{}, s.Summary+": "+job.err.Error()))
		return
	}
	job.left--
	if job.left == 0 {
		r.journal.Add(state.Change{JobRecords: job.Records})
	}
}

func (r *run) runJobAction(ctx context.Context, s *step) error {
	r.begin(s)
	err := r.execute(ctx, s)
	// The job's record must not get ahead of what the action wrote.
	if err == nil && s.Frequency != PerBoot {
		err = r.target.root.Sync()
	}
	if err == nil {
		r.end(s, Done, nil)
		return nil
	}
	if r.dir != nil {
		err = fmt.Errorf("%w; its output is in %s", err, r.logPath())
	}
	r.end(s, Failed, err)
	return err
}

// recordWarnings keeps a boot's warnings, and those of its jobs, for the status.
func (r *run) recordWarnings() {
	if r.agent.Boot == nil {
		return
	}
	if r.boot.Warnings != nil {
		r.state.Warn(r.boot.Warnings()...)
	}
	for _, note := range r.plan.Warnings {
		if note.Job {
			r.state.Warn(note.String())
		}
	}
}
