//go:build linux

package dispatch

import (
	"cmp"
	"slices"

	"github.com/bmatcuk/doublestar/v4"
)

// planTriggers makes each action with [Action.WhenChanged] due again if this run changes a
// path that it watches. Its record goes before the first change, so a crash cannot lose that.
func (p *planner) planTriggers() {
	var changed []string
	for _, s := range p.steps {
		if s.WhenChanged == "" || s.report.Status != AlreadyDone && s.report.Status != Interrupted {
			continue
		}
		if changed == nil {
			changed = p.changedPaths()
		}
		if !slices.ContainsFunc(changed, func(name string) bool { return doublestar.MatchUnvalidated(s.WhenChanged, name) }) {
			continue
		}
		delete(p.state.Steps, s.key)
		s.report = s.describe()
		if s.report.Status = Pending; s.isScript() && p.agent.Scripts == ScriptsSkip {
			s.report.Status = Skipped
		}
		if p.agent.Diff {
			s.report.Script, s.report.NoScript = s.showScript(p.bundle.sealed)
		}
	}
}

// changedPaths returns what the bundle's steps change, and what a rollback has just put back.
func (p *planner) changedPaths() []string {
	changed := append([]string{}, p.restored...)
	for _, f := range p.plan.Files {
		if f.Op != Unchanged && !f.Job {
			changed = append(changed, f.Path, cmp.Or(f.RealPath, f.Path))
		}
	}
	for _, s := range pendingSteps(p.steps) {
		if s.job() == nil && s.Frequency != PerBoot {
			changed = append(changed, s.Creates...)
		}
	}
	return changed
}
