//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"

	"github.com/textaragent/textar-agent/internal/state"
)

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
